//! An operation's result, and the work that it leaves for the end of its transaction.

use std::sync::Arc;

use graphql_tx_config::Hook;

use crate::base::{Code, Database, Error, Statement, TableId};

/// What running an operation gives.
#[derive(Debug, Default)]
pub struct Output {
    /// The JSON text of the response's `data`.
    pub data: String,
    /// The tables that were written. `None` if that cannot be told, as when a function ran.
    pub written: Option<Vec<TableId>>,
    /// The `after` permission queries, which must pass before the transaction may end.
    pub checks: Vec<Check>,
    /// For the outbox, in the order of the writes.
    pub events: Vec<Events>,
}

/// A permission query, bound to the rows that must pass it.
#[derive(Debug)]
pub struct Check {
    pub(super) statement: Statement,
    pub(super) refusal: String,
}

impl Check {
    pub async fn run(&self, database: &mut impl Database) -> Result<(), Error> {
        match database.fetch_unrestricted(&self.statement).await?.as_deref() {
            Some("true") => Ok(()),
            _ => Err(Error::new(Code::PermissionError, &self.refusal)),
        }
    }

    /// Roughly the memory that it holds.
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.refusal.len()
            + self.statement.params.iter().flatten().map(String::len).sum::<usize>()
    }
}

/// Written rows that an after hook is to hear of, one call for each.
#[derive(Debug)]
pub struct Events {
    pub hook: Arc<Hook>,
    /// A JSON array of objects.
    pub rows: String,
}
