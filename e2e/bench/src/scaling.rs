//! Does each of several jobs at its usual size and at ten times that, each time with a new sidecar.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::time::Instant;

use graphql_tx_testkit::{Database, Launch, Sidecar};
use serde_json::{Value, json};

use crate::compare::median;
use crate::usage;
use crate::wire::Exchange;
use crate::workloads::{inserts, joined};

const REPEATS: usize = 5;
const ROLES: u32 = 10;

struct Cost {
    milliseconds: f64,
    peak_mib: f64,
}

pub async fn run(binary: &Path, database: &Database) {
    let launch = Launch::new(binary, &database.url());
    println!("| Job | Size | ms | Peak MiB | Size | ms | Peak MiB | Growth of time | Growth of memory |");
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    compare("Rows read at once", 10_000, async |rows| repeat(&launch.start().await, || read_many(rows)))
        .await;
    compare("Rows inserted at once", 5_000, async |rows| {
        repeat(&launch.start().await, || inserts::insert_many(rows))
    })
    .await;
    compare("Tables with 10 roles, until each is answered", 50, async |tables| {
        load_tables(binary, database, tables).await
    })
    .await;
    compare("Sockets, a transaction on each", 1_000, async |sockets| {
        hold_sockets(&launch.start().await, sockets)
    })
    .await;
}

async fn compare(job: &str, usual: u32, measure: impl AsyncFn(u32) -> Cost) {
    let (small, large) = (measure(usual).await, measure(usual * 10).await);
    let cells = |size, cost: &Cost| format!("{size} | {:.0} | {:.1}", cost.milliseconds, cost.peak_mib);
    println!(
        "| {job} | {} | {} | {:.1} | {:.1} |",
        cells(usual, &small),
        cells(usual * 10, &large),
        large.milliseconds / small.milliseconds,
        large.peak_mib / small.peak_mib
    );
}

fn read_many(rows: u32) -> Exchange {
    let document = "query($rows:Int!){r:comment(order_by:{comment_id:asc},limit:$rows){body}}";
    let comments = joined(0..rows, |n| format!(r#"{{"body":"comment-{n}"}}"#));
    Exchange::post(document, &format!(r#"{{"rows":{rows}}}"#), &format!(r#"{{"r":[{comments}]}}}}"#))
}

fn repeat(sidecar: &Sidecar, request: impl Fn() -> Exchange) -> Cost {
    let mut stream = connect(sidecar);
    let times = (0..REPEATS).map(|_| {
        let (request, started) = (request(), Instant::now());
        complete(&mut stream, request);
        milliseconds_since(started)
    });
    Cost { milliseconds: median(times), peak_mib: usage::peak_mib(sidecar.pid()) }
}

/// Each table has 10 columns, refers to the one before it, and gives each role all four permissions.
async fn load_tables(binary: &Path, beside: &Database, tables: u32) -> Cost {
    let database = beside.server.database("create table t0 (id int primary key)").await;
    let (mut session, columns) = (database.connect().await, joined(0..8, |n| format!("c{n} text")));
    for n in 1..=tables {
        let create =
            format!("create table t{n} (id int primary key, parent int references t{}, {columns})", n - 1);
        session.execute(&create).await;
    }
    session.execute("analyze").await;
    let metadata = json!({"version": 2, "tables": (1..=tables).map(tracked_table).collect::<Vec<_>>()});
    let (launch, mut costs) = (Launch::new(binary, &database.url()).metadata(metadata), Vec::new());
    for _ in 0..REPEATS {
        let started = Instant::now();
        let sidecar = launch.start().await;
        for role in 0..ROLES {
            let headers = [("x-hasura-role", &*format!("role{role}")), ("x-hasura-user-id", "ada")];
            let response = sidecar.request(&headers, json!({"query": "{ t2 { up { id } } }"})).await;
            assert_eq!(response, json!({"data": {"t2": []}}));
        }
        costs.push(Cost {
            milliseconds: milliseconds_since(started),
            peak_mib: usage::peak_mib(sidecar.pid()),
        });
    }
    Cost {
        milliseconds: median(costs.iter().map(|cost| cost.milliseconds)),
        peak_mib: median(costs.iter().map(|cost| cost.peak_mib)),
    }
}

fn tracked_table(n: u32) -> Value {
    let for_each_role = |keys: &[&str]| -> Value {
        let entry = |role| {
            let own_rows = json!({format!("c{}", role % 8): {"_eq": "X-Hasura-User-Id"}});
            let value = |key| {
                if key == "columns" { json!(["id", "parent", "c0", "c1", "c2"]) } else { own_rows.clone() }
            };
            let permission: Value = keys.iter().map(|key| (*key, value(*key))).collect();
            json!({"role": format!("role{role}"), "permission": permission})
        };
        (0..ROLES).map(entry).collect()
    };
    let up = (n > 1).then(|| json!({"name": "up", "using": {"foreign_key_constraint_on": "parent"}}));
    json!({
        "table": {"schema": "public", "name": format!("t{n}")},
        "object_relationships": Vec::from_iter(up),
        "select_permissions": for_each_role(&["columns", "filter"]),
        "insert_permissions": for_each_role(&["columns", "check"]),
        "update_permissions": for_each_role(&["columns", "filter"]),
        "delete_permissions": for_each_role(&["filter"]),
    })
}

fn hold_sockets(sidecar: &Sidecar, sockets: u32) -> Cost {
    let started = Instant::now();
    let open = |_| {
        let mut stream = connect(sidecar);
        complete(&mut stream, Exchange::upgrade());
        let read =
            Exchange::execute("{r:author_by_pk(author_id:1){name}}", "{}", r#"{"r":{"name":"author-1"}}"#);
        complete(&mut stream, Exchange::init(true).and(read).and(Exchange::commit()));
        stream
    };
    let _held: Vec<_> = (0..sockets).map(open).collect();
    Cost { milliseconds: milliseconds_since(started), peak_mib: usage::peak_mib(sidecar.pid()) }
}

fn connect(sidecar: &Sidecar) -> TcpStream {
    let stream =
        TcpStream::connect(&sidecar.address).expect("it listens, and `ulimit -n` allows another socket");
    stream.set_nodelay(true).expect("a TCP socket");
    stream
}

fn complete(stream: &mut TcpStream, mut exchange: Exchange) {
    stream.write_all(&exchange.bytes).expect("the sidecar reads");
    exchange.receive(stream, &mut Vec::new(), &mut [0; 1 << 16]);
}

fn milliseconds_since(start: Instant) -> f64 {
    start.elapsed().as_secs_f64() * 1e3
}
