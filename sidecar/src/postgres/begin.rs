//! The script that starts a transaction.

use std::time::Duration;

use graphql_tx_engine::quote_literal;

use super::Isolation;
use super::backend::{BACKSTOP_MARGIN, milliseconds};

/// Everything that is sent with BEGIN, in one round trip.
#[derive(Default)]
pub struct Begin<'a> {
    pub isolation: Isolation,
    pub read_only: bool,
    /// The JSON for `hasura.user`.
    pub session_variables: Option<&'a str>,
    pub role: Option<&'a str>,
    /// Deadlines that are shorter than the pool's own.
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
}

impl Begin<'_> {
    pub(super) fn script(&self, after_begin: &str) -> String {
        let level = match self.isolation {
            Isolation::ReadCommitted => "READ COMMITTED",
            Isolation::RepeatableRead => "REPEATABLE READ",
            Isolation::Serializable => "SERIALIZABLE",
        };
        let access = if self.read_only { " READ ONLY" } else { "" };
        let mut script = format!("BEGIN ISOLATION LEVEL {level}{access};{after_begin}");
        // SET, unlike set_config(), leaves the snapshot to the client's first statement.
        if let Some(variables) = self.session_variables {
            script += &format!("SET LOCAL \"hasura.user\" = {};", quote_literal(variables));
        }
        let deadlines = [
            ("statement_timeout", self.statement_timeout),
            ("lock_timeout", self.lock_timeout),
            ("idle_in_transaction_session_timeout", self.idle_timeout.map(|idle| idle + BACKSTOP_MARGIN)),
        ];
        let set =
            |(name, value): (_, Option<_>)| Some(format!("SET LOCAL {name} = {};", milliseconds(value?)));
        script.extend(deadlines.into_iter().filter_map(set));
        if self.role.is_some() {
            script += &set_role(self.role);
        }
        script
    }
}

pub(super) fn set_role(role: Option<&str>) -> String {
    format!("SET LOCAL ROLE {};", role.map_or_else(|| "NONE".to_owned(), quote_literal))
}
