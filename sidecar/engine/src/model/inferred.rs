//! Without metadata, every foreign key is a relationship in both directions.
//!
//! Keys take names oldest first, so a new key never takes the name of an existing field.

use super::build::Builder;
use super::naming::{camel_case, capitalize, sanitize};
use super::{Join, Via};
use crate::model::catalog;

impl Builder<'_> {
    pub(super) fn infer_relationships(&mut self) {
        let sources = self.sources.clone();
        let mut keys: Vec<_> = (sources.iter().enumerate())
            .flat_map(|(holder, source)| source.table.foreign_keys().map(move |key| (holder, key)))
            .collect();
        keys.sort_by_key(|(_, key)| key.oid);
        let mut on_partitions: Vec<_> = (0..sources.len())
            .flat_map(|holder| self.partition_keys(holder).into_iter().map(move |key| (holder, key)))
            .collect();
        on_partitions.sort_by_key(|(_, key)| key.oid);
        let mut unique_by_index = Vec::new();
        for (holder, key) in keys.into_iter().chain(on_partitions) {
            let Some(&target) = self.by_oid.get(&key.target) else { continue };
            let table = sources[holder].table;
            let columns: Vec<_> = (table.positions(&key.columns).into_iter())
                .map(|column| self.model.tables[holder].columns[column].field.clone())
                .collect();
            let by: String = columns.iter().map(|column| capitalize(&camel_case(column))).collect();

            let noun = singular(&self.model.tables[target].field_stem);
            let short = match &columns[..] {
                [only] => {
                    only.strip_suffix("_id").or(only.strip_suffix("Id")).filter(|stem| !stem.is_empty())
                }
                _ => None,
            };
            let names = [short.unwrap_or(&noun).to_owned(), format!("{noun}By{by}")];
            self.add_inferred(holder, names, false, target, key, |it| it.join_along(holder, key, target));

            let is_list = !has_unique_constraint(table, key);
            let stem = &self.model.tables[holder].field_stem;
            let noun = if is_list { plural(stem) } else { singular(stem) };
            let names = [noun.clone(), format!("{noun}By{by}")];
            let one = singular(stem);
            let list = self
                .add_inferred(target, names, is_list, holder, key, |it| it.join_against(holder, key, target));
            if is_list && table.is_unique_in(&key.columns) {
                unique_by_index.push((target, list, [one.clone(), format!("{one}By{by}")], holder, key));
            }
        }
        // Clients may rely on the list, so it stays, and the field for one row takes only a name that is
        // left.
        for (table, list, names, holder, key) in unique_by_index {
            let link = |name: &String| {
                self.link(
                    table,
                    &sanitize(name),
                    false,
                    holder,
                    Via::Join(self.join_against(holder, key, table)),
                )
                .ok()
            };
            let Some(link) = names.iter().find_map(link) else { continue };
            let links = &mut self.model.tables[table].links;
            list.into_iter().for_each(|at| links[at].replaced_by = Some(link.field.clone()));
            links.push(link);
        }
    }

    /// Returns the new link's position, unless both names are taken.
    fn add_inferred(
        &mut self,
        table: usize,
        [short, long]: [String; 2],
        is_list: bool,
        target: usize,
        key: &catalog::Constraint,
        join: impl Fn(&Self) -> Join,
    ) -> Option<usize> {
        let link = |name: &str| self.link(table, &sanitize(name), is_list, target, Via::Join(join(self)));
        let link = link(&short).or_else(|_| link(&long));
        let name = &self.sources[table].entry.table;
        let link =
            self.problems.keep(link, || format!("the relationship of {name} for the key {:?}", key.name));
        let links = &mut self.model.tables[table].links;
        links.push(link?);
        Some(links.len() - 1)
    }
}

fn has_unique_constraint(table: &catalog::Table, key: &catalog::Constraint) -> bool {
    let mut unique = table.constraints.iter().filter(|constraint| constraint.kind != 'f');
    unique.any(|unique| unique.columns.iter().all(|column| key.columns.contains(column)))
}

const HISSING: [&str; 5] = ["ss", "us", "x", "ch", "sh"];

fn singular(noun: &str) -> String {
    let hissing = noun
        .strip_suffix("es")
        .filter(|stem| ["ss", "tus", "x", "ch", "sh"].iter().any(|end| stem.ends_with(end)));
    match (noun.strip_suffix("ies"), hissing, noun.strip_suffix('s')) {
        (Some(stem), ..) => format!("{stem}y"),
        (_, Some(stem), _) => stem.to_owned(),
        (.., Some(stem)) if !stem.is_empty() && !stem.ends_with(['s', 'u', 'i']) => stem.to_owned(),
        _ => noun.to_owned(),
    }
}

fn plural(noun: &str) -> String {
    match noun.strip_suffix('y') {
        Some(stem) if !stem.ends_with(['a', 'e', 'o', 'u']) => format!("{stem}ies"),
        _ if HISSING.iter().any(|end| noun.ends_with(end)) => format!("{noun}es"),
        _ if noun.ends_with('s') => noun.to_owned(),
        _ => format!("{noun}s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn regular_nouns_inflect_both_ways() {
        for (one, many) in [
            ("article", "articles"),
            ("entry", "entries"),
            ("key", "keys"),
            ("address", "addresses"),
            ("status", "statuses"),
            ("house", "houses"),
            ("batch", "batches"),
        ] {
            assert_eq!([plural(one), plural(many)], [many, many]);
            assert_eq!([singular(one), singular(many)], [one, one]);
        }
    }
}
