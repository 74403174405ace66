//! Guarantee 6: no kind of work starves another, and the pool keeps its size.

use futures_util::future::join_all;
use graphql_tx_testkit::{Server, code, eventually};
use serde_json::{Value, json};

use crate::bank::{Bank, ENTRIES, SCHEMA, add_entry, deposit, launch};

const OTHER_ACCOUNT: &str = "{ account_by_pk(id: 2) { balance } }";

#[tokio::test]
async fn held_transactions_cannot_starve_the_rest() {
    let bank = Bank::open(json!({"pool": {"maxConnections": 3, "acquireTimeout": "1s"}})).await;
    let (mut first, _second) = (bank.sidecar.begin(Value::Null).await, bank.sidecar.begin(Value::Null).await);
    let mut third = bank.sidecar.socket().await;
    let refusal = third.init(Value::Null).await;
    assert_eq!((code(&refusal), &refusal["retryable"]), ("pool-exhausted", &json!(true)));
    assert_eq!(code(&bank.sidecar.query(&deposit(1, 1)).await), "");

    // A doomed transaction gives its connection back without waiting for its client.
    first.execute("{ nothing }").await;
    assert_eq!(third.init(Value::Null).await["type"], "initialised");
}

#[tokio::test]
async fn requests_that_wait_for_one_row_leave_room_for_reads() {
    let locking_read = "{ account_by_pk(id: 1) @lock { id } }".to_owned();
    for (size, most_waiting, waiter) in
        [(10, 8, deposit(1, 1)), (10, 8, locking_read), (5, 4, deposit(1, 1)), (1, 1, deposit(1, 1))]
    {
        let settings = json!({"pool": {"maxConnections": size, "acquireTimeout": "50s"}, "transactions": {"lockTimeout": "5m", "statementTimeout": "5m", "idleTimeout": "5m"}});
        let bank = Bank::open(settings).await;
        let mut holder = bank.sidecar.begin(Value::Null).await;
        holder.data(&deposit(1, 1)).await;
        let (responses, ()) = tokio::join!(join_all((0..12).map(|_| bank.sidecar.query(&waiter))), async {
            bank.database.wait_until_blocked(most_waiting).await;
            assert_eq!(bank.sidecar.query(OTHER_ACCOUNT).await["data"]["account_by_pk"]["balance"], 100);
            holder.commit().await;
        });
        assert!(responses.iter().all(|response| code(response).is_empty()), "{responses:?}");
    }
}

#[tokio::test]
async fn reads_that_wait_for_one_table_leave_room_for_reads_of_another() {
    for (size, most_waiting) in [(10, 9), (3, 3)] {
        let settings = json!({"pool": {"maxConnections": size, "acquireTimeout": "50s"}, "transactions": {"lockTimeout": "5m", "statementTimeout": "5m"}});
        let bank = Bank::open(settings).await;
        let mut migration = bank.database.connect().await;
        migration.execute("begin; lock table entry").await;
        let (responses, ()) =
            tokio::join!(join_all((0..20).map(|_| bank.sidecar.query("{ entry { id } }"))), async {
                bank.database.wait_until_blocked(most_waiting).await;
                assert_eq!(bank.sidecar.query(OTHER_ACCOUNT).await["data"]["account_by_pk"]["balance"], 100);
                migration.execute("commit").await;
            });
        assert!(responses.iter().all(|response| code(response).is_empty()), "{responses:?}");
    }
}

#[tokio::test]
async fn commits_that_wait_for_a_standby_keep_their_places_and_are_not_cancelled() {
    let server = Server::start(&[]);
    let database = server.database(SCHEMA).await;
    let deadlines = json!({"statementTimeout": "1s", "lockTimeout": "100ms", "maxDuration": "2s"});
    let settings = json!({"pool": {"maxConnections": 2, "acquireTimeout": "1s"}, "transactions": deadlines});
    let sidecar = launch(&database.url(), settings).start().await;
    let require_standby = async |name: &str| {
        database.execute(&format!("alter system set synchronous_standby_names = '{name}'")).await;
        database.execute("select pg_reload_conf()").await;
    };
    require_standby("absent").await;
    let mut next_id = 0;
    let mut write = async || {
        next_id += 1;
        code(&sidecar.query(&add_entry(next_id)).await).to_owned()
    };
    eventually("Postgres waits for the standby", async || write().await == "outcome-unknown").await;
    assert_eq!(
        [write().await, write().await, write().await],
        ["outcome-unknown", "pool-exhausted", "pool-exhausted"]
    );
    assert_eq!(
        database.text("select count(*) from pg_stat_activity where wait_event = 'SyncRep'").await,
        "2"
    );
    assert_eq!((code(&sidecar.query(OTHER_ACCOUNT).await), sidecar.ops("/readyz").await.0), ("", 200));

    require_standby("").await;
    let saved: Vec<_> = (1..=next_id - 2).map(|id| id.to_string()).collect();
    database.wait_for(ENTRIES, &saved.join(" ")).await;
    eventually("the places are free", async || code(&sidecar.query(&deposit(1, 1)).await).is_empty()).await;
}

#[tokio::test]
async fn a_commit_on_a_link_that_has_died_in_silence_gives_its_place_back() {
    let deadlines = json!({"statementTimeout": "1s", "lockTimeout": "100ms"});
    let settings = json!({"pool": {"maxConnections": 2, "acquireTimeout": "1s"}, "transactions": deadlines});
    let (bank, link) = Bank::open_over_link(settings).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    socket.data(&add_entry(1)).await;
    link.forget_open_connections();
    assert_eq!(code(&socket.try_commit().await), "outcome-unknown");
    let mut next = bank.sidecar.socket().await;
    eventually("the only place is free", async || next.init(Value::Null).await["type"] == "initialised")
        .await;
}
