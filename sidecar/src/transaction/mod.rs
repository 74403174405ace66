//! The one transaction type behind every transport. It is an owned value: dropping it rolls back.

mod begin;
mod end;
pub mod one_request;
mod open;
mod options;
mod read;
mod two_phase;
mod watchdog;

use std::time::Instant;

pub use begin::Began;
use graphql_tx_engine::{
    Code, Database, Document, Error, Needs, Operation, OperationKind, Request, Statement, TableId,
};
pub use open::OpenTransactions;
use open::Record;
pub use options::Options;
use tracing::Instrument;
use watchdog::Watchdog;

use crate::endpoint::Caller;
use crate::postgres::Connection;
use crate::store::idempotency::Key;
use crate::telemetry::{self, Outcome, Step, metrics};

const MAX_SAVEPOINTS: usize = 10_000;
const MAX_SAVEPOINT_NAME_BYTES: usize = 256;

pub struct Transaction {
    watchdog: Watchdog,
    state: State,
}

enum State {
    Running(Box<Live>),
    /// Doomed by this error, but a savepoint can still revive it.
    Doomed(Box<Live>, Error),
    /// Already rolled back because of this error, so that its locks do not wait for the client.
    RolledBack(Error),
}

/// A transaction that Postgres still has open.
struct Live {
    caller: Caller,
    connection: Connection,
    record: Record,
    key: Option<Key>,
    read_only: bool,
    /// The client's names, oldest first. Postgres knows each only by its position.
    savepoints: Vec<String>,
    /// `None` once something was written that we cannot name.
    written: Option<Vec<TableId>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SavepointCommand {
    Set,
    RollBackTo,
    Release,
}

impl SavepointCommand {
    /// By its name on the wire.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "savepoint" => Some(Self::Set),
            "rollback_to" => Some(Self::RollBackTo),
            "release" => Some(Self::Release),
            _ => None,
        }
    }
}

impl Transaction {
    /// Plans and runs a request, and returns the JSON of its data. Any failure dooms the transaction.
    pub async fn execute(&mut self, request: Result<&Request, &Error>) -> Result<String, Error> {
        let caller = &self.state.running()?.caller;
        let error = match request.map_err(Error::clone).and_then(|request| caller.plan(request)) {
            Ok(Document::Single(operation)) if operation.two_phase().is_none() => {
                return self.run(&operation).await;
            }
            Ok(_) => {
                Error::new(Code::NotSupported, "inside a transaction, a document cannot begin or end another")
            }
            Err(error) => error,
        };
        Err(self.doom(error).await)
    }

    pub async fn run(&mut self, operation: &Operation) -> Result<String, Error> {
        let result = self.watchdog.guard(self.state.running()?.run(operation)).await;
        self.settle(result).await
    }

    pub async fn savepoint(&mut self, command: SavepointCommand, name: &str) -> Result<(), Error> {
        let live = match &mut self.state {
            State::Doomed(live, _) if command == SavepointCommand::RollBackTo => live,
            state => state.running()?,
        };
        let result = self.watchdog.guard(live.savepoint(command, name)).await;
        self.settle(result).await?;
        self.state.change(|state| match state {
            State::Doomed(live, _) => State::Running(live),
            other => other,
        });
        Ok(())
    }

    /// Marks the transaction as failed, and hands the error back.
    pub async fn doom(&mut self, error: Error) -> Error {
        self.state.change(|state| match state {
            State::Running(live) => State::Doomed(live, error.clone()),
            other => other,
        });
        if let State::Doomed(live, _) = &self.state
            && (live.savepoints.is_empty() || !live.connection.is_usable())
        {
            self.roll_back(error.clone()).await;
        }
        error
    }

    /// Why a commit cannot succeed, if it cannot.
    pub fn refusal(&self) -> Option<Error> {
        match &self.state {
            State::Running(_) => None,
            State::Doomed(_, cause) | State::RolledBack(cause) => Some(aborted_by(cause)),
        }
    }

    /// Whether it has already let go of its connection and its locks.
    pub fn is_rolled_back(&self) -> bool {
        matches!(self.state, State::RolledBack(_))
    }

    /// Waits for a deadline, an admin or the shutdown to end this transaction while its client is silent.
    /// It changes nothing, so it can be raced with the client; pass its error to [`Self::roll_back`].
    pub async fn interruption(&self) -> Error {
        match self.state {
            State::RolledBack(_) => std::future::pending().await,
            _ => self.watchdog.idle_alarm().await,
        }
    }

    /// A renewed token moves the time at which the caller's rights end.
    pub fn renew(&mut self, caller: &Caller) {
        self.watchdog.credentials_expire = caller.identity.expires_at;
    }

    /// Rolls back now, because of an error. The client can still abort or try to commit, to hear of it.
    pub async fn roll_back(&mut self, cause: Error) {
        let outcome = outcome_of(&cause);
        let code = cause.code;
        if let State::Running(live) | State::Doomed(live, _) =
            std::mem::replace(&mut self.state, State::RolledBack(cause))
        {
            live.roll_back(outcome, code.as_str()).await;
        }
    }

