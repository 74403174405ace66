//! What the background tasks share.

use graphql_tx_engine::{Code, Error};

/// Logs the failure of repeated work once, and not at every round.
pub struct FailureLog {
    message: &'static str,
    last: Option<Error>,
}

impl FailureLog {
    pub fn new(message: &'static str) -> Self {
        Self { message, last: None }
    }

    pub fn note(&mut self, result: Result<(), Error>) {
        // The reloader already says so when the database is away.
        let error = result.err().filter(|error| error.code != Code::DatabaseUnavailable);
        if let Some(error) = error.as_ref().filter(|_| error != self.last) {
            tracing::warn!(%error, "{}", self.message);
        }
        self.last = error;
    }
}
