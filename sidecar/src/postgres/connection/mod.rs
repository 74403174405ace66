//! A borrowed connection. However it is dropped, it goes back to the pool clean or not at all.

mod ending;

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::Object;
use graphql_tx_engine::{Code, Database, Error, Statement};
use sqlx::{AssertSqlSafe, Executor, PgConnection, Row};
use tokio::runtime::Handle;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use super::Postgres;
use super::backend::Connector;
use super::begin::{Begin, set_role};
use super::errors::{database_error, ends_session, lost, to_error, unavailable};

/// Past this size, a statement is not worth a place in the cache, nor its buffers a place in memory.
const LARGE_STATEMENT_BYTES: usize = 256 * 1024;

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
    pub(super) fn died_in_pool(&self) -> bool {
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
        let script = begin.script(&self.backend()?.after_begin);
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

    /// Closes the socket under a statement that nobody waits for, and has its session ended.
    fn terminate_if_abandoned(&mut self) -> Option<JoinHandle<()>> {
        let runtime = Handle::try_current().ok()?;
        let session = Object::take(self.backend.take_if(|_| self.wire == Wire::Abandoned)?).facts;
        // A pooler ends the session itself, and its pid may by now be another client's.
        (!session.behind_pooler).then(|| runtime.spawn(self.postgres.clone().terminate(session)))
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

    fn backend(&self) -> Result<&Object<Connector>, Error> {
        self.backend.as_ref().filter(|_| self.is_usable()).ok_or_else(lost)
    }

    /// Notes what the wire's state will be if the caller stops waiting.
    fn start(&mut self, if_dropped: Wire) -> Result<&mut PgConnection, Error> {
        let backend = self.backend.as_mut().filter(|_| self.wire == Wire::Ready).ok_or_else(lost)?;
        self.wire = if_dropped;
        Ok(&mut backend.wire)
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
}

impl Database for Connection {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        if self.in_transaction || self.pid().is_some() {
            return self.fetch_text(statement).await;
        }
        // Outside a transaction, a pooler may change servers between parsing and running.
        self.begin(&Begin::default()).await?;
        let text = self.fetch_text(statement).await;
        self.end_repeatable(text).await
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
