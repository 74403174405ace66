//! Prepared transactions. Postgres keeps the work; these rows keep its owner, its output and its outcome.
//! We touch only a transaction that has such a row, and so never another program's.

use std::sync::Arc;
use std::time::Duration;

use graphql_tx_engine::{Code, Database, Error, Statement, Verdict};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use uuid::Uuid;

use super::idempotency::Key;
use super::{Owner, lock_id};
use crate::postgres::{Connection, Housekeeping, Lane, Postgres, fetch_json, read_json};

/// How long to keep asking for an outcome that could not be confirmed at once.
const SETTLE_PATIENCE: Duration = Duration::from_secs(5);
const SETTLE_PAUSE: Duration = Duration::from_millis(50);
/// Postgres takes 199 bytes in all.
const MAX_NAME_BYTES_IN_GID: usize = 128;

/// Whose transactions a decision may reach.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// Someone who holds the database's own credentials.
    Any,
    /// An admin of this endpoint.
    Endpoint(&'a str),
    Owner(&'a Owner),
}

#[derive(Serialize, Deserialize)]
pub struct InDoubt {
    pub id: Uuid,
    pub endpoint: String,
    pub role: String,
    pub age_ms: u64,
}

impl InDoubt {
    pub fn age(&self) -> Duration {
        Duration::from_millis(self.age_ms)
    }
}

/// The name under which Postgres knows the transaction.
pub fn gid(endpoint: &str, id: Uuid) -> String {
    format!("graphql-tx:{id}:{}", &endpoint[..endpoint.floor_char_boundary(MAX_NAME_BYTES_IN_GID)])
}

/// Runs inside the transaction. It writes the row that will prove a commit, and takes two advisory locks,
/// which a prepared transaction keeps even through a crash: one says that this id is undecided, and one
/// is among `max_prepared` numbered places, which makes the cap exact across replicas.
pub async fn enlist(
    transaction: &mut impl Database,
    endpoint: &str,
    id: Uuid,
    max_prepared: u32,
) -> Result<(), Error> {
    let statement = Statement::new(
        "with proof as (insert into graphql_tx.prepared_commit values ($1::uuid))
         select json_build_array(allowed, exists (
             select from generate_series(1, least($4::bigint, allowed)::int) place
             where pg_try_advisory_xact_lock($3::int, place)
         ))::text
         from pg_advisory_xact_lock($2::bigint), cast(current_setting('max_prepared_transactions') as int) allowed",
    );
    let places = lock_id(&["places", endpoint]) as i32;
    let statement = statement.bind(id).bind(undecided_lock(id)).bind(places).bind(max_prepared);
    match read_json::<(u32, bool)>(transaction.fetch_unrestricted(&statement).await?)? {
        (_, true) => Ok(()),
        (0, false) => Err(Error::new(
            Code::NotSupported,
            format!(
                "Postgres has prepared transactions switched off: \
                 set max_prepared_transactions to {max_prepared} or more, and restart it"
            ),
        )),
        (allowed, false) => {
            let setting = if allowed < max_prepared {
                "max_prepared_transactions"
            } else {
                "twoPhaseCommit.maxPrepared"
            };
            let count = allowed.min(max_prepared);
            Err(Error::new(
                Code::LimitExceeded,
                format!("{count} transactions are in doubt, the most that {setting} allows"),
            ))
        }
    }
}

/// Runs outside the transaction, just before PREPARE, whose own wait for a standby covers this row too.
pub async fn record(
    postgres: &Arc<Postgres>,
    owner: &Owner,
    role: &str,
    id: Uuid,
    key: Option<&Key>,
    output: &str,
) -> Result<(), Error> {
    let statement = Statement::new(
        "insert into graphql_tx.prepared_transaction (id, gid, endpoint, identity, role, key, request, output)
         values ($1::uuid, $2, $3, $4, $5, $6, $7, $8)",
    );
    let statement = (statement.bind(id).bind(gid(&owner.endpoint, id)).bind(&owner.endpoint))
        .bind(&owner.identity)
        .bind(role)
        .bind_optional(key.map(|key| &key.text))
        .bind_optional(key.map(|key| &key.request))
        .bind(output);
    // If the PREPARE never follows, the row is harmless, and a sweep removes it.
    Housekeeping(postgres, Lane::Control).fetch(&statement).await.map(drop)
}

/// The prepared transactions of one endpoint or of all, oldest first.
pub async fn in_doubt(connection: &mut impl Database, endpoint: Option<&str>) -> Result<Vec<InDoubt>, Error> {
    let statement = Statement::new(
        "select coalesce(json_agg(json_build_object(
             'id', id, 'endpoint', endpoint, 'role', role,
             'age_ms', greatest(0, extract(epoch from clock_timestamp() - prepared) * 1000)::bigint
         ) order by prepared), '[]')::text
         from pg_prepared_xacts join graphql_tx.prepared_transaction using (gid)
         where database = current_database() and endpoint = coalesce($1, endpoint)",
    );
    fetch_json(connection, &statement.bind_optional(endpoint)).await
}

