//! Interactive transactions over plain HTTP.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use graphql_tx_testkit::{Sidecar, code, eventually, free_port, http_client};
use serde_json::{Value, json};

use crate::bank::{Bank, add_entry, deposit};

const ADA: (&str, &str) = ("x-hasura-user-id", "ada");

async fn begin(sidecar: &Sidecar, options: Value) -> String {
    let response = sidecar.post("/v1/transactions", &[ADA], options).await;
    response["id"].as_str().unwrap_or_else(|| panic!("{response}")).to_owned()
}

async fn execute(sidecar: &Sidecar, id: &str, document: &str) -> Value {
    sidecar.request(&[ADA, ("x-transaction-id", id)], json!({"query": document})).await
}

async fn command(sidecar: &Sidecar, id: &str, name: &str) -> Value {
    sidecar.post(&format!("/v1/transactions/{id}/{name}"), &[ADA], json!({"name": "a"})).await
}

#[tokio::test]
async fn commits_aborts_and_then_knows_the_id_no_more() {
    let bank = Bank::open(json!({})).await;
    let sidecar = &bank.sidecar;
    let (kept, dropped) =
        (begin(sidecar, json!({"isolation": "serializable"})).await, begin(sidecar, Value::Null).await);
    execute(sidecar, &kept, &add_entry(1)).await;
    execute(sidecar, &dropped, &add_entry(2)).await;
    assert_eq!(
        execute(sidecar, &kept, "{ session { isolation } }").await["data"]["session"][0]["isolation"],
        "serializable"
    );
    assert_eq!(bank.entries().await, "");

    assert_eq!(command(sidecar, &kept, "commit").await, json!({"outcome": "committed"}));
    assert_eq!(command(sidecar, &dropped, "abort").await, json!({"outcome": "aborted"}));
    for id in [kept.as_str(), "made-up", ""] {
        assert_eq!(code(&execute(sidecar, id, &add_entry(3)).await), "unknown-transaction");
    }
    assert_eq!(bank.entries().await, "1");
}

#[tokio::test]
async fn the_id_is_bound_to_the_identity() {
    let bank = Bank::open(json!({})).await;
    let id = begin(&bank.sidecar, Value::Null).await;
    let bob = [("x-hasura-user-id", "bob"), ("x-transaction-id", &id)];
    assert_eq!(
        code(&bank.sidecar.request(&bob, json!({"query": add_entry(1)})).await),
        "unknown-transaction"
    );
    assert_eq!(
        code(&bank.sidecar.post(&format!("/v1/transactions/{id}/abort"), &bob, Value::Null).await),
        "unknown-transaction"
    );
    assert_eq!(code(&command(&bank.sidecar, &id, "commit").await), "");
}

#[tokio::test]
async fn a_failure_dooms_it_until_a_rollback_to() {
    let bank = Bank::open(json!({})).await;
    let sidecar = &bank.sidecar;
    for (revive, expected) in [(false, "transaction-aborted"), (true, "")] {
        let id = begin(sidecar, Value::Null).await;
        execute(sidecar, &id, &deposit(1, 5)).await;
        command(sidecar, &id, "savepoint").await;
        assert_eq!(
            code(&sidecar.request(&[ADA, ("x-transaction-id", &id)], json!({"query": 1})).await),
            "parse-failed"
        );
        if revive {
            command(sidecar, &id, "rollback_to").await;
        }
        assert_eq!(code(&command(sidecar, &id, "commit").await), expected);
    }
    assert_eq!(bank.balances().await, "105 100");
}

