//! Hasura's spellings under the naming convention `graphql-default`, where they differ from ours.

use super::naming::{camel_case, capitalize, uncapitalize};
use super::{Model, Name, TableType};

impl Model {
    /// Hasura starts a field in lower case, unless the metadata names it.
    pub fn hasura_column_name(&self, table: usize, column: usize) -> Option<Name> {
        let column = &self.tables[table].columns[column];
        let is_derived = column.is_stored() && *column.field == camel_case(&column.name);
        self.if_free(table, uncapitalize(&column.field)).filter(|_| is_derived)
    }

    /// Hasura also changes the relationship's own name in that of its aggregate.
    pub fn hasura_aggregate_name(&self, table: usize, link: usize) -> Option<Name> {
        let name = self.tables[table].links[link].aggregate_field.as_ref()?;
        self.if_free(table, uncapitalize(&camel_case(name)))
    }

    pub fn hasura_root_name(&self, ours: &str) -> Option<Name> {
        Some(uncapitalize(ours)).filter(|name| name != ours && !self.naming.has_root_prefix()).map(Name::from)
    }

    /// In the types of aggregate predicates, Hasura leaves the function's name as SQL has it.
    pub fn hasura_type_name(&self, table: usize, ty: TableType) -> Option<Name> {
        let table = Some(&self.tables[table]).filter(|_| self.naming.is_camel())?;
        let stem = &table.type_stem;
        let lower = if table.has_custom_name { stem.clone() } else { uncapitalize(stem) };
        let name = match ty {
            TableType::AggregatePredicate(function) => {
                format!("{lower}AggregateBoolExp{}", capitalize(function))
            }
            TableType::PredicatePair(function) => {
                format!("{lower}AggregateBoolExp{}Arguments", capitalize(function))
            }
            TableType::PredicateColumn(function) => {
                format!(
                    "{stem}SelectColumn{}AggregateBoolExp{}ArgumentsColumns",
                    capitalize(stem),
                    capitalize(function)
                )
            }
            _ => return None,
        };
        Some(self.naming.type_name(&name, ""))
    }

    /// The column that a request calls by this name, in either spelling.
    pub fn column_called(&self, table: usize, name: &str) -> Option<usize> {
        let is_called = |at: &usize| {
            *self.tables[table].columns[*at].field == *name
                || self.hasura_column_name(table, *at).as_deref() == Some(name)
        };
        (0..self.tables[table].columns.len()).find(is_called)
    }

    fn if_free(&self, table: usize, name: String) -> Option<Name> {
        (self.naming.is_camel() && !self.tables[table].has_field(&name)).then(|| name.into())
    }
}
