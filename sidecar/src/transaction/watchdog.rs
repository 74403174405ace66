//! Ends a transaction at its deadlines, when its token expires, or when an admin or the shutdown interrupts it.

use std::sync::Arc;

use graphql_tx_config::{Duration, Transactions};
use graphql_tx_engine::{Code, Error};
use tokio::time::Instant;

use super::open::Interrupt;

pub(super) struct Watchdog {
    idle_timeout: Duration,
    max_duration: Duration,
    began: Instant,
    last_active: Instant,
    pub credentials_expire: Option<Instant>,
    interrupt: Arc<Interrupt>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Deadline {
    Idle,
    Total,
    Credentials,
}

impl Watchdog {
    pub fn new(
        deadlines: &Transactions,
        credentials_expire: Option<Instant>,
        interrupt: Arc<Interrupt>,
    ) -> Self {
        let now = Instant::now();
        let (idle_timeout, max_duration) = (deadlines.idle_timeout, deadlines.max_duration);
        Self { idle_timeout, max_duration, began: now, last_active: now, credentials_expire, interrupt }
    }

    /// Runs work unless an alarm comes first, in which case the work is dropped.
    pub async fn guard<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Error> {
        self.check()?;
        let result = tokio::select! {
            biased;
            result = work => result,
            alarm = self.alarm(false) => return Err(alarm),
        };
        self.last_active = Instant::now();
        Ok(result)
    }

    /// Checks the deadlines before work starts. A client that sends without pause never lets an alarm fire.
    fn check(&self) -> Result<(), Error> {
        match (self.interrupt.reason(), self.next_deadline(false)) {
            (Some(reason), _) => Err(reason),
            (None, (at, deadline)) if at <= Instant::now() => Err(self.error(deadline)),
            _ => Ok(()),
        }
    }

    pub async fn idle_alarm(&self) -> Error {
        self.alarm(true).await
    }

    async fn alarm(&self, idle: bool) -> Error {
        let (at, deadline) = self.next_deadline(idle);
        tokio::select! {
            () = tokio::time::sleep_until(at) => self.error(deadline),
            reason = self.interrupt.wait() => reason,
        }
    }

    fn next_deadline(&self, idle: bool) -> (Instant, Deadline) {
        let idle = idle.then(|| (self.last_active + self.idle_timeout.get(), Deadline::Idle));
        let credentials = self.credentials_expire.map(|at| (at, Deadline::Credentials));
        idle.into_iter()
            .chain(credentials)
            .fold((self.began + self.max_duration.get(), Deadline::Total), Ord::min)
    }

    fn error(&self, deadline: Deadline) -> Error {
        let (code, cause) = match deadline {
            Deadline::Idle => (Code::TransactionTimeout, format!("it was idle for {}", self.idle_timeout)),
            Deadline::Total => (Code::TransactionTimeout, format!("it was open for {}", self.max_duration)),
            Deadline::Credentials => (Code::InvalidJwt, "the caller's credentials expired".to_owned()),
        };
        Error::new(code, format!("the transaction was rolled back because {cause}"))
    }
}
