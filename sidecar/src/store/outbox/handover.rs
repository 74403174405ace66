//! What becomes of events when replicas differ: in their hooks during a rollout, or in their release.

use std::time::Duration;

use graphql_tx_config::Hook;
use graphql_tx_engine::{Database, Error, Statement};

use super::{queue, with_known_hooks};
use crate::postgres::fetch_json;

const MOVED_AT_ONCE: usize = 1000;
const HOOK_IS_GONE: &str = "its hook is no longer in the settings";

/// Tells the other replicas that these hooks are in use, for the length of the grace period.
pub async fn declare(
    database: &mut impl Database,
    endpoint: &str,
    hooks: &[&Hook],
    grace: Duration,
) -> Result<(), Error> {
    // The order keeps two replicas from deadlocking.
    let statement = with_known_hooks(
        endpoint,
        hooks,
        " insert into graphql_tx.declared_hook as old
         select $1, *, now() + $3::float8 * interval '1 second' from known order by 2, 3, 4
         on conflict (endpoint, table_name, operation, url_digest)
         do update set expires_at = greatest(old.expires_at, excluded.expires_at)",
    );
    database.fetch(&statement.bind(grace.as_secs_f64())).await.map(drop)
}

/// Takes over what older replicas have written for these hooks. They declare no hooks, but they take any event
/// that is due, so one that is overdue by the grace period has no such replica left and is taken too.
pub async fn adopt_older_events(
    database: &mut impl Database,
    endpoint: &str,
    hooks: &[&Hook],
    grace: Option<Duration>,
) -> Result<(), Error> {
    let statement = with_known_hooks(
        endpoint,
        hooks,
        ", old as (
             delete from graphql_tx.outbox where id = any(array(
                 select id from graphql_tx.outbox
                 where endpoint = $1 and not dead and due_at < 'infinity'
                   and ((table_name, operation, url_digest) in (table known)
                        or due_at < now() - $3::float8 * interval '1 second')
                   and transaction_id not in (
                       select transaction_id from only graphql_tx.outbox
                       where endpoint = $1 and not dead and leased and due_at > now())
                 order by position limit $4::int for update skip locked))
             returning *
         ), moved as (
             insert into graphql_tx.hook_event (id, endpoint, transaction_id, table_name, operation, url_digest, data,
                 context, traceparent, tracestate, created_at, failures, last_error, batch)
             select id, endpoint, transaction_id, table_name, operation, url_digest, data,
                 context, traceparent, tracestate, created_at, failures, last_error,
                 first_value(id) over (partition by transaction_id, table_name, operation, url_digest order by position)
             from old order by position
             returning 1
         )
         select count(*)::text from moved",
    );
    let statement = statement.bind_optional(grace.map(|it| it.as_secs_f64())).bind(MOVED_AT_ONCE);
    while fetch_json::<usize>(database, &statement).await? == MOVED_AT_ONCE {}
    queue::schedule_heads(database, Some(endpoint)).await
}

/// For events whose hook no replica has declared for the grace period. One follows a corrected URL: the only hook
/// of its table and operation that its writer did not have. Any other is a dead letter until its hook is back.
pub async fn settle_orphans(
    database: &mut impl Database,
    endpoint: &str,
    grace: Duration,
) -> Result<(), Error> {
    let statement = Statement::new(
        "with live as (
             select table_name, operation, url_digest from graphql_tx.declared_hook
             where endpoint = $1 and expires_at > now()
         ), expired as (
             delete from graphql_tx.declared_hook where endpoint = $1 and expires_at < now() - interval '1 day'
         ), orphan as (
             select id, (
                 select min(live.url_digest) from live
                 where (live.table_name, live.operation) = (event.table_name, event.operation)
                   and live.url_digest <> all(event.sibling_digests)
                 having count(*) = 1
             ) as corrected
             from graphql_tx.hook_event event
             where endpoint = $1 and created_at < now() - $2::float8 * interval '1 second'
               and (table_name, operation, url_digest) not in (table live)
         )
         update graphql_tx.hook_event event
         set url_digest = coalesce(corrected, url_digest), dead = dead or corrected is null, leased = false,
             last_error = case when corrected is null then $3 else last_error end, next_attempt_at = null
         from orphan where event.id = orphan.id and (corrected is not null or not dead)",
    );
    database.fetch(&statement.bind(endpoint).bind(grace.as_secs_f64()).bind(HOOK_IS_GONE)).await.map(drop)
}

/// Revives the dead letters whose only fault was that no replica had these hooks.
pub async fn revive_orphans(
    database: &mut impl Database,
    endpoint: &str,
    hooks: &[&Hook],
) -> Result<(), Error> {
    let statement = with_known_hooks(
        endpoint,
        hooks,
        " update graphql_tx.hook_event set dead = false, last_error = null
         where endpoint = $1 and dead and last_error = $3 and (table_name, operation, url_digest) in (table known)",
    );
    database.fetch(&statement.bind(HOOK_IS_GONE)).await.map(drop)
}
