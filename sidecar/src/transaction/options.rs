use std::time::Duration;

use graphql_tx_config::{self as config, Transactions};
use serde::Deserialize;

use crate::postgres::Isolation;

/// What a client may choose for one transaction. A deadline can only be made shorter than the endpoint's.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    pub isolation: Option<Isolation>,
    #[serde(alias = "readOnly")]
    pub read_only: Option<bool>,
    #[serde(alias = "idleTimeout")]
    pub idle_timeout: Option<config::Duration>,
    #[serde(alias = "maxDuration")]
    pub max_duration: Option<config::Duration>,
    #[serde(alias = "statementTimeout")]
    pub statement_timeout: Option<config::Duration>,
    #[serde(alias = "lockTimeout")]
    pub lock_timeout: Option<config::Duration>,
}

impl Options {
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

/// `chosen`, if the session's own setting has to be overridden for it.
pub(super) fn if_shorter(chosen: config::Duration, standing: config::Duration) -> Option<Duration> {
    (chosen < standing).then(|| chosen.get())
}
