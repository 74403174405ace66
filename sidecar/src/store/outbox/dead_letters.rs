//! The events that are no longer tried, of all endpoints.

use graphql_tx_engine::{Database, Error, Statement};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::queue;
use crate::postgres::fetch_json;
use crate::store::{self, Tables};

const MAX_LISTED: usize = 1000;

#[derive(Serialize, Deserialize)]
pub struct DeadLetter {
    pub id: Uuid,
    pub endpoint: String,
    pub table: String,
    pub operation: String,
    pub failures: u32,
    pub last_error: String,
}

/// The oldest ones.
pub async fn list(database: &mut impl Database) -> Result<Vec<DeadLetter>, Error> {
    let statement = Statement::new(
        "select coalesce(json_agg(letter), '[]')::text from (
             select id, endpoint, table_name as table, operation, failures, last_error
             from graphql_tx.outbox where dead order by created_at, position limit $1::int
         ) letter",
    );
    fetch_json(database, &statement.bind(MAX_LISTED)).await
}

/// Makes one dead letter, or all, due again. Returns how many.
pub async fn retry(database: &mut impl Database, id: Option<Uuid>) -> Result<usize, Error> {
    let statement = Statement::new(
        "with revived as (
             update graphql_tx.outbox
             set dead = false, failures = 0, due_at = case when due_at = 'infinity' then due_at else now() end
             where dead and id = coalesce($1::uuid, id) returning 1
         )
         select count(*)::text from revived",
    );
    let count = fetch_json(database, &statement.bind_optional(id)).await?;
    if store::version(database).await? >= Tables::HookEvents.version() {
        queue::schedule_heads(database, None).await?;
    }
    Ok(count)
}

/// Deletes one dead letter, or all. Returns how many.
pub async fn discard(database: &mut impl Database, id: Option<Uuid>) -> Result<usize, Error> {
    let statement = Statement::new(
        "with deleted as (delete from graphql_tx.outbox where dead and id = coalesce($1::uuid, id) returning 1)
         select count(*)::text from deleted",
    );
    fetch_json(database, &statement.bind_optional(id)).await
}
