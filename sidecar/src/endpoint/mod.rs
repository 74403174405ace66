//! The state that all requests share, and the background work that keeps it current.

pub mod reload;
pub mod upkeep;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use arc_swap::ArcSwap;
use graphql_tx_config::{Settings, SidecarStatus};
use graphql_tx_engine::{Api, Code, Error};
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::identity::Authenticator;
use crate::inputs::Secrets;
use crate::live::{Commit, Subscriptions};
use crate::postgres::Postgres;
use crate::store::Store;
use crate::store::outbox::Backlog;
use crate::transaction::OpenTransactions;

/// A listener that falls further behind must assume that everything changed.
const COMMIT_BACKLOG: usize = 1024;

pub struct Endpoint {
    pub name: String,
    /// Where other replicas reach this one.
    pub advertised: Option<SocketAddr>,
    pub served: ArcSwap<Served>,
    /// Set once the first attempt to load the schema has ended, either way.
    pub started: CancellationToken,
    /// Set on SIGTERM.
    pub draining: CancellationToken,
    /// What must finish before the process exits.
    pub work: TaskTracker,
    pub open: OpenTransactions,
    pub sockets: AtomicUsize,
    pub store: Store,
    pub commits: broadcast::Sender<Commit>,
    pub subscriptions: Subscriptions,
    /// Wakes the delivery of after hooks.
    pub outbox_filled: Notify,
    pub health: Mutex<Health>,
}

/// One consistent state of all that can change while we run. A transaction keeps the one it began with.
#[derive(Clone)]
pub struct Served {
    pub settings: Arc<Settings>,
    pub secrets: Secrets,
    pub authenticator: Arc<Authenticator>,
    pub postgres: Arc<Postgres>,
    /// Or why there is none yet.
    pub api: Result<Arc<Api>, Error>,
}

/// What the background tasks last saw.
#[derive(Clone, Default)]
pub struct Health {
    pub status: SidecarStatus,
    pub in_doubt_oldest_age: Duration,
    pub outbox: Backlog,
}

impl Endpoint {
    pub fn new(name: String, advertised: Option<SocketAddr>, served: Served) -> Arc<Self> {
        Arc::new(Self {
            name,
            advertised,
            served: ArcSwap::from_pointee(served),
            started: CancellationToken::new(),
            draining: CancellationToken::new(),
            work: TaskTracker::new(),
            open: OpenTransactions::default(),
            sockets: AtomicUsize::new(0),
            store: Store::default(),
            commits: broadcast::Sender::new(COMMIT_BACKLOG),
            subscriptions: Subscriptions::default(),
            outbox_filled: Notify::new(),
            health: Mutex::default(),
        })
    }

    pub fn refuse_if_draining(&self) -> Result<(), Error> {
        if self.draining.is_cancelled() {
            return Err(Error::new(Code::ShuttingDown, "the sidecar is shutting down and takes no new work"));
        }
        Ok(())
    }
}
