//! Exactly once.

use futures_util::future::join_all;
use graphql_tx_testkit::{Cut, Database, Link, Socket, code, eventually};
use serde_json::{Value, json};

use crate::bank::{BALANCES, Bank, SCHEMA, add_entry, deposit, launch};

fn keyed(key: &str) -> [(&str, &str); 1] {
    [("Idempotency-Key", key)]
}

#[tokio::test]
async fn a_repeated_init_is_told_of_the_first_commit_only() {
    let bank = Bank::open(json!({})).await;
    assert_eq!(bank.database.text("select to_regnamespace('graphql_tx')").await, "");
    let init = json!({"idempotency_key": "k", "headers": {"x-hasura-user-id": "ada"}});
    bank.sidecar.begin(init.clone()).await.abort().await;
    let mut socket = bank.sidecar.begin(init.clone()).await;
    socket.data(&deposit(1, 5)).await;
    socket.commit().await;

    let reply = bank.sidecar.socket().await.init(init.clone()).await;
    assert_eq!((&reply["type"], code(&reply)), (&json!("init_error"), "already-committed"));
    // The key is the identity's own, and the endpoint's.
    bank.sidecar.begin(json!({"idempotency_key": "k", "headers": {"x-hasura-user-id": "bob"}})).await;
    launch(&bank.database.url(), json!({})).arguments(&["--name", "other"]).start().await.begin(init).await;
}

#[tokio::test]
async fn http_replays_the_first_response_and_refuses_another_request() {
    let bank = Bank::open(json!({})).await;
    let query = "mutation ($id: Int!, $by: Int) { update_account_by_pk(pk_columns: {id: $id}, _inc: {balance: $by}) { balance } }";
    let request = |variables: Value| json!({"query": query, "variables": variables});
    let first = bank.sidecar.request(&keyed("k"), request(json!({"id": 1, "by": 5}))).await;
    bank.sidecar.query(&deposit(1, 1)).await;
    assert_eq!(bank.sidecar.request(&keyed("k"), request(json!({"by": 5, "id": 1}))).await, first);
    assert_eq!(
        code(&bank.sidecar.request(&keyed("k"), request(json!({"id": 1, "by": 6}))).await),
        "bad-request"
    );

    let batch = json!([{"query": deposit(2, 1)}, {"query": deposit(2, 1)}]);
    let first = bank.sidecar.request(&keyed("batch"), batch.clone()).await;
    assert_eq!(bank.sidecar.request(&keyed("batch"), batch).await, first);
    assert_eq!(bank.balances().await, "106 102");
}

#[tokio::test]
async fn concurrent_duplicates_on_new_replicas_apply_once() {
    let bank = Bank::open(json!({})).await;
    let replica = bank.sidecar.launch.start().await;
    for isolation in ["read-committed", "serializable"] {
        let headers = [("Idempotency-Key", isolation), ("X-Transaction-Isolation", isolation)];
        let sidecars = [&bank.sidecar, &replica].into_iter().cycle().take(16);
        let responses =
            join_all(sidecars.map(|sidecar| sidecar.request(&headers, json!({"query": deposit(1, 5)}))))
                .await;
        assert!(
            responses.iter().all(|response| code(response).is_empty() && *response == responses[0]),
            "{responses:?}"
        );
    }
    assert_eq!(bank.balances().await, "110 100");
}

#[tokio::test]
async fn a_key_is_forgotten_after_its_retention() {
    let bank = Bank::open(json!({"idempotency": {"retention": "200ms"}})).await;
    eventually("the key applies again", async || {
        bank.sidecar.request(&keyed("k"), json!({"query": deposit(1, 1)})).await;
        bank.balances().await == "102 100"
    })
    .await;
    let _sweeps_at_start = bank.sidecar.launch.start().await;
    bank.database.wait_for("select count(*) from graphql_tx.idempotency_key", "0").await;
}

#[tokio::test]
async fn only_the_stored_features_need_ddl_rights() {
    let database = Database::new(SCHEMA).await;
    database.execute("create role plain_user login; grant all on account to plain_user").await;
    let sidecar = launch(&database.url().replace("postgres@", "plain_user@"), json!({})).start().await;
    assert_eq!(code(&sidecar.query(&deposit(1, 1)).await), "");
    let refusal = sidecar.request(&keyed("k"), json!({"query": deposit(1, 1)})).await;
    assert!(refusal.to_string().contains("CREATE SCHEMA graphql_tx AUTHORIZATION"), "{refusal}");

    database.execute("create schema graphql_tx authorization plain_user").await;
    assert_eq!(code(&sidecar.request(&keyed("k"), json!({"query": deposit(1, 1)})).await), "");
}

