//! Inserts, updates and deletes.

use std::sync::Arc;

use super::{Expr, Filter, Param};
use crate::model::{Column, Constraint, Relation};

/// One statement's change to one table.
#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub relation: Arc<Relation>,
    pub kind: WriteKind,
    /// What every written row must satisfy.
    pub check: Filter,
}

pub(crate) type Assignment = (Arc<Column>, Expr);

/// The value that the assignments give to the column.
pub(crate) fn assigned<'a>(assignments: &'a [Assignment], column: &Arc<Column>) -> Option<&'a Expr> {
    assignments.iter().find(|(target, _)| Arc::ptr_eq(target, column)).map(|(_, value)| value)
}

#[derive(Clone, Debug)]
pub(crate) enum WriteKind {
    Insert {
        rows: NewRows,
        presets: Vec<Assignment>,
        on_conflict: Option<Arc<OnConflict>>,
    },
    /// With no assignments it only reads the rows.
    Update {
        assignments: Vec<Assignment>,
        filter: Filter,
    },
    Delete {
        filter: Filter,
    },
}

/// How an insert's rows are given.
#[derive(Clone, Debug)]
pub(crate) enum NewRows {
    /// The statement's data are an array of values for each column. A column that only some rows give has a
    /// second array, which is null for the other rows. With no columns, the data are the number of rows.
    Arrays(Vec<(Arc<Column>, Presence)>),
    /// Row by row, for defaults that only the keyword DEFAULT can ask for. A cell is `None` to ask for it.
    Cells(Vec<Arc<Column>>, Vec<Vec<Option<Param>>>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Presence {
    EveryRow,
    /// The other rows get the column's default.
    SomeRows,
}

#[derive(Debug)]
pub(crate) struct OnConflict {
    pub constraint: Arc<Constraint>,
    pub key: Vec<Arc<Column>>,
    pub assignments: Vec<Assignment>,
    pub filter: Filter,
    /// What an updated row must satisfy, in place of the insert's check.
    pub check: Filter,
}

impl OnConflict {
    /// Whether a conflicting row is updated. If not, it is skipped.
    pub fn updates(&self) -> bool {
        !self.assignments.is_empty()
    }
}
