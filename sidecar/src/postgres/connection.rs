//! A borrowed connection. However it is dropped, it goes back to the pool clean or not at all.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::Object;
use futures_util::TryStreamExt;
use graphql_tx_engine::{Code, Database, Error, Statement, Verdict, quote_literal};
use serde::Deserialize;
use sqlx::{AssertSqlSafe, Executor, PgConnection, Row};
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use super::Postgres;
use super::backend::{BACKSTOP_MARGIN, Connector, milliseconds};
use super::errors::{database_error, ends_session, to_error, unavailable};

/// Past this size, a statement is not worth a place in the cache, nor its buffers a place in memory.
const LARGE_STATEMENT_BYTES: usize = 256 * 1024;
const TERMINATION_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Isolation {
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    /// By its name in `@isolation(level: ...)`.
    pub fn of_directive(level: &str) -> Option<Self> {
        let levels = [Self::ReadCommitted, Self::RepeatableRead, Self::Serializable];
        levels.into_iter().find(|known| known.name().replace('-', "_").eq_ignore_ascii_case(level))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ReadCommitted => "read-committed",
            Self::RepeatableRead => "repeatable-read",
            Self::Serializable => "serializable",
        }
    }
}

/// Everything that is sent with BEGIN, in one round trip.
#[derive(Default)]
pub struct Begin<'a> {
    pub isolation: Isolation,
    pub read_only: bool,
    /// The JSON for `hasura.user`.
    pub session_variables: Option<&'a str>,
    pub role: Option<&'a str>,
    /// Deadlines that are shorter than the pool's own.
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Wire {
    Ready,
    /// We stopped waiting for an answer, and Postgres may still be working on it.
    Abandoned,
    /// As above, but the work is an ending, which must never be cancelled.
    Ending,
    Lost,
}

pub struct Connection {
    /// `None` once it has been closed.
    backend: Option<Object<Connector>>,
    postgres: Arc<Postgres>,
    permit: Option<OwnedSemaphorePermit>,
    wire: Wire,
    has_answered: bool,
    in_transaction: bool,
    asked_read_only: bool,
    grew_buffers: bool,
}

impl Connection {
    pub(super) fn new(
        backend: Object<Connector>,
        postgres: Arc<Postgres>,
        permit: Option<OwnedSemaphorePermit>,
    ) -> Self {
        Self {
            backend: Some(backend),
            postgres,
            permit,
            wire: Wire::Ready,
            has_answered: false,
            in_transaction: false,
            asked_read_only: false,
            grew_buffers: false,
        }
    }

    /// Whether a failure only means that this connection broke while it lay idle, so another may work.
    pub fn died_in_pool(&self) -> bool {
        let reused = self.backend.as_ref().is_some_and(|backend| Object::metrics(backend).recycle_count > 0);
        reused && !self.has_answered && self.wire == Wire::Lost
    }

    pub fn is_usable(&self) -> bool {
        self.wire == Wire::Ready
    }

    /// The server's process id, unless a pooler hides it.
    pub fn pid(&self) -> Option<i32> {
        self.backend
            .as_ref()
            .map(|backend| &backend.facts)
            .filter(|facts| !facts.behind_pooler)
            .map(|facts| facts.pid)
    }

    pub async fn begin(&mut self, begin: &Begin<'_>) -> Result<(), Error> {
        let level = match begin.isolation {
            Isolation::ReadCommitted => "READ COMMITTED",
            Isolation::RepeatableRead => "REPEATABLE READ",
            Isolation::Serializable => "SERIALIZABLE",
        };
        let access = if begin.read_only { " READ ONLY" } else { "" };
        let mut script = format!("BEGIN ISOLATION LEVEL {level}{access};{}", self.backend()?.after_begin);
        // SET, unlike set_config(), leaves the snapshot to the client's first statement.
        if let Some(variables) = begin.session_variables {
            script += &format!("SET LOCAL \"hasura.user\" = {};", quote_literal(variables));
        }
        let deadlines = [
            ("statement_timeout", begin.statement_timeout),
            ("lock_timeout", begin.lock_timeout),
            ("idle_in_transaction_session_timeout", begin.idle_timeout.map(|idle| idle + BACKSTOP_MARGIN)),
        ];
        let set =
            |(name, value): (_, Option<_>)| Some(format!("SET LOCAL {name} = {};", milliseconds(value?)));
        script.extend(deadlines.into_iter().filter_map(set));
        if begin.role.is_some() {
            script += &set_role(begin.role);
        }
        self.in_transaction = true;
        self.asked_read_only = begin.read_only;
        self.quick_script(script).await
    }

    /// Switches role for the rest of the transaction. `None` is the login role.
    pub async fn set_role(&mut self, role: Option<&str>) -> Result<(), Error> {
        self.quick_script(set_role(role)).await
    }

