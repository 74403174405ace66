//! The commands that end a transaction, and what each answer proves.

use std::time::Duration;

use futures_util::TryStreamExt;
use graphql_tx_engine::{Code, Error, Verdict, quote_literal};
use sqlx::{AssertSqlSafe, Executor};

use super::{Connection, Wire};
use crate::postgres::errors::{database_error, ends_session, lost};

const TERMINATION_PATIENCE: Duration = Duration::from_millis(500);

impl Connection {
    /// Fails with `outcome-unknown` if Postgres may have committed, and with another code only if it has not.
    pub async fn commit(&mut self) -> Result<(), Error> {
        self.end("COMMIT".to_owned()).await
    }

    /// Commits if `result` is a success, and else rolls back. It is for work that is safe to do again, whose
    /// caller has no use for `outcome-unknown`.
    pub async fn end_repeatable<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        if result.is_err() {
            self.rollback().await;
            return result;
        }
        match self.commit().await {
            Err(Error { code: Code::OutcomeUnknown, .. }) => Err(lost()),
            committed => committed.and(result),
        }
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

    /// In a failed transaction Postgres answers COMMIT with success and rolls back, so a SET that changes
    /// nothing goes first, and fails there. Counting the commands that completed shows how far Postgres came.
    /// `top.sql` knows an ending by its being the second command of this script.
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

    /// An ending can wait long for a standby or a deferred trigger.
    fn ending_patience(&self) -> Duration {
        self.statement_patience() + self.postgres.deadlines.lock_timeout.get()
    }
}
