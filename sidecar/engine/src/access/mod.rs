//! What each role may do. A rule that cannot be understood grants nothing.

mod collections;
mod filter;
pub(crate) mod guards;
mod inherit;
mod rules;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

pub(crate) use self::collections::CollectionGrants;
use crate::base::{ADMIN_ROLE, Problems};
use crate::ir::{Assignment, Filter};
use crate::model::metadata::Metadata;
use crate::model::metadata::entries::RoleLimit;
use crate::model::{Model, RootKind, Table};

#[derive(Clone)]
pub(crate) struct Access {
    pub tables: Vec<TableAccess>,
    /// For each root function, whether the role may call it, given that it may read the result.
    pub functions: Vec<bool>,
    pub collections: CollectionGrants,
    pub introspection: bool,
    /// From the metadata's `api_limits`.
    pub max_depth: Option<usize>,
    pub max_nodes: Option<usize>,
}

#[derive(Clone, Default)]
pub(crate) struct TableAccess {
    pub select: Option<Arc<ReadRule>>,
    pub insert: Option<Arc<WriteRule>>,
    pub update: Option<Arc<WriteRule>>,
    pub delete: Option<Arc<WriteRule>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum PermissionKind {
    Select,
    Insert,
    Update,
    Delete,
}

impl PermissionKind {
    const WRITES: [Self; 3] = [Self::Insert, Self::Update, Self::Delete];

    fn as_str(self) -> &'static str {
        match self {
            Self::Select => "select",
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }
}

impl TableAccess {
    fn write_rule(&mut self, kind: PermissionKind) -> &mut Option<Arc<WriteRule>> {
        match kind {
            PermissionKind::Insert => &mut self.insert,
            PermissionKind::Update => &mut self.update,
            PermissionKind::Select | PermissionKind::Delete => &mut self.delete,
        }
    }
}

pub(crate) struct ReadRule {
    pub filter: Filter,
    /// The columns that the role sees, in order.
    pub columns: Vec<usize>,
    /// For each column that is visible in only some rows, the condition for those rows. In others it is null.
    pub masks: BTreeMap<usize, Filter>,
    pub limit: Option<u64>,
    pub aggregations: bool,
    pub query_roots: Vec<RootKind>,
    pub subscription_roots: Vec<RootKind>,
}

#[derive(PartialEq)]
pub(crate) struct WriteRule {
    /// The columns that the client may give, in order.
    pub columns: Vec<usize>,
    pub presets: Vec<Assignment>,
    pub filter: Filter,
    pub check: Filter,
    pub backend_only: bool,
}

const READ_ROOTS: [RootKind; 4] =
    [RootKind::Select, RootKind::SelectByPk, RootKind::SelectAggregate, RootKind::SelectStream];

impl Access {
    pub fn nothing(model: &Model) -> Self {
        Self {
            tables: vec![TableAccess::default(); model.tables.len()],
            functions: vec![false; model.functions.len()],
            collections: CollectionGrants::NONE,
            introspection: true,
            max_depth: None,
            max_nodes: None,
        }
    }

    pub fn everything(model: &Model) -> Self {
        let table = |table: &Table| {
            let columns = 0..table.columns.len();
            let write = Arc::new(WriteRule {
                columns: columns.clone().filter(|column| table.columns[*column].writable).collect(),
                presets: Vec::new(),
                filter: Filter::TRUE,
                check: Filter::TRUE,
                backend_only: false,
            });
            TableAccess {
                select: Some(Arc::new(ReadRule {
                    filter: Filter::TRUE,
                    columns: columns.collect(),
                    masks: BTreeMap::new(),
                    limit: None,
                    aggregations: true,
                    query_roots: READ_ROOTS.into(),
                    subscription_roots: READ_ROOTS.into(),
                })),
                insert: table.takes_insert.then(|| write.clone()),
                update: table.takes_update.then(|| write.clone()),
                delete: table.takes_delete.then_some(write),
            }
        };
        let tables = model.tables.iter().map(table).collect();
        Self { tables, functions: vec![true; model.functions.len()], ..Self::nothing(model) }
    }

    /// This access without its backend-only permissions. `None` if it has none.
    pub fn for_frontend(&self) -> Option<Self> {
        let mut frontend = self.clone();
        let mut differs = false;
        for table in &mut frontend.tables {
            for kind in PermissionKind::WRITES {
                differs |= table.write_rule(kind).take_if(|rule| rule.backend_only).is_some();
            }
        }
        differs.then_some(frontend)
    }

    /// Applies the metadata's `api_limits` and its rule on introspection.
    pub fn limited(mut self, role: &str, metadata: &Metadata) -> Self {
        let limits = &metadata.api_limits;
        let pick = |limit: &Option<RoleLimit>| {
            let limit = limit.as_ref().filter(|_| !limits.disabled)?;
            limit.per_role.get(role).copied().or(limit.global)
        };
        self.introspection =
            !metadata.introspection.disabled_for_roles.iter().any(|disabled| disabled == role);
        self.max_depth = pick(&limits.depth_limit);
        self.max_nodes = pick(&limits.node_limit);
        self
    }
}

/// A role while its rules are being read.
struct Role {
    access: Access,
    /// The permissions that the role declares itself, valid or not. The role inherits nothing for these.
    declared: HashSet<(usize, PermissionKind)>,
}

/// The access of every role that the metadata has a rule for.
pub(crate) fn roles(
    model: &Model,
    metadata: &Metadata,
    infer_functions: bool,
    problems: &mut Problems,
) -> BTreeMap<String, Access> {
    let callers = model.functions.iter().flat_map(|function| &function.roles);
    let role = |name: &String| {
        let mut access = Access::nothing(model).limited(name, metadata);
        for (allowed, function) in access.functions.iter_mut().zip(&model.functions) {
            *allowed = function.roles.contains(name) || (infer_functions && !function.is_mutation);
        }
        (name.clone(), Role { access, declared: HashSet::new() })
    };
    let mut roles =
        metadata.roles.iter().chain(callers).filter(|name| *name != ADMIN_ROLE).map(role).collect();
    rules::read(model, metadata, &mut roles, problems);
    inherit::resolve(model, &metadata.inherited_roles, &mut roles, problems);
    roles.into_iter().map(|(name, role)| (name, role.access)).collect()
}
