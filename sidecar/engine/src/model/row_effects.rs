//! What the user's code does when a row is written, as far as the catalog shows. It decides which rows of an
//! insert can share a statement.

use super::catalog;

/// For one kind of write to one table.
#[derive(Debug, PartialEq)]
pub(crate) struct RowEffects {
    /// Code runs that may read or write any table.
    pub runs_code: bool,
    /// That code could tell whether the rows came in one statement or one by one.
    pub notices_batches: bool,
    /// A trigger may return NULL, and so drop the row or store it elsewhere.
    pub may_divert: bool,
    /// The columns that a trigger may change before the row is stored.
    pub rewrites: Vec<usize>,
}

impl RowEffects {
    pub(super) fn of(table: &catalog::Table, on_update: bool) -> Self {
        let code = || table.row_code.iter().filter(|code| code.on_update == on_update);
        let before_triggers = || code().filter(|code| code.is_trigger && code.is_before);
        // After triggers wait for the end of the statement, and a stable function sees none of its rows.
        let sees_other_rows =
            |code: &catalog::RowCode| code.may_read_table && !(code.is_before && code.volatile);
        let misses_after_trigger =
            code().any(|code| !code.is_before) && code().any(|code| code.is_before && code.selects);
        Self {
            runs_code: code().next().is_some() || table.is_virtual() || table.row_security || table.has_rules,
            notices_batches: code().any(sees_other_rows) || misses_after_trigger,
            may_divert: before_triggers().any(|trigger| !trigger.returns_only_new),
            rewrites: before_triggers().flat_map(|trigger| table.positions(&trigger.names_columns)).collect(),
        }
    }
}
