//! The programs that the sidecar is measured beside.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use graphql_tx_testkit::{Database, Server, free_port};

use crate::load::{CLIENTS, Run};

pub struct PostGraphile {
    pub address: SocketAddr,
    pub process: Child,
}

impl PostGraphile {
    /// `folder` is where postgraphile/install.sh put it.
    pub fn start(folder: &Path, database: &Database) -> Self {
        let port = free_port();
        let mut node = Command::new(folder.join("node_modules/.bin/node"));
        node.arg(folder.join("server.js")).args([database.url(), port.to_string()]);
        node.env("NODE_ENV", "production").env("GRAPHILE_ENV", "production");
        let mut process = node.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("Node starts");
        let output = BufReader::new(process.stdout.as_mut().expect("it is piped"));
        assert!(output.lines().map_while(Result::ok).any(|line| line == "listening"), "PostGraphile failed");
        Self { address: ([127, 0, 0, 1], port).into(), process }
    }
}

impl Drop for PostGraphile {
    fn drop(&mut self) {
        // Waiting closes its input first.
        _ = self.process.wait();
    }
}

/// Runs pgbench, and returns what it printed.
pub fn pgbench(database: &Database, arguments: &[&str]) -> String {
    let mut command = database.server.command(Server::program("pgbench"));
    let done = command.args(arguments).arg(database.url()).output().expect("pgbench is installed");
    assert!(done.status.success(), "pgbench failed: {}", String::from_utf8_lossy(&done.stderr));
    String::from_utf8_lossy(&done.stdout).into()
}

/// Without a script, pgbench runs its own TPC-B.
pub fn run_pgbench(database: &Database, script: Option<&str>, duration: Duration) -> Run {
    let folder = &database.server.folder;
    let text = format!("{};\n", script.unwrap_or_default());
    std::fs::write(folder.join("script.sql"), text).expect("the folder is writable");
    let report = pgbench(
        database,
        &[
            if script.is_some() { "--file=script.sql" } else { "--builtin=tpcb-like" },
            &format!("--client={CLIENTS}"),
            &format!("--time={}", duration.as_secs()),
            "--jobs=1",
            "--protocol=prepared",
            "--no-vacuum",
            // Logging every latency would slow it down.
            "--log",
            "--sampling-rate=0.1",
        ],
    );
    let figure = |label: &str| {
        let text = report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
        text.and_then(|text| text.parse::<f64>().ok()).expect("pgbench reports the figure")
    };
    Run {
        jobs: figure("actually processed:") as usize,
        per_second: figure("tps ="),
        latencies: take_log(folder),
    }
}

fn take_log(folder: &Path) -> Vec<Duration> {
    let mut files = std::fs::read_dir(folder).expect("the folder exists").flatten();
    let log = files.find(|file| file.file_name().to_string_lossy().starts_with("pgbench_log"));
    let log = log.expect("pgbench wrote its log").path();
    let text = std::fs::read_to_string(&log).expect("the log is text");
    std::fs::remove_file(log).expect("the folder is writable");
    text.lines().filter_map(|line| line.split(' ').nth(2)?.parse().ok()).map(Duration::from_micros).collect()
}
