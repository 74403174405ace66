//! Runs seeded transactions through several sidecars while processes and links fail, then checks the history.
//! It exits with 1 on any violation. docs/faults.md has the method.

mod attempt;
mod check;
mod clients;
mod cluster;
mod faults;
mod plan;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Instant;

use clap::{Parser, ValueEnum};
use fastrand::Rng;
use tokio::task::{LocalSet, spawn_local};

use check::Saved;
use clients::{Clients, Outcome};
use cluster::Cluster;
use faults::Schedule;

const CLIENTS: usize = 12;

#[derive(Parser)]
struct Flags {
    /// The sidecar's binary
    #[arg(long)]
    sidecar: PathBuf,
    /// Decides the transactions and the faults, though not how they interleave
    #[arg(long, env = "CHAOS_SEED", default_value_t = 1)]
    seed: u64,
    /// The least number of transactions
    #[arg(long, env = "CHAOS_TRANSACTIONS", default_value_t = 100_000)]
    transactions: usize,
    /// Half of them hit processes, and half links
    #[arg(long, env = "CHAOS_FAULTS", default_value_t = 200)]
    faults: usize,
    /// A bug that the checker must then report
    #[arg(long, env = "CHAOS_PLANT")]
    plant: Option<Bug>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Bug {
    /// The links to Postgres turn some COMMITs into ABORTs
    LyingRelay,
    /// Every transaction runs at read committed, whatever level it relies on
    WeakIsolation,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    LocalSet::new().run_until(run(Flags::parse())).await
}

async fn run(flags: Flags) -> ExitCode {
    let started = Instant::now();
    let (mut cluster, links) = Cluster::start(&flags.sidecar).await;
    let addresses = links.iter().map(|links| links.to_sidecar.address()).collect();
    let isolation = (flags.plant == Some(Bug::WeakIsolation)).then_some("read-committed");
    let clients = Rc::new(Clients::new(flags.seed, addresses, isolation));
    let start_client = |clients: Rc<Clients>| spawn_local(async move { clients.run().await });
    let running: Vec<_> = (0..CLIENTS).map(|_| start_client(clients.clone())).collect();

    let schedule = Schedule {
        clients: &clients,
        links: &links,
        transactions: flags.transactions,
        faults: flags.faults.div_ceil(2),
        tally: Default::default(),
    };
    let mut random = Rng::with_seed(flags.seed);
    let each_tenth = async {
        for tenth in 1..=10 {
            clients.reach(flags.transactions * tenth / 10).await;
            eprintln!("{tenth}0% after {:.0?}", started.elapsed());
            for links in links.iter().filter(|_| flags.plant == Some(Bug::LyingRelay)) {
                links.to_postgres.forge("; COMMIT;", "; ABORT ;");
            }
        }
    };
    tokio::join!(
        schedule.break_processes(&mut cluster, random.fork()),
        schedule.break_links(random),
        each_tenth
    );
    clients.stop.set(true);
    for client in running {
        client.await.expect("no client panics");
    }

    cluster.shut_down().await;
    let history = clients.history.take();
    // A history of refusals breaks no rule, and proves nothing.
    if history.iter().filter(|record| record.outcome == Outcome::Committed).count() < flags.transactions / 4 {
        cluster.complaints.push("fewer than a quarter of the transactions committed".to_owned());
    }
    let findings = check::check(&history, &Saved::read(&mut cluster.session().await).await);
    let passed = findings.is_empty() && cluster.complaints.is_empty();
    println!("Seed {}, {:.0?}.", flags.seed, started.elapsed());
    report::print_run(&history, &schedule.tally.borrow());
    report::print_violations(findings, &cluster.complaints);
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
