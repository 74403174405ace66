//! Once the clients have gone, the sidecars must let go of everything while they still run.

use std::time::Duration;

use graphql_tx_testkit::run;

use super::{Cluster, SIDECAR_SESSIONS};
use crate::clock::comes_true;

const GAUGES: [&str; 5] = [
    "graphql_tx_transactions_open",
    "graphql_tx_sockets",
    "graphql_tx_subscriptions",
    "graphql_tx_pool_connections{state=\"used\"}",
    "graphql_tx_outbox_events{state=\"pending\"}",
];

impl Cluster {
    /// After this, no transaction of a client can still commit.
    pub async fn wait_until_quiet(&self) {
        self.roll_back_orphans(Duration::ZERO).await;
        let held = format!(
            r"select 'the prepared transaction ' || gid from pg_prepared_xacts union all
              select format('session %s of %s, %s with %s locks after: %s', pid, application_name, state,
                  (select count(*) from pg_locks where pid = pg_stat_activity.pid),
                  left(regexp_replace(query, '\s+', ' ', 'g'), 200))
              {SIDECAR_SESSIONS} and (state <> 'idle' or pid in (select pid from pg_locks))"
        );
        let mut session = self.session().await;
        self.expect_none(async || session.text(&held).await).await;
    }

    /// For when the subscribers have gone too.
    pub async fn shut_down(&self) {
        self.expect_none(async || self.gauges_above_zero().await).await;
        let (binary, url) = (self.binary.to_string_lossy(), self.url());
        let dead = run(&binary, &["outbox", "list", "--json", "--database-url", &url], &[], b"").await;
        if dead.stdout.trim() != "[]" {
            self.evidence.complain(format!("dead letters: {:.2000}{}", dead.stdout, dead.stderr));
        }
        for replica in &self.replicas {
            replica.stop(&mut *replica.sidecar.lock().await, "TERM", &self.evidence).await;
            drop(replica.pooler.take());
        }
        let connected = format!("select 'a connection that is ' || state {SIDECAR_SESSIONS}");
        let mut session = self.session().await;
        self.expect_none(async || session.text(&connected).await).await;
        self.keep_postgres_log();
    }

    async fn gauges_above_zero(&self) -> String {
        let mut lines = String::new();
        for replica in &self.replicas {
            let mut sidecar = replica.sidecar.lock().await;
            if !sidecar.is_running() {
                continue;
            }
            for gauge in GAUGES {
                if let value = sidecar.metric(gauge).await
                    && value != Some(0.0)
                {
                    lines += &format!("{gauge} of {:?} is {value:?}\n", replica.route);
                }
            }
        }
        lines
    }

    /// Complains of the lines that `look` still gives when its time is up.
    async fn expect_none(&self, mut look: impl AsyncFnMut() -> String) {
        let mut found = String::new();
        comes_true(async || {
            found = look().await;
            found.is_empty()
        })
        .await;
        found.lines().for_each(|line| self.evidence.complain(format!("left behind: {line}")));
    }
}
