//! Shares connections out so that no kind of work can starve another.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{Pool, PoolError, QueueMode, Timeouts};
use graphql_tx_config::{self as config, Settings};
use graphql_tx_engine::{Code, Error};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use super::connector::Connector;
use super::errors::unavailable;
use super::login::Login;
use super::session::SessionSettings;
use super::{Begin, Connection, Target};
use crate::telemetry::metrics;

const IDLE_LIFETIME: Duration = Duration::from_secs(600);
/// A short `acquireTimeout` should not fail a slow TLS handshake.
const LEAST_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a read waits for a writer to finish, before it borrows a control connection.
const WAIT_BEFORE_BORROWING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// A transaction that stays open while its client thinks. These never get every connection.
    Held,
    /// One request that may wait for a row lock or a standby. These and the held ones leave room for reads.
    Write,
    /// One request that waits for neither.
    Read,
    /// Cancels, two-phase decisions and the sidecar's own short statements.
    Control,
}

pub struct Postgres {
    login: Arc<ArcSwap<Login>>,
    clients: Pool<Connector>,
    control: Pool<Connector>,
    held: Arc<Semaphore>,
    writing: Arc<Semaphore>,
    /// A small pool has no connection to keep for reads, so one read at a time may use a control connection.
    borrowing: Arc<Semaphore>,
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
            writing: permits(sizes.max_writing()),
            borrowing: permits(1),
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
        let connection = match lane {
            Lane::Held => {
                let held =
                    self.permit(&self.held, deadline, self.sizes.max_held(), "for transactions").await?;
                let writing =
                    self.permit(&self.writing, deadline, self.sizes.max_writing(), "for writes").await?;
                self.take(&self.clients, deadline, [Some(held), Some(writing)]).await
            }
            Lane::Write => {
                let writing =
                    self.permit(&self.writing, deadline, self.sizes.max_writing(), "for writes").await?;
                self.take(&self.clients, deadline, [Some(writing), None]).await
            }
            Lane::Read => self.take_for_read(deadline).await,
            Lane::Control => return self.take(&self.control, deadline, [None, None]).await,
        };
        metrics::observe_pool_wait(started.elapsed());
        connection
    }

    async fn take_for_read(self: &Arc<Self>, deadline: Instant) -> Result<Connection, Error> {
        let writers_have_all = || {
            self.sizes.max_writing() == self.sizes.max_for_clients() && self.writing.available_permits() == 0
        };
        while writers_have_all() && Instant::now() + WAIT_BEFORE_BORROWING < deadline {
            match self.take(&self.clients, Instant::now() + WAIT_BEFORE_BORROWING, [None, None]).await {
                Err(Error { code: Code::PoolExhausted, .. }) => {}
                connection => return connection,
            }
            if writers_have_all() {
                let borrowing =
                    self.permit(&self.borrowing, deadline, self.sizes.max_for_clients(), "for clients");
                return self.take(&self.control, deadline, [Some(borrowing.await?), None]).await;
            }
        }
        self.take(&self.clients, deadline, [None, None]).await
    }

    async fn permit(
        &self,
        permits: &Arc<Semaphore>,
        deadline: Instant,
        count: u32,
        purpose: &str,
    ) -> Result<OwnedSemaphorePermit, Error> {
        timeout_at(deadline, permits.clone().acquire_owned()).await.ok().and_then(Result::ok).ok_or_else(
            || {
                metrics::observe_pool_wait(self.sizes.acquire_timeout.get());
                self.exhausted(&format!("{count} connections {purpose}"))
            },
        )
    }

    async fn take(
        self: &Arc<Self>,
        pool: &Pool<Connector>,
        deadline: Instant,
        permits: [Option<OwnedSemaphorePermit>; 2],
    ) -> Result<Connection, Error> {
        let wait = Some(deadline.saturating_duration_since(Instant::now()));
        match pool.timeout_get(&Timeouts { wait, ..Timeouts::new() }).await {
            Ok(session) => Ok(Connection::new(session, self.clone(), permits)),
            Err(PoolError::Backend(error)) => Err(error),
            Err(_) => Err(self.exhausted(&format!("{} connections", pool.status().max_size))),
        }
    }

    fn exhausted(&self, what: &str) -> Error {
        Error::new(
            Code::PoolExhausted,
            format!("all {what} stayed in use for {}", self.sizes.acquire_timeout),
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
