//! Opens a socket for each row of a table, subscribes to that row, and times how long a change takes to arrive.

use std::path::Path;
use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use futures_util::{StreamExt, stream};
use graphql_tx_testkit::{Database, Launch, Sidecar, in_time};
use serde_json::json;
use tokio::sync::mpsc;

use crate::usage;

const MOST_MEBIBYTES: f64 = 200.0;
const LONGEST_MEDIAN: Duration = Duration::from_millis(50);
const CONNECTING_AT_ONCE: usize = 64;
/// A prime, so that stepping by it visits rows all over the table.
const STRIDE: u32 = 7919;

const SUBSCRIPTION: &str = "subscription ($id: Int!) { item(where: {id: {_eq: $id}}) { id name stock } }";
const BY_ID: &str =
    "mutation ($id: Int!) { update_item_by_pk(pk_columns: {id: $id}, _inc: {stock: 1}) { id } }";
/// It names its row by a column that no subscriber uses, so the sidecar cannot guess who is affected.
const BY_CODE: &str = "mutation ($code: String!) { update_item(where: {code: {_eq: $code}}, _inc: {stock: 1}) { affected_rows } }";

#[derive(Args)]
pub struct Flags {
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=20_000))]
    subscribers: u32,
    /// How many changes of each kind to time.
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..=10_000))]
    changes: u32,
}

/// The ids of the subscribers that get results.
type Arrivals = mpsc::Receiver<u32>;

pub async fn run(binary: &Path, Flags { subscribers, changes }: Flags) {
    let files = rlimit::Resource::NOFILE.get_soft().expect("the limit on open files can be read");
    assert!(files > u64::from(subscribers) + 100, "the limit on open files is only {files}");
    let database = Database::new(&format!(
        "create table item (id int primary key, code text unique, name text, stock int);
         insert into item select n, 'code' || n, 'item' || n, 0 from generate_series(1, {subscribers}) n;
         analyze"
    ))
    .await;
    let sidecar = Launch::new(binary, &database.url()).start().await;
    let idle = usage::resident_mib(sidecar.pid());

    let started = Instant::now();
    let (sender, mut arrivals) = mpsc::channel(subscribers as usize);
    let connect = |id| subscribe(&sidecar, id, sender.clone());
    stream::iter(1..=subscribers).for_each_concurrent(CONNECTING_AT_ONCE, connect).await;
    for _ in 0..subscribers {
        next(&mut arrivals).await;
    }
    println!("{subscribers} sockets had their first result after {:.1?}", started.elapsed());

    let ids = || (1..=changes).map(|step| step * STRIDE % subscribers + 1);
    let median = time_changes("row named by its id", &sidecar, BY_ID, ids(), &mut arrivals).await;
    time_changes("row named by another column", &sidecar, BY_CODE, ids(), &mut arrivals).await;

    let peak = usage::peak_mib(sidecar.pid());
    let each = (peak - idle) * 1024.0 / f64::from(subscribers);
    println!("peak resident memory: {peak:.0} MiB, of which {each:.1} KiB for each subscriber");
    let met = peak < MOST_MEBIBYTES && median <= LONGEST_MEDIAN;
    assert!(met, "the targets are {MOST_MEBIBYTES} MiB and a median of {LONGEST_MEDIAN:?}");
}

async fn subscribe(sidecar: &Sidecar, id: u32, arrivals: mpsc::Sender<u32>) {
    let mut socket = sidecar.upgrade("/v1/graphql", "graphql-transport-ws", &[]).await;
    assert_eq!(socket.ask(json!({"type": "connection_init"})).await["type"], "connection_ack");
    let payload = json!({"query": SUBSCRIPTION, "variables": {"id": id}});
    socket.send(json!({"type": "subscribe", "id": "1", "payload": payload})).await;
    tokio::spawn(async move {
        loop {
            let message = socket.receive().await;
            match message["type"].as_str() {
                None => return,
                Some("ping") => socket.send(json!({"type": "pong"})).await,
                Some(_) => {
                    assert_eq!(message["payload"]["data"]["item"][0]["id"], id, "{message}");
                    _ = arrivals.send(id).await;
                }
            }
        }
    });
}

/// One after another, each from before its mutation is sent until its subscriber has it. Returns the median.
async fn time_changes(
    label: &str,
    sidecar: &Sidecar,
    mutation: &str,
    ids: impl Iterator<Item = u32>,
    arrivals: &mut Arrivals,
) -> Duration {
    let mut times = Vec::new();
    for id in ids {
        let started = Instant::now();
        let variables = json!({"id": id, "code": format!("code{id}")});
        let response = sidecar.request(&[], json!({"query": mutation, "variables": variables})).await;
        assert!(response["errors"].is_null(), "{response}");
        assert_eq!(next(arrivals).await, id, "only the row's own subscriber gets a result");
        times.push(started.elapsed());
    }
    times.sort();
    let percentile = |percent: usize| times[(times.len() - 1) * percent / 100];
    println!("{label}: median {:.1?}, 99th percentile {:.1?}", percentile(50), percentile(99));
    percentile(50)
}

async fn next(arrivals: &mut Arrivals) -> u32 {
    in_time("a result arrives", arrivals.recv()).await.expect("the subscribers are alive")
}
