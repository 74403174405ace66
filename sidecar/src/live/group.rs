//! The subscriptions that can share a statement, and the task that refreshes them for as long as there are any.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use graphql_tx_engine::{Api, Error, LiveQuery, LiveStatement, TableId};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};

use super::Clues;
use super::cohorts::Cohorts;
use super::mailbox::{Mailbox, News};
use super::refresh::refresh;
use crate::endpoint::{Endpoint, Served};
use crate::identity::Caller;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A statement that nobody waits for any more may run this long. Ending it costs its connection.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(1);
/// How long reading a new schema may take, once the migration has been noticed.
const RELOAD_PATIENCE: Duration = Duration::from_secs(2);

/// All that subscriptions must have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key {
    /// The address of the `Api`, which the group keeps alive.
    api: usize,
    pub statement: LiveStatement,
    pub database_role: Option<String>,
    /// The JSON for `hasura.user`, if the statement may read it.
    pub session_variables: Option<String>,
}

pub(super) struct Group {
    pub key: Key,
    api: Arc<Api>,
    pub cohorts: Mutex<Cohorts>,
    stirred: Notify,
}

/// Dropping it leaves the group.
pub(super) struct Membership {
    group: Arc<Group>,
    values: Arc<str>,
    number: u64,
    pub mailbox: Arc<Mailbox>,
}

impl Membership {
    /// `query` must have been planned for this caller.
    pub fn join(caller: &Caller, query: LiveQuery) -> Result<Self, Error> {
        let api = caller.served.api.clone()?;
        let LiveQuery { statement, values } = query;
        let key = Key {
            api: Arc::as_ptr(&api).addr(),
            database_role: caller.database_role().map(str::to_owned),
            session_variables: statement.tables().is_none().then(|| caller.session().variables_json()),
            statement,
        };
        let mut groups = caller.endpoint.subscriptions.groups.lock();
        let group = groups.entry(key).or_insert_with_key(|key| {
            let group = Group { key: key.clone(), api, cohorts: Mutex::default(), stirred: Notify::new() };
            let group = Arc::new(group);
            tokio::spawn(group.clone().run(caller.endpoint.clone()));
            group
        });
        let mailbox = Arc::<Mailbox>::default();
        let number = group.cohorts.lock().join(values.clone(), mailbox.clone());
        group.stirred.notify_one();
        Ok(Self { group: group.clone(), values, number, mailbox })
    }

    pub fn statement(&self) -> &LiveStatement {
        &self.group.key.statement
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.group.cohorts.lock().leave(&self.values, self.number);
        self.group.stirred.notify_one();
    }
}

impl Group {
    /// Whether it may read one of these tables. `None` stands for any.
    pub fn may_read(&self, written: Option<&HashSet<TableId>>) -> bool {
        let both = self.key.statement.tables().zip(written);
        both.is_none_or(|(read, written)| read.iter().any(|table| written.contains(table)))
    }

    pub fn wake(&self, clues: &Clues) {
        self.cohorts.lock().start_round(clues);
        self.stirred.notify_one();
    }

    async fn run(self: Arc<Self>, endpoint: Arc<Endpoint>) {
        // Other settings would mean another `Api`, and so another group.
        let settings = endpoint.served.load().settings.clone();
        let interval = settings.subscriptions.poll_interval.get();
        let grace = settings.schema_poll_interval.get() + RELOAD_PATIENCE;
        let turns = endpoint.subscriptions.turns(settings.pool.max_connections);
        let mut next_poll = Instant::now() + interval;
        let mut broken_since = None;
        while !self.end_if_deserted(&endpoint) {
            if Instant::now() >= next_poll {
                next_poll = Instant::now() + interval;
                self.cohorts.lock().start_round(&Clues::default());
            }
            if !self.cohorts.lock().is_due() {
                _ = timeout_at(next_poll, self.stirred.notified()).await;
                continue;
            }
            let refreshing = async {
                let _turn = turns.acquire().await;
                let served = endpoint.served.load_full();
                if self.is_current(&served) { Some(refresh(&self, &served.postgres).await) } else { None }
            };
            let result = tokio::select! {
                result = refreshing => result,
                () = self.stays_deserted() => {
                    // Someone may join before the group has ended.
                    self.wake(&Clues::default());
                    continue;
                }
            };
            match result {
                None => return self.end(&endpoint, &News::Outdated),
                Some(Ok(())) => broken_since = None,
                // After a migration the statement may be wrong until the schema has been read again.
                Some(Err(error))
                    if error.retryable || broken_since.get_or_insert_with(Instant::now).elapsed() < grace =>
                {
                    tracing::debug!(
                        code = error.code.as_str(),
                        "could not refresh subscriptions; trying again"
                    );
                    self.cohorts.lock().report_trouble(&Arc::new(error));
                    sleep(RETRY_PAUSE).await;
                    self.wake(&Clues::default());
                }
                Some(Err(error)) => return self.end(&endpoint, &News::Failure(Arc::new(error))),
            }
        }
    }

    pub fn is_current(&self, served: &Served) -> bool {
        served.api.as_ref().is_ok_and(|api| Arc::ptr_eq(api, &self.api))
    }

    async fn stays_deserted(&self) {
        loop {
            sleep(ORPHAN_PATIENCE).await;
            if self.cohorts.lock().is_empty() {
                return;
            }
        }
    }

    /// Joining takes the same lock, so nobody joins a group whose task has ended.
    fn end_if_deserted(&self, endpoint: &Endpoint) -> bool {
        let mut groups = endpoint.subscriptions.groups.lock();
        let deserted = self.cohorts.lock().is_empty();
        if deserted {
            groups.remove(&self.key);
        }
        deserted
    }

    fn end(&self, endpoint: &Endpoint, news: &News) {
        endpoint.subscriptions.groups.lock().remove(&self.key);
        self.cohorts.lock().dismiss_all(news);
    }
}
