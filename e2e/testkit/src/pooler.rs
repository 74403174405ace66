//! Real connection poolers.

use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{PATIENCE, Server, free_port};

/// Runs a pooler until its own input closes, then sends it the signal `$0` and kills their whole process group.
const GUARDIAN: &str = r#"
    PATH="$PATH:/usr/sbin"
    "$@" &
    pooler=$!
    read -r _
    kill -"$0" "$pooler"
    (sleep 5; kill -KILL 0) &
    wait "$pooler"
    kill -KILL 0"#;

/// PgBouncer or Pgpool-II on loopback. It keeps its files in a server's folder, and runs as that server's user.
pub struct Pooler {
    pub port: u16,
    server: Arc<Server>,
    /// The signal that ends it at once, followed by its command line.
    arguments: Vec<String>,
    guardian: Option<Child>,
}

impl Pooler {
    /// In transaction mode, for any database at `target_port`. `database_words`, such as `application_name=pooler`,
    /// join its connection string, and `settings` are lines of the section `[pgbouncer]`.
    pub fn pgbouncer(
        server: &Arc<Server>,
        target_port: u16,
        database_words: &str,
        settings: &[&str],
    ) -> Self {
        let port = free_port();
        let file = format!("pgbouncer-{port}.ini");
        let lines = [
            "[databases]",
            &format!("* = host=127.0.0.1 port={target_port} user=postgres {database_words}"),
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            &format!("listen_port = {port}"),
            "unix_socket_dir =",
            "auth_type = any",
            "pool_mode = transaction",
        ];
        write(server, &file, &[&lines, settings].concat());
        Self::start(server, port, &["KILL", "pgbouncer", &file])
    }

    /// In raw mode, with no failover and no health checks. `settings` are lines of pgpool.conf.
    ///
    /// It looks like Postgres: it announces the true process id and passes start-up options on. Yet for an INSERT or
    /// DELETE that is prepared outside a transaction it sends a BEGIN of its own, and never a COMMIT.
    pub fn pgpool(server: &Arc<Server>, target_port: u16, settings: &[&str]) -> Self {
        let (port, folder) = (free_port(), server.folder.display());
        let (file, no_admins) = (format!("pgpool-{port}.conf"), format!("pcp-{port}.conf"));
        let lines = [
            "backend_clustering_mode = 'raw'",
            "backend_hostname0 = '127.0.0.1'",
            &format!("backend_port0 = {target_port}"),
            "backend_flag0 = 'DISALLOW_TO_FAILOVER'",
            "failover_on_backend_error = off",
            "health_check_period = 0",
            "sr_check_period = 0",
            "listen_addresses = '127.0.0.1'",
            &format!("port = {port}"),
            "pcp_listen_addresses = ''",
            &format!("pcp_port = {}", free_port()),
            &format!("socket_dir = '{folder}'"),
            &format!("pcp_socket_dir = '{folder}'"),
            &format!("logdir = '{folder}'"),
            &format!("pid_file_name = '{folder}/pgpool-{port}.pid'"),
            "pool_passwd = ''",
        ];
        write(server, &file, &[&lines, settings].concat());
        write(server, &no_admins, &[]);
        // SIGKILL would leave its shared memory allocated until the machine restarts.
        Self::start(server, port, &["QUIT", "pgpool", "-n", "-D", "-f", &file, "-F", &no_admins])
    }

    fn start(server: &Arc<Server>, port: u16, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(ToString::to_string).collect();
        let mut pooler = Self { port, server: server.clone(), arguments, guardian: None };
        pooler.restart();
        pooler
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    /// Ends it at once, with all of its connections.
    pub fn kill(&mut self) {
        if let Some(mut guardian) = self.guardian.take() {
            // Waiting closes its input first.
            _ = guardian.wait();
        }
    }

    /// Kills it if it runs, starts it on the same port, and waits until it listens.
    pub fn restart(&mut self) {
        self.kill();
        let log = self.server.folder.join(format!("pooler-{}.log", self.port));
        let output = std::fs::File::create(&log).expect("the log is writable");
        let mut guardian = self.server.command("/bin/sh");
        guardian.args(["-c", GUARDIAN]).args(&self.arguments).process_group(0);
        let guardian = guardian.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(output).spawn();
        self.guardian = Some(guardian.expect("sh starts"));
        let give_up = Instant::now() + PATIENCE;
        while TcpStream::connect(("127.0.0.1", self.port)).is_err() {
            let logged = || std::fs::read_to_string(&log).unwrap_or_default();
            assert!(Instant::now() < give_up, "the pooler does not listen: {}", logged());
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        self.kill();
    }
}

fn write(server: &Server, file: &str, lines: &[&str]) {
    std::fs::write(server.folder.join(file), lines.join("\n") + "\n").expect("it is writable");
}
