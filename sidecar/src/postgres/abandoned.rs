//! Sees to the end of work that nobody waits for any more. A statement is stopped, and an ending is waited out.

use std::sync::Arc;
use std::time::Duration;

use graphql_tx_engine::Statement;
use sqlx::Connection as _;
use tokio::time::{Instant, sleep};

use super::session::{Backend, Session};
use super::{Begin, Lane, Postgres};

const TERMINATION_CHECKS: usize = 25;
const ENDING_CHECK_INTERVAL: Duration = Duration::from_secs(1);

impl Postgres {
    /// Ends a backend whose socket we have closed, for servers that would not notice before the statement ends.
    pub(super) async fn terminate(self: Arc<Self>, backend: Backend) {
        let statement = Statement::new(
            "select pg_terminate_backend(pid)::text from pg_stat_get_activity($1::int)
             where extract(epoch from backend_start)::text = $2",
        );
        let statement = statement.bind(backend.pid).bind_optional(backend.started);
        for _ in 0..TERMINATION_CHECKS {
            match self.fetch_in_transaction(Lane::Control, &Begin::as_login_role(), &statement).await {
                Ok(Some(_)) => sleep(Duration::from_millis(2)).await,
                Ok(None) => return,
                Err(error) => {
                    return tracing::debug!(%error, "could not end an abandoned session; Postgres's timeouts will");
                }
            }
        }
    }

    /// Returns when the session's ending is over. Until then its place in the pool stays taken, or commits that
    /// wait for an absent standby would open connections without bound.
    pub(super) async fn outlast_ending(self: &Arc<Self>, session: &mut Session) {
        let statement = Statement::new(
            "select 'running' from pg_stat_activity where state = 'active' and strpos(query, $1) > 0 limit 1",
        );
        let statement = statement.bind(session.token);
        // The answer never comes if the link has died in silence, so Postgres is asked too.
        let until_not_running = async {
            let mut last_seen = Instant::now();
            // Either kind of connection may be used up by other endings.
            for lane in [Lane::Control, Lane::Read].into_iter().cycle() {
                sleep(ENDING_CHECK_INTERVAL).await;
                match self.fetch_in_transaction(lane, &Begin::as_login_role(), &statement).await {
                    Ok(Some(_)) => last_seen = Instant::now(),
                    Err(_) if last_seen.elapsed() < self.deadlines().max_duration.get() => {}
                    Ok(None) | Err(_) => return,
                }
            }
        };
        tokio::select! {
            _ = session.wire.ping() => {}
            () = until_not_running => {}
        }
    }
}
