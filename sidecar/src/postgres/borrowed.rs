//! Databases on which each statement borrows a connection for itself alone.

use std::sync::Arc;

use graphql_tx_engine::{Database, Error, Statement};

use super::{Begin, Lane, Postgres};

/// For clients' reads that need no BEGIN.
pub struct Autocommit<'a>(pub &'a Arc<Postgres>, pub Lane);

impl Database for Autocommit<'_> {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        loop {
            let mut connection = self.0.acquire(self.1).await?;
            match connection.fetch(statement).await {
                Err(_) if connection.died_in_pool() => {}
                answer => return answer,
            }
        }
    }
}

/// For statements on the sidecar's own tables, which must be safe to repeat. Each is a transaction of its own
/// that ignores the database's default isolation level and waits for no standby.
pub struct Housekeeping<'a>(pub &'a Arc<Postgres>, pub Lane);

impl Database for Housekeeping<'_> {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        self.0.fetch_in_transaction(self.1, &Begin::housekeeping(), statement).await
    }
}

impl Postgres {
    /// Runs one statement that is safe to repeat, in a transaction of its own.
    pub async fn fetch_in_transaction(
        self: &Arc<Self>,
        lane: Lane,
        begin: &Begin<'_>,
        statement: &Statement,
    ) -> Result<Option<String>, Error> {
        let mut connection = self.begin(lane, begin).await?;
        let text = connection.fetch(statement).await;
        connection.end_repeatable(text).await
    }
}