/// One try at a transfer. True if the client knows that it has been applied.
async fn transfer(address: &str, key: &str) -> bool {
    let Ok(mut socket) = Socket::connect(address, "/v1/graphql", "graphql-tx", &[]).await else {
        return false;
    };
    let began = socket.init(json!({"idempotency_key": key})).await;
    if began["type"] != "initialised" {
        return code(&began) == "already-committed";
    }
    socket.execute(&deposit(1, -1)).await;
    socket.execute(&deposit(2, 1)).await;
    socket.try_commit().await["payload"] == "Executed 'COMMIT' command"
}

#[tokio::test]
async fn a_cut_at_any_point_applies_each_transfer_exactly_once() {
    let database = Database::new(SCHEMA).await;
    let to_postgres = Link::to(database.server.port).await;
    let sidecar = launch(&to_postgres.url(&database.name), json!({})).start().await;
    let to_sidecar = Link::to(sidecar.address.rsplit(':').next().unwrap().parse().unwrap()).await;
    let mut transfers = 0;

    for cut in [Cut::Before, Cut::During, Cut::After] {
        // The key is in the statement that claims it.
        for step in ["BEGIN", "key-", "COMMIT;"] {
            transfers += 1;
            to_postgres.cut_at(step, cut);
            eventually("it is applied", async || {
                transfer(&sidecar.address, &format!("key-{transfers}")).await
            })
            .await;
            to_postgres.wait_for_cut().await;
        }
        // A client's frames are masked, so the trap is set just before the message that is to spring it.
        for messages_before in 0..4 {
            transfers += 1;
            let key = format!("key-{transfers}");
            let mut socket =
                Socket::connect(&to_sidecar.address(), "/v1/graphql", "graphql-tx", &[]).await.unwrap();
            let messages = [
                json!({"type": "init", "payload": {"idempotency_key": key}}),
                Socket::execute_message(&deposit(1, -1)),
                Socket::execute_message(&deposit(2, 1)),
                json!({"type": "commit"}),
            ];
            for message in &messages[..messages_before] {
                socket.ask(message.clone()).await;
            }
            to_sidecar.cut_at("", cut);
            assert_eq!(socket.ask(messages[messages_before].clone()).await, Value::Null);
            eventually("it is applied", async || transfer(&to_sidecar.address(), &key).await).await;
        }
    }
    assert_eq!(database.text(BALANCES).await, format!("{} {}", 100 - transfers, 100 + transfers));
}

#[tokio::test]
async fn keys_do_not_make_unrelated_serializable_transactions_conflict() {
    let bank = Bank::open(json!({})).await;
    bank.sidecar.begin(json!({"idempotency_key": "first"})).await.commit().await;
    // The planner then knows that the table is small, and would scan all of it.
    bank.database.execute("analyze graphql_tx.idempotency_key").await;
    let mut sockets = Vec::new();
    for id in 1..=3 {
        let mut socket =
            bank.sidecar.begin(json!({"isolation": "serializable", "idempotency_key": id.to_string()})).await;
        socket.data(&add_entry(id)).await;
        sockets.push(socket);
    }
    for mut socket in sockets {
        socket.commit().await;
    }
}

#[tokio::test]
async fn the_retention_of_a_prepared_key_starts_at_its_commit() {
    let bank =
        Bank::open(json!({"twoPhaseCommit": {"enabled": true}, "idempotency": {"retention": "3s"}})).await;
    let mut socket = bank.sidecar.begin(json!({"idempotency_key": "k"})).await;
    let id = socket.ask(json!({"type": "prepare"})).await["payload"]["transaction_id"].take();
    let decided = bank.database.text("select now()").await;
    assert_eq!(code(&bank.sidecar.query(&format!("commit(transactionId: {id})")).await), "");
    let expiry = format!(
        "select isfinite(expires_at), expires_at >= '{decided}'::timestamptz + '3s' from graphql_tx.idempotency_key"
    );
    assert_eq!(bank.database.text(&expiry).await, "t|t");
}