    /// Also restarts Postgres's idle clock.
    pub async fn ping(&mut self) -> Result<(), Error> {
        self.quick_script("SELECT".to_owned()).await
    }

    /// Runs commands that take no parameters. No client's text may be in them.
    pub async fn script(&mut self, script: String) -> Result<(), Error> {
        self.script_within(script, self.statement_patience()).await
    }

    /// Fails with `outcome-unknown` if Postgres may have committed, and with another code only if it has not.
    pub async fn commit(&mut self) -> Result<(), Error> {
        self.end("COMMIT".to_owned()).await
    }

    /// PREPARE TRANSACTION, with the same promise as [`Self::commit`].
    pub async fn prepare(&mut self, gid: &str) -> Result<(), Error> {
        self.end(format!("PREPARE TRANSACTION {}", quote_literal(gid))).await
    }

    /// Cannot fail: if Postgres does not confirm, the connection is closed, which rolls back too.
    pub async fn rollback(&mut self) {
        if let Ok(backend) = self.backend() {
            let script = format!("ROLLBACK; {}", backend.after_end);
            if self.quick_script(script).await.is_err() && self.wire == Wire::Ready {
                self.wire = Wire::Lost;
            }
        } else if let Some(termination) = self.terminate_if_abandoned() {
            // So that the locks are free by the time the client hears of it.
            _ = tokio::time::timeout(TERMINATION_PATIENCE, termination).await;
        }
        self.in_transaction = false;
    }

    /// Closes the socket under a statement that nobody waits for, and has its session ended.
    fn terminate_if_abandoned(&mut self) -> Option<JoinHandle<()>> {
        let runtime = Handle::try_current().ok()?;
        let session = Object::take(self.backend.take_if(|_| self.wire == Wire::Abandoned)?).facts;
        // A pooler ends the session itself, and its pid may by now be another client's.
        (!session.behind_pooler).then(|| runtime.spawn(self.postgres.clone().terminate(session)))
    }

    /// Finishes a prepared transaction. False if that is not confirmed: Postgres does not have it, another
    /// session is finishing it, or the link broke.
    pub async fn decide(&mut self, gid: &str, decision: Verdict) -> Result<bool, Error> {
        let verb = if decision == Verdict::Commit { "COMMIT" } else { "ROLLBACK" };
        let script = AssertSqlSafe(format!("{verb} PREPARED {}", quote_literal(gid)));
        let patience = self.ending_patience();
        let answer = tokio::time::timeout(patience, self.start(Wire::Ending)?.execute(script)).await;
        let Ok(answer) = answer else { return Ok(false) };
        let unconfirmed = answer.as_ref().is_err_and(|error| {
            ends_session(error)
                || database_error(error).is_some_and(|error| ["42704", "55000"].contains(&error.code()))
        });
        match self.finish(answer) {
            Err(_) if unconfirmed => Ok(false),
            answer => answer.map(|_| true),
        }
    }

    /// In a failed transaction Postgres answers COMMIT with success and rolls back, so a SET that
    /// changes nothing goes first, and fails there. Counting the commands that completed shows how far Postgres came.
    async fn end(&mut self, ending: String) -> Result<(), Error> {
        if !self.in_transaction {
            return Err(Error::new(Code::Unexpected, "there is no transaction to end"));
        }
        let script = AssertSqlSafe(format!("SET LOCAL jit = 0; {ending}; {}", self.backend()?.after_end));
        let patience = self.ending_patience();
        let mut completed = 0;
        let results = self.start(Wire::Ending)?.execute_many(script).try_for_each(|_| {
            completed += 1;
            std::future::ready(Ok(()))
        });
        let unknown = |cause: &str| {
            Error::new(
                Code::OutcomeUnknown,
                format!("the transaction may or may not have been saved: {cause}"),
            )
        };
        let answer =
            tokio::time::timeout(patience, results).await.map_err(|_| unknown("Postgres did not answer"))?;
        let certainly_failed = answer.as_ref().is_err_and(|error| {
            // Class 08 can come from a pooler, which knows no more than we do.
            let from_postgres = database_error(error).is_some_and(|error| !error.code().starts_with("08"));
            from_postgres && (completed == 0 || !ends_session(error))
        });
        match self.finish(answer) {
            Ok(()) => self.in_transaction = false,
            // Only the clean-up failed.
            Err(_) if completed >= 2 => self.wire = Wire::Lost,
            Err(error) if certainly_failed => return Err(error),
            Err(error) => return Err(unknown(&error.message)),
        }
        Ok(())
    }

    async fn quick_script(&mut self, script: String) -> Result<(), Error> {
        self.script_within(script, self.postgres.connect_timeout().max(self.pooler_patience())).await
    }

    async fn script_within(&mut self, script: String, patience: Duration) -> Result<(), Error> {
        let answer =
            tokio::time::timeout(patience, self.start(Wire::Abandoned)?.execute(AssertSqlSafe(script))).await;
        self.finish(answer.map_err(|_| self.silent(patience))?).map(drop)
    }

