//! Lets the contenders of a workload take turns, and prints their figures.

use std::net::SocketAddr;
use std::time::Duration;

use graphql_tx_testkit::{Database, Sidecar};

use crate::load::{self, Job, Run, Transport};
use crate::peers::{PostGraphile, run_pgbench};
use crate::usage;
use crate::workloads::Workload;

/// Node's compiler needs several seconds of each kind of request.
const POSTGRAPHILE_WARM_UP: Duration = Duration::from_secs(5);
const WARM_UP: Duration = Duration::from_secs(1);

pub const HEADING: &str = "\
| Workload | Contender | Per second | Spread | p99 ms | Share of pgbench | Times PostGraphile \
| CPU µs: client, server, Postgres | Peak MiB |\n|---|---|--:|--:|--:|--:|--:|--:|--:|";

pub struct Comparison<'a> {
    pub database: &'a Database,
    pub sidecar: &'a Sidecar,
    pub postgraphile: Option<&'a PostGraphile>,
    pub rounds: u64,
    pub duration: Duration,
}

struct Contender {
    name: String,
    /// `None` is pgbench.
    server: Option<Server>,
    turns: Vec<Turn>,
}

#[derive(Clone, Copy)]
struct Server {
    pid: u32,
    address: SocketAddr,
    transport: Transport,
    job: Job,
}

struct Turn {
    run: Run,
    /// Of the client, the server and Postgres.
    cpu: [Duration; 3],
}

impl Comparison<'_> {
    pub async fn run(&self, workload: &Workload) {
        let mut contenders = self.contenders(workload);
        for contender in &contenders {
            let warm_up = if contender.name == "PostGraphile" { POSTGRAPHILE_WARM_UP } else { WARM_UP };
            self.turn(workload, contender.server, warm_up, 0).await;
        }
        let mut order: Vec<_> = (0..contenders.len()).collect();
        for round in 1..=self.rounds {
            for &at in &order {
                // A seed of its own, so that nobody finds its rows warmed by the one before.
                let turn =
                    self.turn(workload, contenders[at].server, self.duration, round << 8 | at as u64).await;
                contenders[at].turns.push(turn);
            }
            order.rotate_left(1);
        }
        for contender in &contenders {
            println!("| {} | {} |", workload.name, contender.cells(&contenders).join(" | "));
        }
    }

    fn contenders(&self, workload: &Workload) -> Vec<Contender> {
        let postgraphile = self.postgraphile.zip(workload.postgraphile).map(|(peer, job)| {
            let server =
                Server { pid: peer.process.id(), address: peer.address, transport: Transport::Http, job };
            ("PostGraphile".to_owned(), Some(server))
        });
        let (pid, address) = (self.sidecar.pid(), self.sidecar.address.parse().expect("an address"));
        let sidecar = workload.sidecar.iter().map(|&(name, transport, job)| {
            (format!("graphql-tx, {name}"), Some(Server { pid, address, transport, job }))
        });
        let all = [("pgbench".to_owned(), None)].into_iter().chain(postgraphile).chain(sidecar);
        all.map(|(name, server)| Contender { name, server, turns: Vec::new() }).collect()
    }

    async fn turn(&self, workload: &Workload, server: Option<Server>, duration: Duration, seed: u64) -> Turn {
        let mut session = self.database.connect().await;
        for statement in workload.reset {
            session.execute(statement).await;
        }
        let cpu = || {
            let server = server.map_or(Duration::ZERO, |server| usage::cpu(server.pid));
            [usage::cpu(std::process::id()), server, usage::cpu_with_children(self.database.server.pid())]
        };
        let before = cpu();
        let run = match server {
            Some(Server { address, transport, job, .. }) => {
                load::run(address, transport, job, duration, seed)
            }
            None => run_pgbench(self.database, workload.pgbench, duration),
        };
        let after = cpu();
        if let Some(count) = workload.count_saved {
            assert_eq!(session.text(count).await, run.jobs.to_string(), "every job is saved, and whole");
        }
        Turn { run, cpu: std::array::from_fn(|at| after[at].saturating_sub(before[at])) }
    }
}

impl Contender {
    fn cells(&self, all: &[Self]) -> [String; 8] {
        let rates = sorted(self.turns.iter().map(|turn| turn.run.per_second));
        let latencies =
            sorted(self.turns.iter().flat_map(|turn| &turn.run.latencies).map(Duration::as_secs_f64));
        // Round by round, so that a slow spell of the machine weighs on both sides.
        let ratio = |name: &str| {
            let other =
                all.iter().find(|other| other.name == name && self.name != name && self.server.is_some())?;
            let pairs = self.turns.iter().zip(&other.turns);
            Some(median(pairs.map(|(own, other)| own.run.per_second / other.run.per_second)))
        };
        let cpu = |at: usize| {
            median(self.turns.iter().map(|it| it.cpu[at].as_micros() as f64 / it.run.jobs as f64))
        };
        [
            self.name.clone(),
            format!("{:.0}", rates[rates.len() / 2]),
            format!("{:.0} to {:.0}", rates[0], rates[rates.len() - 1]),
            latencies
                .get(latencies.len() * 99 / 100)
                .map(|p99| format!("{:.1}", p99 * 1e3))
                .unwrap_or_default(),
            ratio("pgbench").map(|ratio| format!("{ratio:.2}")).unwrap_or_default(),
            ratio("PostGraphile").map(|ratio| format!("{ratio:.1}")).unwrap_or_default(),
            format!("{:.0}, {:.0}, {:.0}", cpu(0), cpu(1), cpu(2)),
            self.server.map(|server| format!("{:.1}", usage::peak_mib(server.pid))).unwrap_or_default(),
        ]
    }
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[values.len() / 2]
}