    /// Takes the result of guarded work: an alarm ends the transaction, and a failure dooms it.
    async fn settle<T>(&mut self, result: Result<Result<T, Error>, Error>) -> Result<T, Error> {
        match self.or_roll_back(result).await? {
            Ok(value) => Ok(value),
            Err(error) => Err(self.doom(error).await),
        }
    }

    /// For failures that no savepoint can undo.
    async fn or_roll_back<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &result {
            self.roll_back(error.clone()).await;
        }
        result
    }
}

impl State {
    fn running(&mut self) -> Result<&mut Live, Error> {
        match self {
            Self::Running(live) => Ok(live),
            Self::Doomed(_, cause) | Self::RolledBack(cause) => Err(aborted_by(cause)),
        }
    }

    fn change(&mut self, change: impl FnOnce(Self) -> Self) {
        let placeholder = Self::RolledBack(Error::new(Code::Unexpected, String::new()));
        *self = change(std::mem::replace(self, placeholder));
    }
}

impl Live {
    async fn run(&mut self, operation: &Operation) -> Result<String, Error> {
        let kind = operation.kind();
        if kind == OperationKind::Subscription {
            return Err(Error::new(Code::NotSupported, "a subscription cannot run inside a transaction"));
        }
        if operation.needs() == Needs::Nothing {
            // Postgres must hear from us as often as we hear from the client, or its backstop fires.
            self.connection.ping().await?;
        }
        let (started, span) = (Instant::now(), self.record.operation(kind, operation.name()));
        let output = operation.run(&mut self.connection).instrument(span.clone()).await;
        metrics::observe_operation(kind, started.elapsed());
        let output = output.inspect_err(|error| telemetry::mark_failed(&span, error))?;
        if kind == OperationKind::Mutation {
            self.written = self.written.take().zip(output.written).map(|(mut all, more)| {
                all.extend(more);
                all.sort();
                all.dedup();
                all
            });
        }
        Ok(output.data)
    }

    async fn savepoint(&mut self, command: SavepointCommand, name: &str) -> Result<(), Error> {
        let newest_of_that_name = || {
            let position = self.savepoints.iter().rposition(|savepoint| savepoint == name);
            position.ok_or_else(|| {
                Error::new(Code::NotFound, format!("there is no savepoint named \"{name:.256}\""))
            })
        };
        match command {
            SavepointCommand::Set
                if name.len() > MAX_SAVEPOINT_NAME_BYTES || self.savepoints.len() >= MAX_SAVEPOINTS =>
            {
                let limits =
                    format!("{MAX_SAVEPOINTS} savepoints, named in up to {MAX_SAVEPOINT_NAME_BYTES} bytes");
                return Err(Error::new(Code::LimitExceeded, format!("a transaction can hold {limits}")));
            }
            SavepointCommand::Set => {
                self.connection.script(format!("SAVEPOINT s{}", self.savepoints.len())).await?;
                self.savepoints.push(name.to_owned());
            }
            SavepointCommand::RollBackTo => {
                let position = newest_of_that_name()?;
                self.connection.script(format!("ROLLBACK TO SAVEPOINT s{position}")).await?;
                self.savepoints.truncate(position + 1);
            }
            SavepointCommand::Release => {
                let position = newest_of_that_name()?;
                self.connection.script(format!("RELEASE SAVEPOINT s{position}")).await?;
                self.savepoints.truncate(position);
            }
        }
        Ok(())
    }

    /// The transaction's connection with the rights of the login role, for the sidecar's own tables.
    fn as_login_role(&mut self) -> AsLoginRole<'_> {
        AsLoginRole { connection: &mut self.connection, role: self.caller.database_role() }
    }

    async fn roll_back(mut self, outcome: Outcome, reason: &'static str) {
        self.record.decide(outcome, reason);
        self.connection.rollback().instrument(self.record.step(Step::Rollback)).await;
    }
}

struct AsLoginRole<'a> {
    connection: &'a mut Connection,
    role: Option<&'a str>,
}

impl Database for AsLoginRole<'_> {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        if self.role.is_none() {
            return self.connection.fetch(statement).await;
        }
        self.connection.set_role(None).await?;
        let text = self.connection.fetch(statement).await?;
        self.connection.set_role(self.role).await?;
        Ok(text)
    }
}

fn aborted_by(cause: &Error) -> Error {
    let message =
        format!("the transaction has failed, and nothing in it can be committed: {:.1000}", cause.message);
    Error { retryable: cause.retryable, ..Error::new(Code::TransactionAborted, message) }
}

fn outcome_of(cause: &Error) -> Outcome {
    match cause.code {
        Code::TransactionTimeout | Code::ShuttingDown | Code::InvalidJwt => Outcome::Timeout,
        Code::TransactionAborted => Outcome::Aborted,
        _ => Outcome::Failed,
    }
}
