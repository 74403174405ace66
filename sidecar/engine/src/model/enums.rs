//! Enum tables: tables whose rows are the values of a GraphQL enum.

use std::collections::HashMap;

use indexmap::IndexMap;

use super::{Name, Naming, naming};
use crate::model::catalog::{self, Catalog};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct EnumTable {
    pub name: Name,
    /// By GraphQL name: the stored text, and its description.
    pub values: IndexMap<Name, (String, Option<String>)>,
    /// The names are the stored text in upper case.
    pub upper_case: bool,
}

/// Values with their comments, by the table's id.
pub(crate) type EnumRows = HashMap<u32, Vec<(String, Option<String>)>>;

/// The columns that hold the value and the comment.
pub(crate) fn enum_columns<'a>(
    table: &'a catalog::Table,
    catalog: &Catalog,
) -> Result<(&'a str, Option<&'a str>), String> {
    let is_text = |column: &catalog::Column| {
        let ty = catalog.types.iter().find(|ty| ty.oid == column.type_oid);
        ty.is_some_and(|ty| matches!(ty.name.as_str(), "text" | "varchar" | "citext"))
    };
    let key = table.constraints.iter().find(|constraint| constraint.kind == 'p');
    let key = key.map(|key| table.positions(&key.columns)).unwrap_or_default();
    match key[..] {
        _ if !table.readable => Err("the database user may not read it".into()),
        [value] if table.columns.len() <= 2 && table.columns.iter().all(is_text) => {
            Ok((&table.columns[value].name, table.columns.get(1 - value).map(|column| column.name.as_str())))
        }
        _ => Err("it must have a text primary key, and at most one more text column".into()),
    }
}

impl EnumTable {
    pub(super) fn new(
        name: Name,
        rows: &[(String, Option<String>)],
        naming: &Naming,
    ) -> Result<Self, String> {
        let mut values = IndexMap::new();
        for row in rows {
            if values.insert(naming::valid(&naming.enum_value(&row.0))?.into(), row.clone()).is_some() {
                return Err(format!("two of its values differ from {:?} only in case", row.0));
            }
        }
        if values.is_empty() {
            return Err("it has no rows".into());
        }
        let upper_case = rows.iter().any(|(value, _)| !values.contains_key(value.as_str()));
        Ok(Self { name, values, upper_case })
    }
}
