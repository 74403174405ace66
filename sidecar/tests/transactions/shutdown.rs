use graphql_tx_testkit::{Socket, code, eventually};
use serde_json::{Value, json};

use crate::bank::{Bank, add_entry, deposit};

#[tokio::test]
async fn open_transactions_finish_and_new_ones_are_refused() {
    let mut bank = Bank::open(json!({"transactions": {"drainTimeout": "10m"}})).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    let mut idle = bank.sidecar.socket().await;
    let id = bank.sidecar.post("/v1/transactions", &[], Value::Null).await["id"].as_str().unwrap().to_owned();
    bank.sidecar.signal("TERM");
    eventually("it drains", async || bank.sidecar.ops("/readyz").await.0 == 503).await;

    assert_eq!(code(&idle.init(Value::Null).await), "shutting-down");
    assert_eq!(code(&bank.sidecar.query(&add_entry(3)).await), "shutting-down");
    assert_eq!(bank.sidecar.ops("/healthz").await.0, 200);
    socket.data(&add_entry(1)).await;
    socket.commit().await;
    bank.sidecar.request(&[("x-transaction-id", &id)], json!({"query": add_entry(2)})).await;
    let ended = bank.sidecar.post(&format!("/v1/transactions/{id}/commit"), &[], Value::Null).await;
    assert_eq!(ended, json!({"outcome": "committed"}));

    assert_eq!(bank.sidecar.exit_status().await.code(), Some(0));
    assert_eq!(bank.entries().await, "1 2");
}

#[tokio::test]
async fn what_is_open_at_the_deadline_is_rolled_back_and_told() {
    let mut bank = Bank::open(json!({"transactions": {"drainTimeout": "300ms"}})).await;
    let (mut idle, mut busy) = (bank.sidecar.begin(Value::Null).await, bank.sidecar.begin(Value::Null).await);
    idle.data(&deposit(1, 5)).await;
    busy.data(&deposit(2, 5)).await;
    busy.send(Socket::execute_message("{ slow { id } }")).await;
    bank.database.wait_until_blocked(1).await;
    bank.sidecar.signal("TERM");

    assert_eq!(
        (code(&idle.receive().await), code(&busy.receive().await)),
        ("shutting-down", "shutting-down")
    );
    assert_eq!(bank.sidecar.exit_status().await.code(), Some(0));
    assert!(bank.can_lock("30s").await);
    assert_eq!(bank.balances().await, "100 100");
}
