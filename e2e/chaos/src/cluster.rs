//! A primary with a synchronous standby, and sidecars with a breakable link on each side.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use graphql_tx_testkit::{Launch, Link, PATIENCE, Server, Sidecar, SqlSession, eventually, free_port};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::plan;

const SIDECARS: usize = 3;
const POSTGRES: [&str; 5] = [
    "synchronous_commit = on",
    "synchronous_standby_names = '*'",
    "wal_keep_size = 256MB",
    "wal_retrieve_retry_interval = 50ms",
    "deadlock_timeout = 100ms",
];
const SIDECAR_SESSIONS: &str = "from pg_stat_activity where application_name like 'graphql-tx/%'";

pub struct Links {
    pub to_sidecar: Link,
    pub to_postgres: Link,
}

pub struct Cluster {
    pub primary: Arc<Server>,
    pub standby: Arc<Server>,
    pub sidecars: Vec<Sidecar>,
    /// What a sidecar did that it never should.
    pub complaints: Vec<String>,
}

impl Cluster {
    pub async fn start(binary: &Path) -> (Self, Vec<Links>) {
        let primary = Server::start(&POSTGRES);
        let standby = primary.start_standby();
        let mut cluster = Self { primary, standby, sidecars: Vec::new(), complaints: Vec::new() };
        cluster.session().await.execute(&plan::schema()).await;
        // Deadlines are short, so that a fault can outlast them.
        let settings = json!({
            "pool": {"acquireTimeout": "1s"},
            "transactions": {"idleTimeout": "1s", "lockTimeout": "1s", "statementTimeout": "2s", "drainTimeout": "1s"},
            "twoPhaseCommit": {"enabled": true},
        });
        let mut links = Vec::new();
        for _ in 0..SIDECARS {
            let (port, to_postgres) = (free_port(), Link::to(cluster.primary.port).await);
            let launch = Launch::new(binary, &to_postgres.url("postgres"));
            let launch =
                launch.arguments(&["--listen", &format!("127.0.0.1:{port}")]).config(settings.clone());
            cluster
                .sidecars
                .push(launch.variable("GRAPHQL_TX_LOG", "info,graphql_tx::transactions=off").start().await);
            links.push(Links { to_sidecar: Link::to(port).await, to_postgres });
        }
        (cluster, links)
    }

    pub async fn session(&self) -> SqlSession {
        SqlSession::connect(&self.primary.url("postgres")).await
    }

    /// Until then a failover could lose what the primary has already shown to its readers.
    pub async fn wait_for_standby(&self) {
        let mut session = self.session().await;
        let written = session.text("select pg_current_wal_flush_lsn()").await;
        let caught_up = format!(
            "select count(*) from pg_stat_replication where sync_state = 'sync' and flush_lsn >= '{written}'"
        );
        eventually("the standby has caught up", async || session.text(&caught_up).await == "1").await;
    }

    pub async fn end_sessions(&self) {
        self.session().await.execute(&format!("select pg_terminate_backend(pid) {SIDECAR_SESSIONS}")).await;
    }

    /// `signal` is KILL or TERM.
    pub async fn stop_sidecar(&mut self, at: usize, signal: &str) {
        let sidecar = &mut self.sidecars[at];
        if sidecar.is_running() {
            sidecar.signal(signal);
        } else {
            self.complaints.push(format!("sidecar {at} exited by itself"));
        }
        let status = sidecar.exit_status().await;
        if signal == "TERM" && !status.success() {
            self.complaints.push(format!("sidecar {at} answered SIGTERM with {status}"));
        }
        self.complaints
            .extend(sidecar.logs().lines().filter(|line| line.contains("panicked")).map(str::to_owned));
    }

    /// For when the clients have gone. The sidecars must let go of everything while they still run.
    pub async fn shut_down(&mut self) {
        let held = format!(
            "select 'the prepared transaction ' || gid from pg_prepared_xacts
             union all select 'a session that is ' || state {SIDECAR_SESSIONS} and state <> 'idle'
             union all select 'a lock of type ' || locktype from pg_locks
                       where pid is null or pid in (select pid {SIDECAR_SESSIONS})"
        );
        let mut session = self.session().await;
        let mut left = leftovers(async || session.text(&held).await).await;
        for at in 0..SIDECARS {
            if self.sidecars[at].is_running() {
                left.extend(leftovers(async || gauges_above_zero(&self.sidecars[at]).await).await);
            }
            self.stop_sidecar(at, "TERM").await;
        }
        let connected = format!("select 'a connection that is ' || state {SIDECAR_SESSIONS}");
        left.extend(leftovers(async || session.text(&connected).await).await);
        self.complaints.extend(left);
    }
}

/// The lines that `look` still gives when its time is up.
async fn leftovers(mut look: impl AsyncFnMut() -> String) -> Vec<String> {
    let give_up = Instant::now() + PATIENCE / 4;
    loop {
        let found = look().await;
        if found.is_empty() || Instant::now() > give_up {
            return found.lines().map(|line| format!("left behind: {line}")).collect();
        }
        sleep(Duration::from_millis(50)).await;
    }
}

async fn gauges_above_zero(sidecar: &Sidecar) -> String {
    let gauges =
        ["graphql_tx_transactions_open", "graphql_tx_sockets", "graphql_tx_pool_connections{state=\"used\"}"];
    let mut lines = String::new();
    for gauge in gauges {
        if sidecar.metric(gauge).await != Some(0.0) {
            lines += &format!("{gauge} is not 0\n");
        }
    }
    lines
}
