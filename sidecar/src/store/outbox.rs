//! The outbox: calls to after hooks that are saved with their transaction and made after its commit.

use std::time::Duration;

use graphql_tx_config::{Hook, WriteOperation};
use graphql_tx_engine::{Database, Error, Events, Statement};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::digest;
use crate::postgres::fetch_json;
use crate::telemetry::TraceContext;

/// Past this many undelivered events, a write that would add more is refused.
pub const MAX_EVENTS: usize = 1_000_000;
const MAX_LISTED: usize = 1000;

#[derive(Deserialize)]
pub struct Event {
    pub id: Uuid,
    pub transaction_id: Uuid,
    table_name: String,
    operation: WriteOperation,
    url_digest: String,
    pub data: String,
    pub context: String,
    pub traceparent: Option<String>,
    pub tracestate: Option<String>,
    pub failures: u32,
}

#[derive(Serialize, Deserialize)]
pub struct DeadLetter {
    pub id: Uuid,
    pub endpoint: String,
    pub table: String,
    pub operation: String,
    pub failures: u32,
    pub last_error: String,
}

#[derive(Clone, Copy, Default, Deserialize)]
pub struct Backlog {
    pub pending: usize,
    pub dead: usize,
    pub oldest_pending_ms: u64,
}

impl Event {
    /// The hook that it was written for. If that has gone, the table's only one: its URL has been corrected.
    pub fn hook<'h>(&self, after_hooks: impl Iterator<Item = &'h Hook>) -> Option<&'h Hook> {
        let alike: Vec<_> = after_hooks
            .filter(|hook| hook.table == self.table_name && hook.operation == self.operation)
            .collect();
        let same = alike.iter().find(|hook| digest(&[&hook.url]) == self.url_digest);
        same.or(alike.first().filter(|_| alike.len() == 1)).copied()
    }
}

/// Runs inside the transaction, so a rollback, also to a savepoint, takes the events with it.
pub fn add(
    endpoint: &str,
    transaction_id: Uuid,
    events: &Events,
    context: &Map<String, Value>,
    trace: &TraceContext,
) -> Statement {
    let statement = Statement::new(
        "insert into graphql_tx.outbox
             (endpoint, transaction_id, table_name, operation, url_digest, context, traceparent, tracestate, data)
         select $1, $2::uuid, $3, $4, $5, $6, $7, $8, data::text from json_array_elements($9::json) data",
    );
    (statement.bind(endpoint).bind(transaction_id).bind(&events.hook.table))
        .bind(events.hook.operation.name())
        .bind(digest(&[&events.hook.url]))
        .bind(json!(context))
        .bind_optional(trace.traceparent())
        .bind_optional(trace.tracestate())
        .bind(&events.rows)
}

/// Takes due events, in the order of their writing, away from other replicas for the time of the lease.
pub async fn lease(
    connection: &mut impl Database,
    endpoint: &str,
    most: usize,
    lease: Duration,
) -> Result<Vec<Event>, Error> {
    let statement = Statement::new(
        "with event as (
             update graphql_tx.outbox set leased = true, due_at = now() + $3::float8 * interval '1 second'
             where id = any(array(
                 select id from graphql_tx.outbox where endpoint = $1 and not dead and due_at <= now()
                 order by due_at, position limit $2::int for update skip locked))
             returning *
         )
         select coalesce(json_agg(event order by position), '[]')::text from event",
    );
    fetch_json(connection, &statement.bind(endpoint).bind(most).bind(lease.as_secs_f64())).await
}

pub async fn renew(connection: &mut impl Database, ids: &[Uuid], lease: Duration) -> Result<(), Error> {
    let statement = Statement::new(
        "update graphql_tx.outbox set due_at = now() + $2::float8 * interval '1 second'
         where leased and id in (select json_array_elements_text($1::json)::uuid)",
    );
    connection.fetch(&statement.bind(json!(ids)).bind(lease.as_secs_f64())).await.map(drop)
}

pub async fn delivered(connection: &mut impl Database, id: Uuid) -> Result<(), Error> {
    connection
        .fetch(&Statement::new("delete from graphql_tx.outbox where id = $1::uuid").bind(id))
        .await
        .map(drop)
}

/// With no time for another try, the event becomes a dead letter.
pub async fn failed(
    connection: &mut impl Database,
    id: Uuid,
    cause: &str,
    again_in: Option<Duration>,
) -> Result<(), Error> {
    let statement = Statement::new(
        "update graphql_tx.outbox
         set leased = false, failures = failures + 1, last_error = $2, dead = $3 is null,
             due_at = now() + coalesce($3::float8, 0) * interval '1 second'
         where id = $1::uuid",
    );
    connection
        .fetch(&statement.bind(id).bind(cause).bind_optional(again_in.map(|it| it.as_secs_f64())))
        .await
        .map(drop)
}

pub async fn backlog(connection: &mut impl Database, endpoint: &str) -> Result<Backlog, Error> {
    let statement = Statement::new(
        "select json_build_object(
             'pending', count(*) filter (where not dead),
             'dead', count(*) filter (where dead),
             'oldest_pending_ms', greatest(0, extract(epoch from now() - min(created_at) filter (where not dead)) * 1000)::bigint
         )::text from graphql_tx.outbox where endpoint = $1",
    );
    fetch_json(connection, &statement.bind(endpoint)).await
}

/// The oldest, of all endpoints.
pub async fn dead_letters(connection: &mut impl Database) -> Result<Vec<DeadLetter>, Error> {
    let statement = Statement::new(
        "select coalesce(json_agg(letter), '[]')::text from (
             select id, endpoint, table_name as table, operation, failures, last_error
             from graphql_tx.outbox where dead order by position limit $1::int
         ) letter",
    );
    fetch_json(connection, &statement.bind(MAX_LISTED)).await
}

/// Makes one dead letter, or all, due again. Returns how many.
pub async fn retry(connection: &mut impl Database, id: Option<Uuid>) -> Result<usize, Error> {
    let statement = Statement::new(
        "with revived as (
             update graphql_tx.outbox set dead = false, failures = 0, due_at = now()
             where dead and id = coalesce($1::uuid, id) returning 1
         )
         select count(*)::text from revived",
    );
    fetch_json(connection, &statement.bind_optional(id)).await
}

/// Deletes one dead letter, or all. Returns how many.
pub async fn discard(connection: &mut impl Database, id: Option<Uuid>) -> Result<usize, Error> {
    let statement = Statement::new(
        "with deleted as (delete from graphql_tx.outbox where dead and id = coalesce($1::uuid, id) returning 1)
         select count(*)::text from deleted",
    );
    fetch_json(connection, &statement.bind_optional(id)).await
}
