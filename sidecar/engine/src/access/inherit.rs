//! Inherited roles: each may do what any of its parents may.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Access, PermissionKind, ReadRule, Role};
use crate::base::Problems;
use crate::ir::Filter;
use crate::model::Model;
use crate::model::metadata::entries::InheritedRole;

pub(super) fn resolve(
    model: &Model,
    inherited: &[InheritedRole],
    roles: &mut BTreeMap<String, Role>,
    problems: &mut Problems,
) {
    let mut waiting: Vec<_> = inherited.iter().collect();
    let is_ready = |role: &InheritedRole, waiting: &[&InheritedRole]| {
        !waiting.iter().any(|other| role.role_set.contains(&other.role_name))
    };
    while let Some(at) = waiting.iter().position(|role| is_ready(role, &waiting)) {
        let InheritedRole { role_name, role_set } = waiting.remove(at);
        let mut parents: Vec<_> =
            role_set.iter().filter_map(|name| Some(roles.get(name)?.access.clone())).collect();
        if let Some(role) = roles.get_mut(role_name) {
            inherit(model, role_name, role, &mut parents, problems);
        }
    }
    for role in waiting {
        problems.left_out(format_args!("inherited role {:?}", role.role_name), "its parents form a cycle");
    }
}

fn inherit(model: &Model, name: &str, role: &mut Role, parents: &mut [Access], problems: &mut Problems) {
    for (at, allowed) in role.access.functions.iter_mut().enumerate() {
        *allowed |= parents.iter().any(|parent| parent.functions[at]);
    }
    for (table, access) in role.access.tables.iter_mut().enumerate() {
        if !role.declared.contains(&(table, PermissionKind::Select)) {
            let rules: Vec<_> =
                parents.iter().filter_map(|parent| parent.tables[table].select.clone()).collect();
            access.select =
                if rules.len() > 1 { Some(Arc::new(unite(&rules))) } else { rules.first().cloned() };
        }
        for kind in PermissionKind::WRITES.into_iter().filter(|kind| !role.declared.contains(&(table, *kind)))
        {
            let mut rules =
                parents.iter_mut().filter_map(|parent| parent.tables[table].write_rule(kind).take());
            let first = rules.next();
            if rules.all(|rule| Some(rule) == first) {
                *access.write_rule(kind) = first;
            } else {
                let table = &model.tables[table].relation.name;
                let what =
                    format_args!("the {} permission of inherited role {name:?} on {table}", kind.as_str());
                problems.left_out(what, "its parents' permissions differ, so it needs one of its own");
            }
        }
    }
}

/// Merges the parents' select permissions. A value is visible if one parent may see both its row and its
/// column.
fn unite(rules: &[Arc<ReadRule>]) -> ReadRule {
    let any = |filters: Vec<Filter>| Filter::Any(filters).into_permission();
    let mask = |&column: &usize| {
        let showing = || rules.iter().filter(|rule| rule.columns.contains(&column));
        if showing().filter(|rule| !rule.masks.contains_key(&column)).count() == rules.len() {
            return None;
        }
        let shown = showing().map(|rule| rule.masks.get(&column).unwrap_or(&rule.filter).clone());
        Some((column, any(shown.collect()))).filter(|(_, mask)| !mask.is_true())
    };
    let columns: BTreeSet<usize> = rules.iter().flat_map(|rule| rule.columns.iter().copied()).collect();
    ReadRule {
        filter: any(rules.iter().map(|rule| rule.filter.clone()).collect()),
        masks: columns.iter().filter_map(mask).collect(),
        columns: columns.into_iter().collect(),
        limit: rules.iter().try_fold(0, |most, rule| Some(rule.limit?.max(most))),
        aggregations: rules.iter().any(|rule| rule.aggregations),
        query_roots: rules.iter().flat_map(|rule| rule.query_roots.clone()).collect(),
        subscription_roots: rules.iter().flat_map(|rule| rule.subscription_roots.clone()).collect(),
    }
}
