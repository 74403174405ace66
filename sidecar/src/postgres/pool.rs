//! Shares connections out so that no kind of work can starve another.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{Pool, PoolError, QueueMode, Timeouts};
use graphql_tx_config::{self as config, Settings};
use graphql_tx_engine::{Code, Database, Error, Statement};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::backend::{Connector, Facts};
use super::errors::unavailable;
use super::{Begin, Connection, Target};
use crate::telemetry::metrics;

const IDLE_LIFETIME: Duration = Duration::from_secs(600);
const TERMINATION_CHECKS: usize = 25;
/// A short `acquireTimeout` should not fail a slow TLS handshake.
const LEAST_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// A transaction that stays open while its client thinks. These never get every connection.
    Held,
    /// Work that ends by itself.
    Plain,
    /// Cancels, two-phase decisions and the sidecar's own short statements.
    Control,
}

pub struct Postgres {
    target: Arc<ArcSwap<Target>>,
    clients: Pool<Connector>,
    control: Pool<Connector>,
    held: Arc<Semaphore>,
    sizes: config::Pool,
    pub(super) deadlines: config::Transactions,
}

pub struct PoolUse {
    pub idle: usize,
    pub used: usize,
    pub max: usize,
}

impl Postgres {
    /// Opens no connection yet.
    pub fn new(target: Target, settings: &Settings) -> Result<Arc<Self>, Error> {
        let target = Arc::new(ArcSwap::from_pointee(target));
        let pool = |size: u32| {
            let connector = Connector {
                target: target.clone(),
                deadlines: settings.transactions.clone(),
                connect_timeout: settings.pool.acquire_timeout.get().max(LEAST_CONNECT_TIMEOUT),
                options_refused: false.into(),
            };
            // Last in, first out: few connections stay warm, and the rest grow idle and close.
            let builder = Pool::builder(connector).max_size(size as usize).queue_mode(QueueMode::Lifo);
            builder.runtime(deadpool::Runtime::Tokio1).build().map_err(unavailable)
        };
        Ok(Arc::new(Self {
            clients: pool(settings.pool.max_for_clients())?,
            control: pool(config::Pool::CONTROL_CONNECTIONS)?,
            held: Arc::new(Semaphore::new(settings.pool.max_held() as usize)),
            sizes: settings.pool.clone(),
            deadlines: settings.transactions.clone(),
            target,
        }))
    }

    /// The pool for changed settings: this one if it still fits. Open transactions finish where they are.
    pub fn reconfigured(self: &Arc<Self>, target: Target, settings: &Settings) -> Result<Arc<Self>, Error> {
        let fits = self.sizes == settings.pool && self.deadlines == settings.transactions;
        if fits && self.target.load().same_apart_from_password(&target) {
            self.target.store(Arc::new(target));
            return Ok(self.clone());
        }
        self.close_idle(Duration::ZERO);
        Self::new(target, settings)
    }

    /// A connection that is not yet known to be alive, for [`Self::begin_on`].
    pub async fn acquire(self: &Arc<Self>, lane: Lane) -> Result<Connection, Error> {
        let (started, patience) = (Instant::now(), self.sizes.acquire_timeout.get());
        let exhausted = |what: String| {
            metrics::observe_pool_wait(patience);
            Error::new(
                Code::PoolExhausted,
                format!("{what} stayed in use for {}", self.sizes.acquire_timeout),
            )
        };
        let permit = match lane {
            Lane::Held => match tokio::time::timeout(patience, self.held.clone().acquire_owned()).await {
                Ok(Ok(permit)) => Some(permit),
                _ => {
                    return Err(exhausted(format!(
                        "all {} connections for transactions",
                        self.sizes.max_held()
                    )));
                }
            },
            Lane::Plain | Lane::Control => None,
        };
        let pool = if lane == Lane::Control { &self.control } else { &self.clients };
        let wait = Some(patience.saturating_sub(started.elapsed()));
        let backend =
            pool.timeout_get(&Timeouts { wait, ..Timeouts::new() }).await.map_err(|error| match error {
                PoolError::Backend(error) => error,
                _ => exhausted(format!("all {} connections", pool.status().max_size)),
            })?;
        if lane != Lane::Control {
            metrics::observe_pool_wait(started.elapsed());
        }
        Ok(Connection::new(backend, self.clone(), permit))
    }

    /// A connection that has just answered, for the sidecar's own work.
    pub async fn connection(self: &Arc<Self>, lane: Lane) -> Result<Connection, Error> {
        loop {
            let mut connection = self.acquire(lane).await?;
            match connection.ping().await {
                Err(_) if connection.died_in_pool() => {}
                answer => return answer.map(|()| connection),
            }
        }
    }

    pub async fn control(self: &Arc<Self>) -> Result<Connection, Error> {
        self.connection(Lane::Control).await
    }

    /// A connection inside a new transaction.
    pub async fn begin(self: &Arc<Self>, lane: Lane, begin: &Begin<'_>) -> Result<Connection, Error> {
        self.begin_on(self.acquire(lane).await?, lane, begin).await
    }

    /// Like [`Self::begin`], for a caller that has timed the wait for the first connection itself.
    pub async fn begin_on(
        self: &Arc<Self>,
        mut connection: Connection,
        lane: Lane,
        begin: &Begin<'_>,
    ) -> Result<Connection, Error> {
        loop {
            match connection.begin(begin).await {
                Err(_) if connection.died_in_pool() => drop(connection),
                answer => return answer.map(|()| connection),
            }
            connection = self.acquire(lane).await?;
        }
    }

    pub fn usage(&self) -> PoolUse {
        let status = self.clients.status();
        PoolUse {
            idle: status.available,
            used: status.size.saturating_sub(status.available),
            max: status.max_size,
        }
    }

    pub fn close_unused(&self) {
        self.close_idle(IDLE_LIFETIME);
    }

    /// When one connection turns out dead or read-only, its siblings are likely to be so too.
    pub(super) fn close_idle(&self, for_at_least: Duration) {
        for pool in [&self.clients, &self.control] {
            pool.retain(|_, metrics| metrics.last_used() < for_at_least);
        }
    }

    pub(super) fn connect_timeout(&self) -> Duration {
        self.clients.manager().connect_timeout
    }

    /// Ends a session whose socket we have closed, for servers that would not notice before the statement ends.
    pub(super) async fn terminate(self: Arc<Self>, session: Facts) {
        let statement = Statement::new(
            "select pg_terminate_backend(pid)::text from pg_stat_get_activity($1::int)
             where extract(epoch from backend_start)::text = $2",
        );
        let statement = statement.bind(session.pid).bind_optional(session.started);
        let until_gone = async {
            let mut connection = self.control().await?;
            for _ in 0..TERMINATION_CHECKS {
                if connection.fetch(&statement).await?.is_none() {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            Ok::<_, Error>(())
        };
        if let Err(error) = until_gone.await {
            tracing::debug!(%error, "could not end an abandoned session; Postgres's own timeouts will");
        }
    }
}

/// For reads that need no BEGIN: each statement borrows a connection for itself alone.
pub struct Autocommit<'a>(pub &'a Arc<Postgres>);

impl Database for Autocommit<'_> {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        loop {
            let mut connection = self.0.acquire(Lane::Plain).await?;
            match connection.fetch(statement).await {
                Err(_) if connection.died_in_pool() => {}
                answer => return answer,
            }
        }
    }
}
