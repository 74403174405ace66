//! Makes the pool's sessions, and checks one before it is used again.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use graphql_tx_engine::Error;
use parking_lot::Mutex;
use sqlx::Connection;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use super::errors::{to_error, unavailable};
use super::login::Login;
use super::session::{Session, SessionSettings};

/// A session with a read-only server is kept only this long, so that a new primary is found.
const READ_ONLY_LIFETIME: Duration = Duration::from_secs(1);
/// A session that has been idle for longer is pinged before use: a NAT may have forgotten its link.
const TRUSTED_WHILE_IDLE: Duration = Duration::from_millis(1500);
const PING_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Connector {
    pub login: Arc<ArcSwap<Login>>,
    pub settings: SessionSettings,
    pub connect_timeout: Duration,
    /// When a ping last went unanswered. Sessions that were idle then are closed without a wait for each.
    pub last_silence: Mutex<Option<Instant>>,
}

impl Manager for Connector {
    type Type = Session;
    type Error = Error;

    /// Takes the first server of the wanted kind, or else the first that answers.
    async fn create(&self) -> Result<Session, Error> {
        let login = self.login.load_full();
        let (target, wanted) = (&login.target, login.target.wanted_server);
        if let Some(fault) = target.fault() {
            return Err(unavailable(fault));
        }
        let mut addresses: Vec<_> = target.addresses.iter().collect();
        if target.shuffles_addresses {
            addresses.sort_by_cached_key(|_| Uuid::new_v4());
        }
        let patience = target.connect_timeout.unwrap_or(self.connect_timeout);
        let mut best = Err(unavailable("no server is configured"));
        for address in addresses {
            // Boxed, or the future of every request would have room for a login.
            let session = Box::pin(Session::open(&login, address, &self.settings));
            let attempt = match timeout(patience, session).await {
                Ok(Ok(session)) if session.read_only == wanted.read_only => {
                    best = Ok(session);
                    break;
                }
                Ok(Ok(_)) if wanted.is_required => Err(unavailable("no server fits target_session_attrs")),
                Ok(attempt) => attempt.map_err(|error| unavailable_at_login(&error)),
                Err(_) => Err(unavailable(format_args!("no answer within {patience:?}"))),
            };
            best = best.or(attempt);
        }
        best.inspect(|session| login.defaults.store(Some(session.defaults.clone())))
    }

    /// A session that was in use a moment ago gets no ping. If it is dead, its first use is repeated on another.
    async fn recycle(&self, session: &mut Session, metrics: &Metrics) -> RecycleResult<Error> {
        if session.read_only
            && metrics.age() > READ_ONLY_LIFETIME
            && !self.login.load().target.wanted_server.read_only
        {
            return Err(RecycleError::message("the server is read-only"));
        }
        if session.idle_since.elapsed() <= TRUSTED_WHILE_IDLE {
            return Ok(());
        }
        if self.last_silence.lock().is_none_or(|silence| silence < session.idle_since) {
            match timeout(PING_PATIENCE, session.wire.ping()).await {
                Ok(answer) => return answer.map_err(|error| RecycleError::Backend(to_error(&error))),
                Err(_) => *self.last_silence.lock() = Some(Instant::now()),
            }
        }
        Err(RecycleError::message("the link is silent"))
    }
}

/// Whatever its code, a failure to log in says nothing about the client's request.
fn unavailable_at_login(error: &sqlx::Error) -> Error {
    match error {
        sqlx::Error::Database(refusal) => unavailable(refusal.message()),
        sqlx::Error::Tls(cause) => unavailable(cause),
        other => unavailable(other),
    }
}
