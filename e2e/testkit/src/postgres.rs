use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, Row};

use crate::{eventually, free_port};

/// Postgres refuses to run as root.
const NOBODY: u32 = 65534;
const BLOCKED: &str = "select count(*) from pg_stat_activity
    where datname = current_database() and (wait_event_type = 'Lock' or wait_event = 'PgSleep')";

static BIN: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../../scripts/postgres-bin");
    let found = Command::new(script).stderr(Stdio::inherit()).output().expect("scripts/postgres-bin runs");
    assert!(found.status.success(), "no Postgres is installed");
    String::from_utf8_lossy(&found.stdout).trim().into()
});

/// A private Postgres with the superuser `postgres`, which it trusts.
pub struct Server {
    pub port: u16,
    pub folder: PathBuf,
    /// Stops the server and removes its files when its input closes, as it does however this process ends.
    guardian: Child,
    databases: AtomicUsize,
}

impl Server {
    /// One server for all the tests of a binary. Those that restart or reconfigure Postgres start their own.
    pub fn shared() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Server>> = LazyLock::new(|| Server::start(&["max_connections = 400"]));
        SHARED.clone()
    }

    /// `settings` are lines of postgresql.conf.
    pub fn start(settings: &[&str]) -> Arc<Self> {
        let server = Self::empty();
        server.run(
            "initdb",
            &["-D", "data", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--no-locale", "-N"],
        );
        server.configure(&["fsync = off", "max_prepared_transactions = 100", "shared_buffers = 32MB"]);
        server.configure(settings);
        server.resume();
        Arc::new(server)
    }

    /// A running standby that streams from this server.
    pub fn start_standby(&self) -> Arc<Self> {
        let standby = Self::empty();
        standby.run("pg_basebackup", &["-D", "data", "-R", "-N", "-c", "fast", "-d", &self.url("postgres")]);
        standby.configure(&[]);
        standby.resume();
        Arc::new(standby)
    }

    fn empty() -> Self {
        let folder =
            tempfile::Builder::new().prefix("graphql-tx-postgres-").tempdir().expect("a folder").keep();
        if folder.metadata().expect("the folder exists").uid() == 0 {
            std::os::unix::fs::chown(&folder, Some(NOBODY), Some(NOBODY))
                .expect("root can give a folder away");
        }
        let script = r#"read -r _; "$0/pg_ctl" -D data -m immediate stop; rm -rf "$PWD""#;
        let mut guardian = command(&folder, Path::new("/bin/sh"));
        guardian.args(["-c", script]).arg(&*BIN).process_group(0);
        let guardian = guardian.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Self {
            port: free_port(),
            folder,
            guardian: guardian.expect("sh starts"),
            databases: AtomicUsize::new(0),
        }
    }

    /// Appends to postgresql.conf, for the next start.
    pub fn configure(&self, settings: &[&str]) {
        let path = self.folder.join("data/postgresql.conf");
        let old = std::fs::read_to_string(&path).expect("postgresql.conf exists");
        let address =
            format!("port = {}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''", self.port);
        std::fs::write(path, format!("{old}\n{address}\n{}\n", settings.join("\n"))).expect("it is writable");
    }

    /// Stops at once with no checkpoint, so that the next start has to recover.
    pub fn crash(&self) {
        self.run("pg_ctl", &["-D", "data", "-m", "immediate", "stop"]);
    }

    pub fn resume(&self) {
        self.run("pg_ctl", &["-D", "data", "-l", "log", "-t", "120", "start"]);
    }

    pub fn promote(&self) {
        self.run("pg_ctl", &["-D", "data", "promote"]);
    }

    /// The postmaster's process id.
    pub fn pid(&self) -> u32 {
        let file = std::fs::read_to_string(self.folder.join("data/postmaster.pid")).expect("it is running");
        file.lines().next().and_then(|pid| pid.parse().ok()).expect("the first line is the id")
    }

    /// Any program, run in the server's folder as the server's user.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        command(&self.folder, program.as_ref())
    }

    /// The path of one of Postgres's own programs.
    pub fn program(name: &str) -> PathBuf {
        BIN.join(name)
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }

    /// A new database, in which `sql` has been run.
    pub async fn database(self: &Arc<Self>, sql: &str) -> Database {
        let name = format!("test_{}", self.databases.fetch_add(1, Ordering::Relaxed));
        let create = format!("create database {name} template template0");
        SqlSession::connect(&self.url("postgres")).await.execute(&create).await;
        let database = Database { server: self.clone(), name };
        database.execute(sql).await;
        database
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        let done =
            self.command(Self::program(program)).args(arguments).output().expect("Postgres's programs start");
        let log = || std::fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        assert!(
            done.status.success(),
            "{program} failed: {}{}",
            String::from_utf8_lossy(&done.stderr),
            log()
        );
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Waiting closes its input first.
        _ = self.guardian.wait();
    }
}

fn command(folder: &Path, program: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder);
    if folder.metadata().is_ok_and(|folder| folder.uid() == NOBODY) {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

#[derive(Clone)]
pub struct Database {
    pub server: Arc<Server>,
    pub name: String,
}

impl Database {
    /// A new database on the shared server.
    pub async fn new(sql: &str) -> Self {
        Server::shared().database(sql).await
    }

    pub fn url(&self) -> String {
        self.server.url(&self.name)
    }

    pub async fn connect(&self) -> SqlSession {
        SqlSession::connect(&self.url()).await
    }

    pub async fn execute(&self, sql: &str) {
        self.connect().await.execute(sql).await;
    }

    /// See [`SqlSession::text`].
    pub async fn text(&self, sql: &str) -> String {
        self.connect().await.text(sql).await
    }

    pub async fn wait_for(&self, sql: &str, expected: &str) {
        let mut session = self.connect().await;
        eventually(&format!("{sql} gives {expected:?}"), async || session.text(sql).await == expected).await;
    }

    /// How many sessions wait for a lock or in `pg_sleep`.
    pub async fn blocked(&self) -> usize {
        self.text(BLOCKED).await.parse().expect("a count")
    }

    pub async fn wait_until_blocked(&self, sessions: usize) {
        self.wait_for(BLOCKED, &sessions.to_string()).await;
    }
}

/// A direct connection, for setting up and for checking what Postgres really holds.
pub struct SqlSession(PgConnection);

impl SqlSession {
    pub async fn connect(url: &str) -> Self {
        Self::try_connect(url).await.expect("Postgres takes the connection")
    }

    pub async fn try_connect(url: &str) -> Result<Self, String> {
        PgConnection::connect(url).await.map(Self).map_err(|error| error.to_string())
    }

    pub async fn execute(&mut self, sql: &str) {
        self.text(sql).await;
    }

    /// The result as `psql -At` prints it: `|` between columns, a line break between rows, nothing for NULL.
    pub async fn text(&mut self, sql: &str) -> String {
        self.try_text(sql).await.unwrap_or_else(|error| panic!("{error} in: {sql:.2000}"))
    }

    pub async fn try_text(&mut self, sql: &str) -> Result<String, String> {
        let rows = self.0.fetch_all(AssertSqlSafe(sql)).await.map_err(|error| error.to_string())?;
        let line = |row: &sqlx::postgres::PgRow| {
            let cells = (0..row.len()).map(|at| row.get_unchecked::<Option<&str>, _>(at).unwrap_or_default());
            cells.collect::<Vec<_>>().join("|")
        };
        Ok(rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
