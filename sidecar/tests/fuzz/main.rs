//! Seeded bad input. FUZZ_SEED picks other cases, and FUZZ_SCALE multiplies their number.

mod documents;
mod files;
mod headers;
mod includes;
mod mutate;
mod oversized;
mod shell;
mod socket_model;
mod subscription_sockets;

use fastrand::Rng;
use graphql_tx_testkit::{Database, Launch, Ran, Sidecar};
use serde_json::{Value, json};

const BINARY: &str = env!("CARGO_BIN_EXE_graphql-tx");
const SCHEMA: &str = "
    create table author (id int primary key, name text);
    create table note (id int primary key, author_id int references author, body text, doc jsonb, tags text[]);
    insert into author values (1, 'Ada');
";

/// A generator for each of the usual number of cases.
fn cases(usual: u64) -> impl Iterator<Item = Rng> {
    let variable = |name| std::env::var(name).map_or(1, |text| text.parse().expect("a number"));
    let mut seeds = Rng::with_seed(variable("FUZZ_SEED"));
    (0..usual * variable("FUZZ_SCALE")).map(move |_| seeds.fork())
}

fn launch(database: &Database) -> Launch {
    let settings = json!({"twoPhaseCommit": {"enabled": true}, "collections": {"enabled": true}});
    Launch::new(BINARY, &database.url()).config(settings)
}

async fn assert_unharmed(sidecar: &Sidecar, headers: &[(&str, &str)]) {
    let response: Value = sidecar.request(headers, json!({"query": "{ __typename }"})).await;
    assert_eq!(response, json!({"data": {"__typename": "query_root"}}));
    let logs = sidecar.logs();
    assert_eq!(logs.find("panicked").map(|at| format!("{:.500}", &logs[at..])), None);
}

/// A command may refuse its input with a reason, but not crash on it.
#[track_caller]
fn assert_no_crash(ran: &Ran, input: &str) {
    let refused = ran.code == Some(1) && ran.stderr.starts_with("error: ");
    assert!((ran.code == Some(0) || refused) && !ran.stderr.contains("panicked"), "{input:?} gave {ran:?}");
}