/// Like [`in_doubt`], for a database that may not have the store yet.
pub async fn list(postgres: &Arc<Postgres>, endpoint: Option<&str>) -> Result<Vec<InDoubt>, Error> {
    let mut connection = postgres.control().await?;
    match super::exists(&mut connection).await? {
        true => in_doubt(&mut connection, endpoint).await,
        false => Ok(Vec::new()),
    }
}

/// Commits or rolls back, and returns the output. Repeating it is safe, and the opposite is an error.
pub async fn decide(
    postgres: &Arc<Postgres>,
    id: Uuid,
    access: Access<'_>,
    decision: Verdict,
) -> Result<String, Error> {
    let (gid, output) = find(&mut postgres.control().await?, id, access).await?;
    let give_up = Instant::now() + SETTLE_PATIENCE;
    let mut connection = Ok(postgres.control().await?);
    // Once the decision has been sent, only Postgres's own record says what became of it.
    let outcome = loop {
        let refusal = match async { connection?.decide(&gid, decision).await }.await {
            Ok(()) => break decision,
            Err(refusal) => refusal,
        };
        match async { outcome(&mut postgres.control().await?, id).await }.await {
            Ok(Some(outcome)) => break outcome,
            Ok(None) if refusal.code == Code::PermissionError => return Err(refusal),
            _ if Instant::now() < give_up => tokio::time::sleep(SETTLE_PAUSE).await,
            _ => {
                let message = format!(
                    "Postgres has not confirmed the decision on {id} ({refusal}); send the same decision again"
                );
                return Err(Error::new(Code::OutcomeUnknown, message));
            }
        }
        connection = postgres.control().await;
    };
    match outcome {
        _ if outcome == decision => Ok(output),
        Verdict::Commit => Err(Error::new(Code::AlreadyCommitted, format!("transaction {id} was committed"))),
        Verdict::Rollback => {
            Err(Error::new(Code::TransactionAborted, format!("transaction {id} was rolled back")))
        }
    }
}

pub fn unknown() -> Error {
    Error::new(Code::UnknownTransaction, "no prepared transaction of this caller has that id")
}

async fn find(connection: &mut Connection, id: Uuid, access: Access<'_>) -> Result<(String, String), Error> {
    if !super::exists(connection).await? {
        return Err(unknown());
    }
    let (endpoint, identity) = match access {
        Access::Any => (None, None),
        Access::Endpoint(endpoint) => (Some(endpoint), None),
        Access::Owner(owner) => (Some(owner.endpoint.as_str()), Some(&owner.identity)),
    };
    let statement = Statement::new(
        "select json_build_array(gid, output)::text from graphql_tx.prepared_transaction
         where id = $1::uuid and endpoint = coalesce($2, endpoint) and identity = coalesce($3, identity)",
    );
    let statement = statement.bind(id).bind_optional(endpoint).bind_optional(identity);
    fetch_json::<Option<_>>(connection, &statement).await?.ok_or_else(unknown)
}

/// `None` while the transaction is running, prepared or being finished.
async fn outcome(connection: &mut Connection, id: Uuid) -> Result<Option<Verdict>, Error> {
    // A standby does not have the primary's advisory locks.
    let ended = Statement::new(
        "select (not pg_is_in_recovery() and pg_try_advisory_xact_lock_shared($1::bigint))::text",
    );
    if !fetch_json::<bool>(connection, &ended.bind(undecided_lock(id))).await? {
        return Ok(None);
    }
    // This is a separate statement, so that its snapshot is taken after the transaction's end.
    let committed = Statement::new(
        "select (proof.id is not null)::text
         from graphql_tx.prepared_transaction left join graphql_tx.prepared_commit proof using (id) where id = $1::uuid",
    );
    let committed = fetch_json::<Option<bool>>(connection, &committed.bind(id)).await?.ok_or_else(unknown)?;
    Ok(Some(if committed { Verdict::Commit } else { Verdict::Rollback }))
}

fn undecided_lock(id: Uuid) -> i64 {
    lock_id(&["undecided", &id.to_string()])
}

/// Forgets transactions that ended more than `retention` ago.
pub async fn sweep(connection: &mut impl Database, endpoint: &str, retention: Duration) -> Result<(), Error> {
    let statement = Statement::new(
        "with noticed as (
             update graphql_tx.prepared_transaction set finished_at = now()
             where endpoint = $1 and finished_at is null and created_at < now() - interval '1 minute'
               and gid not in (select gid from pg_prepared_xacts)
         ), forgotten as (
             delete from graphql_tx.prepared_transaction
             where endpoint = $1 and finished_at < now() - $2::float8 * interval '1 second'
               and gid not in (select gid from pg_prepared_xacts)
             returning id
         )
         delete from graphql_tx.prepared_commit using forgotten where prepared_commit.id = forgotten.id",
    );
    connection.fetch(&statement.bind(endpoint).bind(retention.as_secs_f64())).await.map(drop)
}
