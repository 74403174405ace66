//! Hands events to the replicas that deliver them, so that those of one transaction leave in order.

use std::time::Duration;

use graphql_tx_config::{Hook, WriteOperation};
use graphql_tx_engine::{Database, Error, Statement};
use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use super::{url_digest, with_known_hooks};
use crate::postgres::fetch_json;

const MAX_EVENTS_PER_LEASE: usize = 32;

/// The right to deliver the next events of a batch.
#[derive(Deserialize)]
pub struct Lease {
    /// The id of the first event, which is the row that holds the lease.
    pub id: Uuid,
    batch: Uuid,
    table_name: String,
    operation: WriteOperation,
    url_digest: String,
    pub events: Vec<Event>,
}

#[derive(Deserialize)]
pub struct Event {
    pub id: Uuid,
    pub data: String,
    pub context: String,
    pub traceparent: Option<String>,
    pub tracestate: Option<String>,
    pub failures: u32,
}

pub struct Failure {
    pub event: Uuid,
    pub cause: String,
    /// With no time for another try, the event becomes a dead letter.
    pub again_in: Option<Duration>,
}

impl Lease {
    pub fn is_for(&self, hook: &Hook) -> bool {
        hook.table == self.table_name
            && hook.operation == self.operation
            && url_digest(hook) == self.url_digest
    }

    /// Gives the lease up. The first event of the batch that is still undelivered takes the head's place.
    pub async fn finish(
        &self,
        database: &mut impl Database,
        delivered: &[Uuid],
        failure: Option<&Failure>,
    ) -> Result<(), Error> {
        let statement = Statement::new(
            "with delivered as (
                 delete from graphql_tx.hook_event
                 where id = any(array(select json_array_elements_text($2::json)::uuid)) returning id
             ), failed as (
                 update graphql_tx.hook_event
                 set leased = false, failures = failures + 1, last_error = $4, dead = $5 is null,
                     next_attempt_at = now() + $5::float8 * interval '1 second'
                 where id = $3::uuid returning id, dead
             )
             update graphql_tx.hook_event set next_attempt_at = now()
             where next_attempt_at is null and id is distinct from $3::uuid and id = (
                 select id from graphql_tx.hook_event
                 where batch = $1::uuid and not dead
                   and id not in (table delivered union all select id from failed where dead)
                 order by position limit 1)",
        );
        let statement = (statement.bind(self.batch).bind(json!(delivered)))
            .bind_optional(failure.map(|it| it.event))
            .bind_optional(failure.map(|it| it.cause.replace('\0', "")))
            .bind_optional(failure.and_then(|it| it.again_in).map(|pause| pause.as_secs_f64()));
        database.fetch(&statement).await.map(drop)
    }
}

/// Takes due batches of these hooks away from other replicas for a while. A batch waits while another of its
/// transaction is being delivered, and behind an earlier one that is due or has the same URL.
pub async fn lease(
    database: &mut impl Database,
    endpoint: &str,
    hooks: &[&Hook],
    most: usize,
    duration: Duration,
) -> Result<Vec<Lease>, Error> {
    let statement = with_known_hooks(
        endpoint,
        hooks,
        ", head as (
             update graphql_tx.hook_event set leased = true, next_attempt_at = now() + $4::float8 * interval '1 second'
             where id = any(array(
                 select id from graphql_tx.hook_event event
                 where endpoint = $1 and next_attempt_at <= now() and not dead
                   and (table_name, operation, url_digest) in (table known)
                   and not exists (
                       select from graphql_tx.hook_event other
                       where other.transaction_id = event.transaction_id and other.next_attempt_at is not null
                         and not other.dead
                         and case when other.leased and other.next_attempt_at > now() then true
                             when other.position >= event.position then false
                             when other.url_digest = event.url_digest then true
                             else other.next_attempt_at <= now()
                                 and (other.table_name, other.operation, other.url_digest) in (table known) end)
                 order by next_attempt_at, position limit $3::int for update skip locked))
             returning id, batch, position, table_name, operation, url_digest
         )
         select coalesce(json_agg(lease order by position), '[]')::text from (
             select *, array(
                 select to_json(event) from (
                     select id, data, context, traceparent, tracestate, failures from graphql_tx.hook_event
                     where batch = head.batch and position >= head.position and not dead
                     order by position limit $5::int
                 ) event
             ) as events from head
         ) lease",
    );
    fetch_json(database, &statement.bind(most).bind(duration.as_secs_f64()).bind(MAX_EVENTS_PER_LEASE)).await
}

pub async fn renew(database: &mut impl Database, leases: &[Uuid], duration: Duration) -> Result<(), Error> {
    let statement = Statement::new(
        "update graphql_tx.hook_event set next_attempt_at = now() + $2::float8 * interval '1 second'
         where id = any(array(
             select id from graphql_tx.hook_event
             where leased and id = any(array(select json_array_elements_text($1::json)::uuid))
             for update skip locked))",
    );
    database.fetch(&statement.bind(json!(leases)).bind(duration.as_secs_f64())).await.map(drop)
}

/// Makes the first undelivered event of each batch due, after events were revived or moved here.
/// Without an endpoint, it does so for all.
pub(super) async fn schedule_heads(
    database: &mut impl Database,
    endpoint: Option<&str>,
) -> Result<(), Error> {
    let statement = Statement::new(
        "update graphql_tx.hook_event set next_attempt_at = now()
         where next_attempt_at is null and not dead and id in (
             select distinct on (batch) id from graphql_tx.hook_event
             where endpoint = coalesce($1, endpoint) and not dead order by batch, position)",
    );
    database.fetch(&statement.bind_optional(endpoint)).await.map(drop)
}
