//! After hooks while replicas differ: no event goes to the wrong hook, to the dead letters, or out of order.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use graphql_tx_testkit::{Database, Sidecar, code};
use serde_json::{Value, json};

use crate::bank::{SCHEMA, add_entry, launch};
use crate::hook_server::HookServer;

const EVENTS: &str =
    "select count(*) filter (where not dead), count(*) filter (where dead) from graphql_tx.outbox";

async fn replica(database: &Database, servers: &[&HookServer], grace: &str) -> Sidecar {
    let hooks: Vec<_> = servers.iter().map(|server| server.hook("entry", "create", "after")).collect();
    launch(&database.url(), json!({"hooks": hooks, "hookGracePeriod": grace})).start().await
}

/// It refuses every call until the flag is set.
async fn server_that_is_down() -> (HookServer, Arc<AtomicBool>) {
    let is_up = Arc::new(AtomicBool::new(false));
    let flag = is_up.clone();
    let answer =
        move |_| std::future::ready((if flag.load(Ordering::Relaxed) { 200 } else { 503 }, String::new()));
    (HookServer::start(answer).await, is_up)
}

#[tokio::test]
async fn an_event_waits_for_a_replica_that_has_its_hook() {
    let (database, old, (new, is_up)) =
        (Database::new(SCHEMA).await, HookServer::accepting().await, server_that_is_down().await);
    let older = replica(&database, &[&old], "1h").await;
    let newer = replica(&database, &[&new, &old], "1h").await;
    assert_eq!(code(&newer.query(&add_entry(1)).await), "");
    database.wait_for(EVENTS, "1|0").await;
    let launch = newer.launch.clone();
    drop(newer);
    database.wait_for("select count(*) from graphql_tx.hook_event where next_attempt_at < now()", "1").await;

    // The older replica looks at the outbox for an event of its own, and leaves the other where it is.
    assert_eq!(code(&older.query(&add_entry(2)).await), "");
    database.wait_for(EVENTS, "1|0").await;
    is_up.store(true, Ordering::Relaxed);
    let _newer = launch.start().await;
    database.wait_for(EVENTS, "0|0").await;
    assert_eq!(old.seen("/data/id"), [1, 2]);
    assert!(new.seen("/data/id").iter().all(|id| id == 1));
}

#[tokio::test]
async fn the_event_of_a_removed_hook_goes_to_no_other_and_comes_back_with_its_hook() {
    let (database, kept, (removed, is_up)) =
        (Database::new(SCHEMA).await, HookServer::accepting().await, server_that_is_down().await);
    let _remaining = replica(&database, &[&kept], "1s").await;
    let leaving = replica(&database, &[&kept, &removed], "1s").await;
    assert_eq!(code(&leaving.query(&add_entry(1)).await), "");
    database.wait_for("select count(*) from graphql_tx.outbox", "1").await;
    drop(leaving);
    database.wait_for(EVENTS, "0|1").await;

    is_up.store(true, Ordering::Relaxed);
    let _back = replica(&database, &[&kept, &removed], "1s").await;
    database.wait_for(EVENTS, "0|0").await;
    assert_eq!(kept.seen("/data/id"), [1]);
}

#[tokio::test]
async fn an_event_follows_a_corrected_url_only_once_the_last_replica_with_the_old_one_has_gone() {
    let (database, (mistyped, _), corrected) =
        (Database::new(SCHEMA).await, server_that_is_down().await, HookServer::accepting().await);
    let _newer = replica(&database, &[&corrected], "100ms").await;
    let older = replica(&database, &[&mistyped], "10s").await;
    database.wait_for("select count(*) from graphql_tx.declared_hook", "2").await;
    assert_eq!(code(&older.query(&add_entry(1)).await), "");
    mistyped.wait_for_calls(3).await;
    assert!(corrected.received().is_empty());
    drop(older);
    database.wait_for(EVENTS, "0|0").await;
    assert_eq!(corrected.seen("/context/eventId"), mistyped.seen("/context/eventId")[..1]);
}

#[tokio::test]
async fn a_transactions_events_keep_their_order_across_replicas_and_failures() {
    let database = Database::new(SCHEMA).await;
    database
        .execute(&format!(
            "alter database {} set default_transaction_isolation = serializable",
            database.name
        ))
        .await;
    let fails_once =
        |body: &Value| body["context"]["attempt"] == 1 && body["data"]["id"].as_i64().unwrap() % 45 == 0;
    let server = HookServer::start(move |body| {
        std::future::ready((if fails_once(&body) { 503 } else { 200 }, String::new()))
    })
    .await;
    let replicas = [replica(&database, &[&server], "1h").await, replica(&database, &[&server], "1h").await];
    for (first, replica) in [1000, 2000].into_iter().zip(&replicas) {
        let mut socket = replica.begin(Value::Null).await;
        for ids in [first..first + 100, first + 100..first + 101, first + 101..first + 150] {
            let rows: Vec<_> = ids.map(|id| format!("{{id: {id}}}")).collect();
            socket
                .data(&format!(
                    "mutation {{ insert_entry(objects: [{}]) {{ affected_rows }} }}",
                    rows.join(",")
                ))
                .await;
        }
        socket.commit().await;
    }
    database.wait_for(EVENTS, "0|0").await;
    let accepted = server.received().into_iter().filter(|call| !fails_once(&call.body));
    let (first, second): (Vec<_>, Vec<_>) =
        accepted.map(|call| call.body["data"]["id"].as_i64().unwrap()).partition(|id| *id < 2000);
    assert_eq!((first, second), ((1000..1150).collect(), (2000..2150).collect()));
}
