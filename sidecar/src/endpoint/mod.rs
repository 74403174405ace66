//! Puts the parts of a running sidecar together, and keeps them current in the background.

pub mod reload;
pub mod upkeep;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::http::HeaderMap;
use graphql_tx_config::SidecarStatus;
use graphql_tx_engine::Error;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::caller::Caller;
use crate::generation::{CurrentGeneration, Generation};
use crate::live::Subscriptions;
use crate::shutdown::Shutdown;
use crate::store::Store;
use crate::telemetry::TraceContext;
use crate::transaction::TransactionManager;

pub struct Endpoint {
    /// Where other replicas reach this one.
    pub advertised: Option<SocketAddr>,
    pub generation: CurrentGeneration,
    /// Cancelled once the first attempt to load the schema has ended, either way.
    pub started: CancellationToken,
    pub shutdown: Shutdown,
    pub store: Arc<Store>,
    pub transactions: Arc<TransactionManager>,
    pub subscriptions: Arc<Subscriptions>,
    /// How many WebSockets are open.
    pub sockets: AtomicUsize,
    pub health: Mutex<Health>,
}

/// What the background tasks last saw.
#[derive(Clone, Default)]
pub struct Health {
    pub status: SidecarStatus,
    pub in_doubt_oldest_age: Duration,
}

impl Endpoint {
    pub fn new(name: String, advertised: Option<SocketAddr>, generation: Generation) -> Arc<Self> {
        let generation = Arc::new(ArcSwap::from_pointee(generation));
        let (store, shutdown) = (Arc::new(Store::new(name)), Shutdown::default());
        Arc::new(Self {
            advertised,
            started: CancellationToken::new(),
            transactions: TransactionManager::new(store.clone(), shutdown.clone()),
            subscriptions: Subscriptions::new(generation.clone()),
            generation,
            shutdown,
            store,
            sockets: AtomicUsize::new(0),
            health: Mutex::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.store.endpoint
    }

    pub async fn identify(&self, headers: &HeaderMap) -> Result<Caller, Error> {
        let mut generation = self.generation.load_full();
        if generation.api.is_err() {
            // A request that comes just after start-up waits for the schema instead of failing.
            let patience = generation.settings.pool.acquire_timeout.get();
            _ = tokio::time::timeout(patience, self.started.cancelled()).await;
            generation = self.generation.load_full();
        }
        let identity = generation.authenticator.identify(headers).await?;
        Ok(Caller { generation, identity, trace: TraceContext::from_headers(headers) })
    }
}