    async fn fetch_text(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        // Behind a pooler, a named statement could meet another client's of the same name.
        let cached = !self.backend()?.facts.behind_pooler && statement.sql.len() < LARGE_STATEMENT_BYTES;
        let query = sqlx::query(AssertSqlSafe(statement.sql.clone())).persistent(cached);
        let query = statement.params.iter().fold(query, |query, param| query.bind(param.as_deref()));
        let patience = self.statement_patience();
        let answer = tokio::time::timeout(patience, self.start(Wire::Abandoned)?.fetch_optional(query)).await;
        let row = self.finish(answer.map_err(|_| self.silent(patience))?)?;
        let text: Option<String> = (row.map_or(Ok(None), |row| row.try_get(0)))
            .map_err(|error| Error::new(Code::Unexpected, error.to_string()))?;
        self.grew_buffers |=
            statement.params.iter().chain([&text]).flatten().any(|it| it.len() > LARGE_STATEMENT_BYTES);
        Ok(text)
    }

    fn backend(&mut self) -> Result<&mut Object<Connector>, Error> {
        self.backend
            .as_mut()
            .filter(|_| self.wire == Wire::Ready)
            .ok_or_else(|| unavailable("the connection was lost"))
    }

    /// Notes what the wire's state will be if the caller stops waiting.
    fn start(&mut self, if_dropped: Wire) -> Result<&mut PgConnection, Error> {
        self.backend()?;
        self.wire = if_dropped;
        self.backend
            .as_mut()
            .map(|backend| &mut backend.wire)
            .ok_or_else(|| unavailable("the connection was lost"))
    }

    fn finish<T>(&mut self, answer: Result<T, sqlx::Error>) -> Result<T, Error> {
        self.wire = Wire::Ready;
        self.has_answered |= answer.is_ok();
        answer.map_err(|error| {
            let demoted =
                !self.asked_read_only && database_error(&error).is_some_and(|error| error.code() == "25006");
            if demoted || ends_session(&error) {
                self.wire = Wire::Lost;
            }
            if demoted {
                self.postgres.close_idle(Duration::ZERO);
                return unavailable("the server is read-only");
            }
            to_error(&error)
        })
    }

    fn silent(&self, patience: Duration) -> Error {
        self.postgres.close_idle(Duration::ZERO);
        unavailable(format_args!("no answer within {patience:?}"))
    }

    /// Postgres enforces the statement timeout. Ours is for a link that has stalled.
    fn statement_patience(&self) -> Duration {
        self.postgres.deadlines.statement_timeout.get() + self.postgres.connect_timeout()
    }

    /// A pooler queues BEGIN until it has a server connection to spare.
    fn pooler_patience(&self) -> Duration {
        if self.pid().is_none() { self.statement_patience() } else { Duration::ZERO }
    }

    /// An ending can wait long for a standby or a deferred trigger.
    fn ending_patience(&self) -> Duration {
        self.statement_patience() + self.postgres.deadlines.lock_timeout.get()
    }
}

fn set_role(role: Option<&str>) -> String {
    format!("SET LOCAL ROLE {};", role.map_or_else(|| "NONE".to_owned(), quote_literal))
}

impl Database for Connection {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        if self.in_transaction || self.pid().is_some() {
            return self.fetch_text(statement).await;
        }
        // Outside a transaction, a pooler may change servers between parsing and running.
        self.begin(&Begin::default()).await?;
        match self.fetch_text(statement).await {
            Ok(text) => self.commit().await.map(|()| text),
            Err(error) => {
                self.rollback().await;
                Err(error)
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.terminate_if_abandoned();
        let Some(mut backend) = self.backend.take() else { return };
        let (postgres, permit) = (self.postgres.clone(), self.permit.take());
        match (self.wire, Handle::try_current()) {
            (Wire::Ready, _) if !self.in_transaction => {
                if self.grew_buffers {
                    sqlx::Connection::shrink_buffers(&mut backend.wire);
                }
            }
            (Wire::Ready, Ok(runtime)) => {
                let mut orphan = Self::new(backend, postgres, permit);
                // If the task never runs, the orphan is closed instead of reused.
                orphan.wire = Wire::Lost;
                runtime.spawn(async move {
                    orphan.wire = Wire::Ready;
                    orphan.rollback().await;
                });
            }
            (Wire::Ending, Ok(runtime)) => {
                // Postgres takes a closed socket for a cancel, so the socket outlives the wait.
                let mut wire = Object::take(backend).wire;
                let longest = postgres.deadlines.max_duration.get();
                runtime.spawn(async move {
                    tokio::time::timeout(longest, sqlx::Connection::ping(&mut wire)).await
                });
            }
            _ => drop(Object::take(backend)),
        }
    }
}
