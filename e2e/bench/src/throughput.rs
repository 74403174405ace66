//! The sidecar beside pgbench and PostGraphile on one Postgres, as Markdown tables.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, value_parser};
use graphql_tx_testkit::{Launch, Server};

use crate::compare::{self, Comparison};
use crate::peers::{self, PostGraphile};
use crate::{load, scaling, usage, workloads};

const PARTS: [&str; 7] = ["tpcb", "read", "nested-read", "insert", "nested-insert", "bulk-insert", "scaling"];
/// Room for all the data, and no checkpoint during a run.
const POSTGRES: [&str; 4] =
    ["synchronous_commit = off", "shared_buffers = 512MB", "max_wal_size = 8GB", "checkpoint_timeout = 1h"];

#[derive(Args)]
pub struct Flags {
    /// The folder that postgraphile/install.sh prints. Without it, PostGraphile is left out.
    #[arg(long)]
    postgraphile: Option<PathBuf>,
    /// What to measure
    #[arg(long, env = "BENCH_ONLY", value_delimiter = ',', default_values = PARTS, value_parser = PARTS)]
    only: Vec<String>,
    /// How many turns each contender gets
    #[arg(long, env = "BENCH_ROUNDS", default_value_t = 5, value_parser = value_parser!(u64).range(1..))]
    rounds: u64,
    /// The length of a turn
    #[arg(long, env = "BENCH_SECONDS", default_value_t = 3, value_parser = value_parser!(u64).range(1..))]
    seconds: u64,
}

pub async fn run(binary: &Path, flags: Flags) {
    let wanted = |name: &str| flags.only.iter().any(|only| only == name);
    let database = Server::start(&POSTGRES).database(include_str!("schema.sql")).await;
    if wanted("tpcb") {
        peers::pgbench(&database, &["--initialize", "--scale=10", "--init-steps=dtGp"]);
    }
    database.execute("vacuum analyze").await;

    let sidecar = Launch::new(binary, &database.url()).start().await;
    let postgraphile = flags.postgraphile.as_ref().map(|folder| PostGraphile::start(folder, &database));
    println!(
        "{} cores, Postgres {}, {} clients, {} rounds of {} s. The idle sidecar holds {:.1} MiB.\n\n{}",
        std::thread::available_parallelism().map_or(1, usize::from),
        database.text("show server_version").await,
        load::CLIENTS,
        flags.rounds,
        flags.seconds,
        usage::resident_mib(sidecar.pid()),
        compare::HEADING
    );
    let comparison = Comparison {
        database: &database,
        sidecar: &sidecar,
        postgraphile: postgraphile.as_ref(),
        rounds: flags.rounds,
        duration: Duration::from_secs(flags.seconds),
    };
    for workload in workloads::all().iter().filter(|workload| wanted(workload.name)) {
        comparison.run(workload).await;
    }
    drop((sidecar, postgraphile));

    if wanted("scaling") {
        println!();
        scaling::run(binary, &database).await;
    }
}
