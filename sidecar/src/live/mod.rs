//! Live queries and streams, found by polling: a trigger that notifies would break PREPARE TRANSACTION.
//!
//! Subscriptions with the same SQL form a group, which has one task. Within it, those with the same values
//! form a cohort. One statement runs the query for a batch of cohorts and returns only the results that
//! changed. Each goes into a mailbox that holds one, so a slow reader costs nothing more.

mod clues;
mod cohorts;
mod group;
mod mailbox;
mod refresh;
mod subscription;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use clues::Clues;
use graphql_tx_engine::TableId;
use group::{Group, Key};
use parking_lot::Mutex;
pub use subscription::{Subscriber, Subscription};
use tokio::sync::broadcast::error::TryRecvError;
use tokio::sync::{Semaphore, broadcast};

use crate::endpoint::Endpoint;

/// Commits that follow each other more closely than this cause one refresh.
const GATHERING: Duration = Duration::from_millis(5);
/// How soon a new schema is noticed, however long the poll interval is.
const RELOAD_TICK: Duration = Duration::from_millis(250);
/// Subscriptions use one connection in this many.
const POOL_SHARE: u32 = 5;

/// What a transaction that went through this process has changed.
#[derive(Clone, Default)]
pub struct Commit {
    /// `None` if they are not known.
    pub tables: Option<Vec<TableId>>,
    pub clues: Clues,
}

#[derive(Default)]
pub struct Subscriptions {
    groups: Mutex<HashMap<Key, Arc<Group>>>,
    running: AtomicUsize,
    /// The groups' share of the pool, with its size.
    turns: Mutex<Option<(usize, Arc<Semaphore>)>>,
}

impl Subscriptions {
    pub fn running(&self) -> usize {
        self.running.load(Ordering::Relaxed)
    }

    fn turns(&self, pool_size: u32) -> Arc<Semaphore> {
        let size = (pool_size / POOL_SHARE).max(1) as usize;
        let mut turns = self.turns.lock();
        turns.take_if(|(known, _)| *known != size);
        turns.get_or_insert_with(|| (size, Arc::new(Semaphore::new(size)))).1.clone()
    }

    /// Wakes the groups that this commit, or one that is waiting behind it, may concern.
    fn announce(&self, first: Commit, others: &mut broadcast::Receiver<Commit>) {
        let mut written: Option<HashSet<_>> = first.tables.map(HashSet::from_iter);
        let mut clues = first.clues;
        for _ in 0..others.len() {
            let commit = match others.try_recv() {
                Ok(commit) => commit,
                Err(TryRecvError::Lagged(_)) => Commit::default(),
                Err(_) => break,
            };
            clues.add(&commit.clues);
            match (&mut written, commit.tables) {
                (Some(written), Some(more)) => written.extend(more),
                _ => written = None,
            }
        }
        for group in self.groups.lock().values().filter(|group| group.may_read(written.as_ref())) {
            group.wake(&clues);
        }
    }
}

/// Tells the groups of commits and of reloads.
pub async fn run(endpoint: Arc<Endpoint>) {
    let mut commits = endpoint.commits.subscribe();
    loop {
        if let Ok(commit) = tokio::time::timeout(RELOAD_TICK, commits.recv()).await {
            // A listener that fell behind does not know what changed.
            endpoint.subscriptions.announce(commit.unwrap_or_default(), &mut commits);
            tokio::time::sleep(GATHERING).await;
        }
        let served = endpoint.served.load();
        for group in endpoint.subscriptions.groups.lock().values().filter(|group| !group.is_current(&served))
        {
            group.wake(&Clues::default());
        }
    }
}
