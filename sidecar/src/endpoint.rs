//! The state that all requests share.

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::http::HeaderMap;
use graphql_tx_config::{Settings, SidecarStatus};
use graphql_tx_engine::{Api, Code, Document, Error, Request, Session};
use tokio::sync::{Notify, broadcast};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::identity::{Authenticator, Identity};
use crate::inputs::Secrets;
use crate::live::{Commit, Subscriptions};
use crate::postgres::Postgres;
use crate::store::Store;
use crate::store::outbox::Backlog;
use crate::telemetry::TraceContext;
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
    health: Mutex<Health>,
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

/// An identified caller, with the state of the endpoint that its request runs against.
#[derive(Clone)]
pub struct Caller {
    pub endpoint: Arc<Endpoint>,
    pub served: Arc<Served>,
    pub identity: Identity,
    pub trace: TraceContext,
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

    pub async fn identify(self: &Arc<Self>, headers: &HeaderMap) -> Result<Caller, Error> {
        let mut served = self.served.load_full();
        if served.api.is_err() {
            // A request that comes just after start-up waits for the schema instead of failing.
            _ = tokio::time::timeout(served.settings.pool.acquire_timeout.get(), self.started.cancelled())
                .await;
            served = self.served.load_full();
        }
        let identity = served.authenticator.identify(headers).await?;
        Ok(Caller { endpoint: self.clone(), served, identity, trace: TraceContext::from_headers(headers) })
    }

    pub fn refuse_if_draining(&self) -> Result<(), Error> {
        if self.draining.is_cancelled() {
            return Err(Error::new(Code::ShuttingDown, "the sidecar is shutting down and takes no new work"));
        }
        Ok(())
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Caller {
    pub fn session(&self) -> &Session {
        &self.identity.session
    }

    pub fn settings(&self) -> &Settings {
        &self.served.settings
    }

    pub fn api(&self) -> Result<&Api, Error> {
        self.served.api.as_deref().map_err(Error::clone)
    }

    pub fn plan(&self, request: &Request) -> Result<Document, Error> {
        Document::plan(self.api()?, request, self.session(), &self.settings().limits)
    }

    /// The Postgres role that this caller's role is mapped to.
    pub fn database_role(&self) -> Option<&str> {
        self.settings().auth.database_roles.get(&self.session().role).map(String::as_str)
    }

    /// Stands for the role and the session variables, so it stays the same when a token is renewed.
    pub fn fingerprint(&self) -> String {
        crate::store::digest(&[&self.session().role, &self.session().variables_json()])
    }
}
