//! The options of an interactive transaction.

use std::time::Duration;

use graphql_tx_config::{self as config, Transactions};

use crate::postgres::Isolation;

/// What a client may choose for one transaction. A deadline can only be made shorter than the endpoint's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    pub isolation: Option<Isolation>,
    pub read_only: Option<bool>,
    pub idle_timeout: Option<config::Duration>,
    pub max_duration: Option<config::Duration>,
    pub statement_timeout: Option<config::Duration>,
    pub lock_timeout: Option<config::Duration>,
}

impl Options {
    /// The options that satisfy both `self` and `other`.
    pub fn strictest(&self, other: &Self) -> Self {
        let shortest = |one: Option<config::Duration>, other| one.into_iter().chain(other).min();
        Self {
            isolation: self.isolation.max(other.isolation),
            read_only: self.read_only.max(other.read_only),
            idle_timeout: shortest(self.idle_timeout, other.idle_timeout),
            max_duration: shortest(self.max_duration, other.max_duration),
            statement_timeout: shortest(self.statement_timeout, other.statement_timeout),
            lock_timeout: shortest(self.lock_timeout, other.lock_timeout),
        }
    }

    /// Names an option, other than the isolation level, that is stricter here than in `granted`.
    pub fn first_unmet_by(&self, granted: &Self) -> Option<&'static str> {
        let Self { isolation: _, read_only, idle_timeout, max_duration, statement_timeout, lock_timeout } =
            self.strictest(granted);
        [
            ("read_only", read_only == Some(true) && granted.read_only != Some(true)),
            ("idle_timeout", idle_timeout != granted.idle_timeout),
            ("max_duration", max_duration != granted.max_duration),
            ("statement_timeout", statement_timeout != granted.statement_timeout),
            ("lock_timeout", lock_timeout != granted.lock_timeout),
        ]
        .into_iter()
        .find_map(|(name, is_unmet)| is_unmet.then_some(name))
    }

    pub(super) fn deadlines(&self, endpoint: &Transactions) -> Transactions {
        let shorter = |asked: Option<config::Duration>, most| asked.map_or(most, |asked| asked.min(most));
        Transactions {
            idle_timeout: shorter(self.idle_timeout, endpoint.idle_timeout),
            max_duration: shorter(self.max_duration, endpoint.max_duration),
            statement_timeout: shorter(self.statement_timeout, endpoint.statement_timeout),
            lock_timeout: shorter(self.lock_timeout, endpoint.lock_timeout),
            ..endpoint.clone()
        }
    }
}

/// Returns the `chosen` timeout if it is shorter than the one that the connection has already.
pub(super) fn if_shorter(chosen: config::Duration, standing: config::Duration) -> Option<Duration> {
    (chosen < standing).then(|| chosen.get())
}