#[tokio::test]
async fn a_mutation_by_get_or_an_unknown_command_dooms_it() {
    let bank = Bank::open(json!({})).await;
    let sidecar = &bank.sidecar;
    let (by_get, mistyped) = (begin(sidecar, Value::Null).await, begin(sidecar, Value::Null).await);
    execute(sidecar, &by_get, &add_entry(1)).await;
    execute(sidecar, &mistyped, &add_entry(2)).await;

    let url =
        reqwest::Url::parse_with_params(&sidecar.url("/v1/graphql"), [("query", add_entry(3))]).unwrap();
    let request = http_client().get(url).header(ADA.0, ADA.1).header("x-transaction-id", &by_get);
    assert_eq!(request.send().await.unwrap().status(), 405);
    assert_eq!(code(&command(sidecar, &mistyped, "rollback").await), "not-found");
    for id in [by_get, mistyped] {
        assert_eq!(code(&command(sidecar, &id, "commit").await), "transaction-aborted");
    }
    assert_eq!(bank.entries().await, "");
}

#[tokio::test]
async fn one_waiting_request_too_many_is_refused_at_once_and_dooms_it() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let bank = Bank::open(json!({"transactions": {"lockTimeout": "5m", "statementTimeout": "5m"}})).await;
    let (sidecar, mut gate) = (&bank.sidecar, bank.database.connect().await);
    gate.execute("begin; select from account for update").await;
    let (id, held_up) = (begin(sidecar, Value::Null).await, deposit(1, 5));
    let flood = async {
        bank.database.wait_until_blocked(1).await;
        let mut waiting: FuturesUnordered<_> =
            (0..1025).map(|_| execute(sidecar, &id, "{ __typename }")).collect();
        assert_eq!(code(&waiting.next().await.unwrap()), "limit-exceeded");
        gate.execute("rollback").await;
        assert!(waiting.all(async |response| code(&response).is_empty()).await);
    };
    tokio::join!(execute(sidecar, &id, &held_up), flood);
    assert_ne!(code(&command(sidecar, &id, "commit").await), "");
    assert_eq!(bank.balances().await, "100 100");
}

#[tokio::test]
async fn a_silent_or_lost_client_rolls_back() {
    let bank = Bank::open(json!({"transactions": {"statementTimeout": "10m"}})).await;
    let sidecar = &bank.sidecar;
    let id = begin(sidecar, json!({"idle_timeout": "2s"})).await;
    execute(sidecar, &id, &deposit(1, 5)).await;
    assert!(bank.can_lock("30s").await);
    assert_eq!(code(&command(sidecar, &id, "commit").await), "transaction-timeout");

    let id = begin(sidecar, Value::Null).await;
    execute(sidecar, &id, &deposit(1, 5)).await;
    tokio::select! {
        response = execute(sidecar, &id, "{ slow { id } }") => panic!("it did not wait: {response}"),
        () = bank.database.wait_until_blocked(1) => {}
    }
    assert!(bank.can_lock("30s").await);
    assert_eq!(code(&command(sidecar, &id, "commit").await), "unknown-transaction");
    assert_eq!(bank.balances().await, "100 100");
}

#[tokio::test]
async fn replicas_forward_to_the_holder_named_in_a_signed_id() {
    let bank = Bank::open(json!({})).await;
    let replica = async |secret: &str| {
        let address = format!("127.0.0.1:{}", free_port());
        let flags = ["--listen", &address, "--advertise", &address, "--peer-secret", secret];
        bank.sidecar.launch.clone().arguments(&flags).start().await
    };
    let (holder, peer, stranger) = (replica("same").await, replica("same").await, replica("other").await);
    let id = begin(&holder, Value::Null).await;
    assert_eq!(execute(&peer, &id, &add_entry(1)).await, json!({"data": {"insert_entry_one": {"id": 1}}}));
    assert_eq!(code(&execute(&stranger, &id, &add_entry(2)).await), "unknown-transaction");
    assert_eq!(code(&execute(&bank.sidecar, &id, &add_entry(3)).await), "unknown-transaction");
    assert_eq!(command(&peer, &id, "commit").await, json!({"outcome": "committed"}));

    let id = begin(&holder, Value::Null).await;
    drop(holder);
    eventually("it is gone", async || code(&command(&peer, &id, "commit").await) == "unknown-transaction")
        .await;
    assert_eq!(bank.entries().await, "1");
}
