//! Shares connections out so that no kind of work can starve another.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{Pool, PoolError, QueueMode, Timeouts};
use graphql_tx_config::{self as config, Settings};
use graphql_tx_engine::{Code, Error};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout_at};

use super::connector::Connector;
use super::errors::unavailable;
use super::login::Login;
use super::session::SessionSettings;
use super::{Begin, Connection, Target};
use crate::telemetry::metrics;

const IDLE_LIFETIME: Duration = Duration::from_secs(600);
/// A short `acquireTimeout` should not fail a slow TLS handshake.
const LEAST_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a read waits for an ordinary connection before it also tries the express one.
const WAIT_BEFORE_EXPRESS: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// A transaction that stays open while its client thinks. These never get every ordinary connection.
    Held,
    /// One request that may have to wait for a lock or a standby. It takes an ordinary connection.
    Blocking,
    /// A read. If the ordinary connections are busy it takes the express one, on which nothing waits for a lock:
    /// the read then fails with `pool-exhausted`, and can be repeated as [`Lane::Blocking`].
    Read,
    /// Cancels, two-phase decisions and the sidecar's own short statements.
    Control,
}

/// A connection's place in the pool's shares, which is given back when it is dropped.
#[derive(Default)]
pub(super) struct Place {
    _permits: [Option<OwnedSemaphorePermit>; 2],
    pub is_express: bool,
    /// A small pool has no connection to spare, so its express connection is a control connection.
    pub is_borrowed: bool,
}

pub struct Postgres {
    login: Arc<ArcSwap<Login>>,
    clients: Pool<Connector>,
    control: Pool<Connector>,
    held: Arc<Semaphore>,
    ordinary: Arc<Semaphore>,
    express: Arc<Semaphore>,
    sizes: config::Pool,
}

pub struct PoolUse {
    pub idle: usize,
    pub used: usize,
    pub max: usize,
}

impl Postgres {
    /// Opens no connection yet.
    pub fn new(target: Target, settings: &Settings) -> Result<Arc<Self>, Error> {
        let (login, sizes) = (Arc::new(ArcSwap::new(Login::new(target))), settings.pool.clone());
        let pool = |size: u32, is_control| {
            let connector = Connector {
                login: login.clone(),
                settings: SessionSettings::new(settings, is_control),
                connect_timeout: sizes.acquire_timeout.get().max(LEAST_CONNECT_TIMEOUT),
                last_silence: Default::default(),
            };
            // Last in, first out: few connections stay warm, and the rest grow idle and close.
            let builder = Pool::builder(connector).max_size(size as usize).queue_mode(QueueMode::Lifo);
            builder.runtime(deadpool::Runtime::Tokio1).build().map_err(unavailable)
        };
        let permits = |count: u32| Arc::new(Semaphore::new(count as usize));
        Ok(Arc::new(Self {
            clients: pool(sizes.max_for_clients(), false)?,
            control: pool(config::Pool::CONTROL_CONNECTIONS, true)?,
            held: permits(sizes.max_held()),
            ordinary: permits(sizes.max_ordinary()),
            express: permits(1),
            sizes,
            login,
        }))
    }

    /// The pool for changed settings: this one if it still fits. Open transactions finish where they are.
    pub fn reconfigured(self: &Arc<Self>, target: Target, settings: &Settings) -> Result<Arc<Self>, Error> {
        let login = self.login.load();
        if let Some(fault) = target.fault().filter(|_| login.target.fault().is_none()) {
            return Err(Error::new(Code::BadRequest, fault));
        }
        let fits =
            self.sizes == settings.pool && *self.session_settings() == SessionSettings::new(settings, false);
        if !fits || !login.target.same_apart_from_password(&target) {
            self.close_idle(Duration::ZERO);
            return Self::new(target, settings);
        }
        if login.target != target {
            self.login.store(Login::new(target));
        }
        Ok(self.clone())
    }

    /// A connection that is not yet known to be alive, for [`Self::begin_on`].
    pub async fn acquire(self: &Arc<Self>, lane: Lane) -> Result<Connection, Error> {
        let started = Instant::now();
        let deadline = started + self.sizes.acquire_timeout.get();
        let place = timeout_at(deadline, self.place(lane)).await.ok().flatten();
        let pool = if lane == Lane::Control || place.as_ref().is_some_and(|it| it.is_borrowed) {
            &self.control
        } else {
            &self.clients
        };
        let wait = Some(deadline.saturating_duration_since(Instant::now()));
        let connection = match place {
            None => Err(self.exhausted(lane)),
            Some(place) => match pool.timeout_get(&Timeouts { wait, ..Timeouts::new() }).await {
                Ok(session) => Ok(Connection::new(session, self.clone(), place)),
                Err(PoolError::Backend(error)) => return Err(error),
                Err(_) => Err(self.exhausted(lane)),
            },
        };
        if lane != Lane::Control {
            metrics::observe_pool_wait(started.elapsed());
        }
        connection
    }

    async fn place(&self, lane: Lane) -> Option<Place> {
        let permit = async |permits: &Arc<Semaphore>| permits.clone().acquire_owned().await.ok();
        let ordinary = async |held| {
            Some(Place { _permits: [held, Some(permit(&self.ordinary).await?)], ..Place::default() })
        };
        let express = async {
            sleep(WAIT_BEFORE_EXPRESS).await;
            let is_borrowed = self.sizes.max_ordinary() == self.sizes.max_for_clients();
            Some(Place {
                _permits: [None, Some(permit(&self.express).await?)],
                is_express: true,
                is_borrowed,
            })
        };
        match lane {
            Lane::Held => ordinary(Some(permit(&self.held).await?)).await,
            Lane::Blocking => ordinary(None).await,
            Lane::Read => tokio::select! {
                biased;
                place = ordinary(None) => place,
                place = express => place,
            },
            Lane::Control => Some(Place::default()),
        }
    }

    fn exhausted(&self, lane: Lane) -> Error {
        let connections = match lane {
            Lane::Held => format!("{} connections for transactions", self.sizes.max_held()),
            Lane::Blocking => format!("{} connections that may wait for a lock", self.sizes.max_ordinary()),
            Lane::Read => format!("{} connections", self.sizes.max_for_clients()),
            Lane::Control => format!("{} reserved connections", config::Pool::CONTROL_CONNECTIONS),
        };
        Error::new(
            Code::PoolExhausted,
            format!("all {connections} stayed in use for {}", self.sizes.acquire_timeout),
        )
    }

    /// A control connection that has just answered.
    pub async fn control(self: &Arc<Self>) -> Result<Connection, Error> {
        loop {
            let mut connection = self.acquire(Lane::Control).await?;
            match connection.ping().await {
                Err(_) if connection.died_in_pool() => {}
                answer => return answer.map(|()| connection),
            }
        }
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

    pub(super) fn login(&self) -> Arc<Login> {
        self.login.load_full()
    }

    pub(super) fn session_settings(&self) -> &SessionSettings {
        &self.clients.manager().settings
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

    pub(super) fn deadlines(&self) -> &config::Transactions {
        &self.session_settings().deadlines
    }
}
