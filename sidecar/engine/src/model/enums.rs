//! Enum tables: tables whose rows are the values of a GraphQL enum.
//!
//! Whatever is wrong with such a table, its columns stay enums. As strings they would accept the same
//! requests with another meaning: `RED` would no longer stand for `red`.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;

use super::build::Builder;
use super::catalog::{self, Catalog};
use super::metadata::entries::Qualified;
use super::{Name, Tracked, naming};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct EnumTable {
    pub name: Name,
    /// By GraphQL name.
    pub values: IndexMap<Name, EnumRow>,
    /// The names are the stored text in upper case.
    pub upper_case: bool,
    /// The table was locked, so it may have values that are not listed here.
    pub is_locked: bool,
}

/// A stored value and its comment.
pub(crate) type EnumRow = (String, Option<String>);

/// What reading an enum table gave.
pub(crate) enum EnumRead {
    Rows(Vec<EnumRow>),
    Locked,
    Forbidden,
    NoTextKey,
}

/// The columns that hold the value and the comment. `None` unless the primary key is one text column.
pub(crate) fn enum_columns<'a>(
    table: &'a catalog::Table,
    catalog: &Catalog,
) -> Option<(&'a str, Option<&'a str>)> {
    let is_text = |column: &&catalog::Column| {
        let ty = catalog.types.iter().find(|ty| ty.oid == column.type_oid);
        ty.is_some_and(|ty| matches!(ty.name.as_str(), "text" | "varchar" | "citext"))
    };
    let key = table.constraints.iter().find(|constraint| constraint.kind == 'p')?;
    let (values, others): (Vec<_>, Vec<_>) =
        table.columns.iter().filter(is_text).partition(|column| key.columns == [column.number]);
    Some((&values.first()?.name, others.first().map(|column| column.name.as_str())))
}

impl Builder<'_> {
    pub(super) fn add_enums(&mut self, tracked: &[Tracked<'_>], mut reads: HashMap<u32, EnumRead>) {
        for Tracked { table, entry } in tracked {
            let (Some(read), Ok((stem, _))) = (reads.remove(&table.oid), self.stems(entry)) else { continue };
            let owner = format!("enum {}", entry.table);
            let last_good = self.previous.and_then(|model| model.enums.get(&entry.table));
            let last_good: Option<Vec<_>> = last_good.map(|it| it.values.values().cloned().collect());
            let known = last_good.as_deref().unwrap_or_default();
            let mut values = IndexMap::new();
            let fault = match &read {
                EnumRead::Rows(rows) => {
                    values = self.enum_values(&entry.table, rows, known);
                    values.is_empty().then_some("it has no usable row")
                }
                EnumRead::Locked => {
                    self.problems.notice(format!("{owner} is locked; its rows will be read once it is free"));
                    None
                }
                EnumRead::Forbidden => Some("the database user may not read it"),
                EnumRead::NoTextKey if last_good.is_none() => {
                    self.problems.left_out(&owner, "its primary key must be one text column");
                    continue;
                }
                EnumRead::NoTextKey => Some("its primary key must be one text column"),
            };
            if let Some(fault) = fault {
                let outcome = if known.is_empty() { "has no values" } else { "keeps its last good values" };
                self.problems.inconsistent(format!("{owner} {outcome}: {fault}"));
            }
            if values.is_empty() {
                values = self.enum_values(&entry.table, known, known);
            }
            let name = self.claim_type(self.model.naming.type_name(&stem, "enum"), &owner.into());
            let (upper_case, is_locked) = (self.model.naming.is_camel(), matches!(read, EnumRead::Locked));
            let built = Arc::new(EnumTable { name, values, upper_case, is_locked });
            self.enums.insert(table.oid, built.clone());
            self.model.enums.insert(entry.table.clone(), built);
        }
    }

    /// Leaves out the rows that GraphQL cannot name. If two rows want one name, it goes to the one that had
    /// it before, and otherwise to neither.
    fn enum_values(
        &mut self,
        table: &Qualified,
        rows: &[EnumRow],
        known: &[EnumRow],
    ) -> IndexMap<Name, EnumRow> {
        let mut by_name = IndexMap::<String, Vec<&EnumRow>>::new();
        for row in rows {
            by_name.entry(self.model.naming.enum_value(&row.0)).or_default().push(row);
        }
        let mut values = IndexMap::new();
        for (name, rivals) in by_name {
            for row in &rivals {
                let has_name = rivals.len() == 1 || known.iter().any(|(value, _)| *value == row.0);
                let usable = if has_name {
                    naming::valid(&name)
                } else {
                    Err("another value differs from it only in case".into())
                };
                if self.problems.keep(usable, || format!("the value {:?} of enum {table}", row.0)).is_some() {
                    values.insert(name.as_str().into(), (*row).clone());
                }
            }
        }
        values
    }

    /// The enum of a column that has lost its foreign key or its enum table, as in the middle of a migration.
    /// It is kept while the metadata declares it, if the names of its values are not the stored text.
    pub(super) fn former_enum(&mut self, table: &Qualified, column: &str) -> Option<Arc<EnumTable>> {
        let previous = self.previous?;
        let before = &previous.tables[previous.find(table).ok()?];
        let super::TypeKind::Enum(former) = &before.columns[before.column(column).ok()?].ty.kind else {
            return None;
        };
        let (name, _) = previous.enums.iter().find(|(_, it)| Arc::ptr_eq(it, former) && it.upper_case)?;
        self.metadata?.tables.iter().find(|entry| entry.is_enum && entry.table == *name)?;
        self.problems.inconsistent(format!(
            "column {column:?} of {table} has lost its foreign key to enum {name}; it stays an enum until a restart"
        ));
        Some(self.model.enums.entry(name.clone()).or_insert_with(|| former.clone()).clone())
    }
}
