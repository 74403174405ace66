//! Opens sessions with Postgres, and learns what is on the other end of each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use graphql_tx_config::Transactions;
use graphql_tx_engine::Error;
use serde::Deserialize;
use sqlx::postgres::PgConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, PgConnection, Row};

use super::Target;
use super::errors::{database_error, to_error, unavailable};

/// How much later than our own deadlines Postgres's backstops fire.
pub(super) const BACKSTOP_MARGIN: Duration = Duration::from_secs(1);
/// A session with a read-only server is kept only this long, so that a new primary is found.
const READ_ONLY_LIFETIME: Duration = Duration::from_secs(1);

/// A pooler applies our application name with SET, where a direct connection sends it at start-up.
const PROBE: &str = "select json_build_object(
    'pid', pg_backend_pid(),
    'started', (select extract(epoch from backend_start)::text from pg_stat_get_activity(pg_backend_pid())),
    'behind_pooler', (select source <> 'client' from pg_settings where name = 'application_name'),
    'took_options', (select source = 'client' from pg_settings where name = 'client_connection_check_interval') is true,
    'read_only', current_setting('transaction_read_only')::bool,
    'notices_lost_client', current_setting('server_version_num')::int >= 140000 and version() !~* 'visual c|mingw|msvc'
)::text";

#[derive(Clone, Deserialize)]
pub(super) struct Facts {
    pub pid: i32,
    /// Tells this session from a later one with the same pid.
    pub started: Option<String>,
    /// If so, only a transaction keeps us on one server session, and nothing may outlive it.
    pub behind_pooler: bool,
    /// The backstops that were sent at start-up arrived, so they are what RESET ALL goes back to.
    took_options: bool,
    read_only: bool,
    notices_lost_client: bool,
}

pub(super) struct Backend {
    pub wire: PgConnection,
    pub facts: Facts,
    /// Goes after BEGIN: the settings that the session itself does not carry.
    pub after_begin: String,
    /// Goes after the end of a transaction: undoes whatever a trigger or function left in the session.
    pub after_end: String,
}

pub(super) struct Connector {
    pub target: Arc<ArcSwap<Target>>,
    pub deadlines: Transactions,
    pub connect_timeout: Duration,
    /// Set once a server has refused start-up options, as PgBouncer does, and Postgres 13 for one of ours.
    pub options_refused: AtomicBool,
}

impl Connector {
    async fn connect(&self, server: &PgConnectOptions) -> Result<Backend, sqlx::Error> {
        let mut wire = self.log_in(server).await?;
        let facts: String = wire.fetch_one(PROBE).await?.try_get(0)?;
        let facts: Facts = serde_json::from_str(&facts).map_err(|error| sqlx::Error::Decode(error.into()))?;

        let backstops = |set: &str| -> String {
            let settings = self.backstops(facts.notices_lost_client);
            settings.map(|(name, value)| format!("{set} {name} = {value};")).collect()
        };
        let unlock = "SELECT pg_advisory_unlock_all()";
        let (after_begin, after_end) = if facts.behind_pooler {
            (backstops("SET LOCAL"), format!("RESET ROLE; RESET \"hasura.user\"; {unlock}"))
        } else if facts.took_options && !self.options_refused.load(Ordering::Relaxed) {
            (String::new(), format!("RESET ROLE; RESET ALL; {unlock}"))
        } else {
            wire.execute(AssertSqlSafe(backstops("SET"))).await?;
            (String::new(), format!("RESET ROLE; RESET ALL; {} {unlock}", backstops("SET")))
        };
        Ok(Backend { wire, facts, after_begin, after_end })
    }

    /// Backstops that are start-up options need not be set again after each transaction.
    async fn log_in(&self, server: &PgConnectOptions) -> Result<PgConnection, sqlx::Error> {
        if self.options_refused.load(Ordering::Relaxed) {
            return server.connect().await;
        }
        match server.clone().options(self.backstops(true)).connect().await {
            Err(error) if may_be_about_options(&error) => {
                let wire = server.connect().await?;
                self.options_refused.store(true, Ordering::Relaxed);
                Ok(wire)
            }
            wire => wire,
        }
    }

    /// The settings by which Postgres frees our locks even if this process freezes or vanishes.
    fn backstops(&self, notices_lost_client: bool) -> impl Iterator<Item = (&'static str, u128)> {
        let silence =
            self.deadlines.idle_timeout.get().min(self.deadlines.max_duration.get()) + BACKSTOP_MARGIN;
        let mut settings = vec![
            ("statement_timeout", self.deadlines.statement_timeout.get()),
            ("lock_timeout", self.deadlines.lock_timeout.get()),
            ("idle_in_transaction_session_timeout", silence),
            // Neither timeout above ends a backend that is stuck sending to us.
            ("tcp_user_timeout", silence + self.deadlines.statement_timeout.get()),
        ];
        if notices_lost_client {
            settings.push(("client_connection_check_interval", Duration::from_millis(250)));
        }
        let durations = settings.into_iter().map(|(name, value)| (name, milliseconds(value)));
        // Statements that build JSON look costly to the planner, and compiling takes longer than running them.
        durations.chain([("jit", 0)])
    }
}

/// Each pooler refuses in its own way. This rules out a wrong login or database, and a server that is full or down.
fn may_be_about_options(error: &sqlx::Error) -> bool {
    let other_causes = ["28", "3D", "53", "57"];
    match database_error(error) {
        Some(refusal) => !other_causes.iter().any(|class| refusal.code().starts_with(class)),
        None => matches!(error, sqlx::Error::Protocol(_)),
    }
}

pub(super) fn milliseconds(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}

impl Manager for Connector {
    type Type = Backend;
    type Error = Error;

    /// Takes the first server that accepts writes, or else the first that answers.
    async fn create(&self) -> Result<Backend, Error> {
        let mut second_best = Err(unavailable("no server is configured"));
        for server in &self.target.load_full().servers {
            let attempt = match tokio::time::timeout(self.connect_timeout, self.connect(server)).await {
                Ok(Ok(backend)) if !backend.facts.read_only => return Ok(backend),
                Ok(attempt) => attempt.map_err(|error| to_error(&error)),
                Err(_) => Err(unavailable(format_args!("no answer within {:?}", self.connect_timeout))),
            };
            second_best = second_best.or(attempt);
        }
        second_best
    }

    /// Sends no ping: a dead connection shows at its first use, which is then repeated on another.
    async fn recycle(&self, backend: &mut Backend, metrics: &Metrics) -> RecycleResult<Error> {
        if backend.facts.read_only && metrics.age() > READ_ONLY_LIFETIME {
            return Err(RecycleError::message("the server is read-only"));
        }
        Ok(())
    }
}
