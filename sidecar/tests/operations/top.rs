use std::process::Stdio;

use graphql_tx_testkit::{Database, Socket, in_time, run_on};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::support::*;

fn patient() -> Value {
    json!({"transactions": {"lockTimeout": "5m", "statementTimeout": "5m", "idleTimeout": "5m"}})
}

/// Those that hold or want a lock, which leaves out the sidecars' own polling.
async fn writers(database: &Database) -> Vec<Value> {
    let open: Vec<Value> =
        serde_json::from_str(&run_on(BINARY, database, &["top", "--json"]).await.output()).expect("JSON");
    open.into_iter().filter(|open| open["lockedTables"] == json!(["account"])).collect()
}

fn id(open: &Value) -> &str {
    open["id"].as_str().expect("it has an id")
}

#[tokio::test]
async fn top_shows_who_blocks_whom_across_pods_and_aborts_the_holder() {
    let database = bank().await;
    assert_eq!(run_on(BINARY, &database, &["top"]).await.output(), "no transaction is open\n");
    let pod = |name| launch(&database).config(patient()).arguments(&["--instance", name]);
    let (first, second) = (pod("shop-a").start().await, pod("shop-b").start().await);
    let mut holder = first.begin(json!({"headers": {"X-Hasura-User-Id": "confidential"}})).await;
    holder.data(&deposit(1, 5)).await;
    let mut waiter = second.begin(json!({})).await;
    waiter.send(Socket::execute_message(&deposit(1, 20))).await;
    database.wait_until_blocked(1).await;

    let open = writers(&database).await;
    let summary: Vec<_> = open.iter().map(|it| json!([it["pod"], it["state"], it["blockedBy"]])).collect();
    assert_eq!(summary, [json!(["shop-a", "idle", []]), json!(["shop-b", "blocked", [id(&open[0])]])]);
    assert!(open[0]["ageSeconds"].as_f64() > open[1]["ageSeconds"].as_f64());
    let table = run_on(BINARY, &database, &["top"]).await.output();
    let row: Vec<_> =
        table.lines().find(|row| row.starts_with(id(&open[1]))).unwrap().split_whitespace().collect();
    assert_eq!((row[1], &row[3..]), ("shop-b", &["blocked", id(&open[0]), "account"][..]));
    assert!(!table.contains("confidential"));

    run_on(BINARY, &database, &["top", "--abort", id(&open[0])]).await.output();
    assert_eq!(waiter.receive().await["type"], "data");
    waiter.commit().await;
    assert_eq!(holder.try_commit().await["type"], "error");
    assert_eq!(database.text(BALANCES).await, "120,100");
}

#[tokio::test]
async fn abort_spares_other_programs_later_transactions_and_commits() {
    let database = bank().await;
    let sidecar = launch(&database).config(patient()).start().await;
    let mut psql = database.connect().await;
    psql.execute("begin; update account set balance = 0 where id = 1").await;
    let mut socket = sidecar.begin(json!({})).await;
    socket.send(Socket::execute_message(&deposit(1, 5))).await;
    database.wait_until_blocked(1).await;

    let open = writers(&database).await;
    assert_eq!((&open[0]["pod"], &open[1]["blockedBy"]), (&Value::Null, &json!([id(&open[0])])));
    run_on(BINARY, &database, &["top", "--abort", id(&open[0])]).await.fails_with("another program");
    let earlier_on_that_backend = format!("{}-000000", open[1]["pid"]);
    run_on(BINARY, &database, &["top", "--abort", &earlier_on_that_backend])
        .await
        .fails_with("no open transaction");
    psql.execute("commit").await;
    assert_eq!(socket.receive().await["type"], "data");
    socket.commit().await;

    psql.execute(
        "create function hold() returns trigger language plpgsql as
           'begin perform pg_advisory_xact_lock(1); return null; end';
         create constraint trigger hold after update on account initially deferred
           for each row execute function hold();
         select pg_advisory_lock(1)",
    )
    .await;
    let mut socket = sidecar.begin(json!({})).await;
    socket.data(&deposit(2, 5)).await;
    socket.send(json!({"type": "commit"})).await;
    database.wait_until_blocked(1).await;
    run_on(BINARY, &database, &["top", "--abort", id(&writers(&database).await[0])])
        .await
        .fails_with("is committing");
    psql.execute("select pg_advisory_unlock(1)").await;
    assert_eq!(socket.receive().await["payload"], "Executed 'COMMIT' command");
    assert_eq!(database.text(BALANCES).await, "5,105");
}

#[tokio::test]
async fn watch_shows_a_transaction_come_and_go() {
    let database = bank().await;
    let sidecar = launch(&database).config(patient()).start().await;
    for (flags, none, some) in [
        (&[][..], "no transaction is open", "  account"),
        (&["--json"], "[]", r#""lockedTables":["account"]"#),
    ] {
        let mut top = Command::new(BINARY);
        top.args(["top", "--watch", "20ms", "--database-url", &database.url()]).args(flags);
        let mut top = top.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        let mut lines = BufReader::new(top.stdout.take().unwrap()).lines();
        let mut read_until = async |wanted: &dyn Fn(&str) -> bool| {
            let found = async { while !wanted(&lines.next_line().await.unwrap().expect("top goes on")) {} };
            in_time("top shows it", found).await;
        };

        read_until(&|line| line == none).await;
        let mut socket = sidecar.begin(json!({})).await;
        socket.data(&deposit(1, 5)).await;
        read_until(&|line| line.contains(some)).await;
        socket.commit().await;
        read_until(&|line| line == none).await;
    }
}
