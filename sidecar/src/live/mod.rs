//! Live queries and streams, found by polling: a trigger that notifies would break PREPARE TRANSACTION.
//!
//! Subscriptions with the same SQL form a group, which has one task. Within it, those with the same values
//! form a cohort. One statement runs the query for a batch of cohorts and returns only the results that
//! changed. A subscription's mailbox holds only its newest result, so a slow reader costs no memory.

mod cohorts;
mod group;
mod mailbox;
mod refresh;
mod subscription;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use group::{Group, Key};
use parking_lot::Mutex;
pub use subscription::{Subscriber, Subscription};
use tokio::sync::Semaphore;

use crate::background::Supervisor;
use crate::commits::{Commit, CommitListener, Keywords};
use crate::generation::CurrentGeneration;

/// Commits that follow each other more closely than this cause one refresh.
const DEBOUNCE: Duration = Duration::from_millis(5);
/// How soon a new schema is noticed, however long the poll interval is.
const RELOAD_TICK: Duration = Duration::from_millis(250);
/// Subscriptions use one connection in this many.
const POOL_SHARE: u32 = 5;

pub struct Subscriptions {
    generation: CurrentGeneration,
    supervisor: Supervisor,
    groups: Mutex<HashMap<Key, Arc<Group>>>,
    running: AtomicUsize,
    /// Limits how many groups refresh at once. It is kept with its size, which a reload can change.
    permits: Mutex<Option<(usize, Arc<Semaphore>)>>,
}

impl Subscriptions {
    pub fn new(generation: CurrentGeneration, supervisor: Supervisor) -> Arc<Self> {
        Arc::new(Self {
            generation,
            supervisor,
            groups: Mutex::default(),
            running: 0.into(),
            permits: Mutex::default(),
        })
    }

    pub fn running(&self) -> usize {
        self.running.load(Ordering::Relaxed)
    }

    /// Wakes the groups after commits and after reloads.
    pub async fn run(self: Arc<Self>, mut commits: CommitListener) {
        loop {
            if let Ok(commit) = tokio::time::timeout(RELOAD_TICK, commits.next()).await {
                self.wake_readers_of(std::iter::once(commit).chain(commits.drain()));
                tokio::time::sleep(DEBOUNCE).await;
            }
            let generation = self.generation.load();
            for group in self.groups.lock().values().filter(|group| !group.is_current(&generation)) {
                group.wake(&Keywords::default());
            }
        }
    }

    fn permits(&self, pool_size: u32) -> Arc<Semaphore> {
        let size = (pool_size / POOL_SHARE).max(1) as usize;
        let mut permits = self.permits.lock();
        permits.take_if(|(known, _)| *known != size);
        permits.get_or_insert_with(|| (size, Arc::new(Semaphore::new(size)))).1.clone()
    }

    fn wake_readers_of(&self, commits: impl Iterator<Item = Commit>) {
        let (mut written, mut keywords) = (Some(HashSet::new()), Keywords::default());
        for commit in commits {
            keywords.add(&commit.keywords);
            match (&mut written, commit.tables) {
                (Some(written), Some(more)) => written.extend(more),
                _ => written = None,
            }
        }
        for group in self.groups.lock().values().filter(|group| group.may_read(written.as_ref())) {
            group.wake(&keywords);
        }
    }
}
