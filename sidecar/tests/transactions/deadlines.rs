//! Guarantee 4: a lost or silent client rolls back, and a frozen sidecar does too.

use graphql_tx_testkit::{Socket, code};
use serde_json::{Value, json};

use crate::bank::{Bank, add_entry, deposit};

/// So that only the behaviour under test can free a lock.
fn patient() -> Value {
    json!({"transactions": {"idleTimeout": "10m", "maxDuration": "10m", "statementTimeout": "10m", "lockTimeout": "10m"}})
}

#[tokio::test]
async fn a_lost_client_rolls_back_even_in_the_middle_of_a_statement() {
    let bank = Bank::open(patient()).await;
    for busy in [false, true] {
        let mut socket = bank.sidecar.begin(Value::Null).await;
        socket.data(&deposit(1, 5)).await;
        if busy {
            socket.send(Socket::execute_message("{ slow { id } }")).await;
            socket.send(json!({"type": "commit"})).await;
            bank.database.wait_until_blocked(1).await;
        }
        drop(socket);
        assert!(bank.can_lock("30s").await);
        assert_eq!(bank.balances().await, "100 100");
    }
}

#[tokio::test]
async fn a_lost_http_client_does_not_commit_later() {
    let bank = Bank::open(patient()).await;
    let mut holder = bank.database.connect().await;
    holder.execute("begin; select from account for update").await;
    let document = deposit(1, 5);
    tokio::select! {
        response = bank.sidecar.query(&document) => panic!("it did not wait: {response}"),
        () = bank.database.wait_until_blocked(1) => {}
    }
    bank.database.wait_until_blocked(0).await;
    holder.execute("commit").await;
    assert_eq!(bank.balances().await, "100 100");
}

#[tokio::test]
async fn an_idle_transaction_is_rolled_back_and_told() {
    let bank = Bank::open(json!({"transactions": {"idleTimeout": "1s"}})).await;
    let mut socket = bank.sidecar.socket().await;
    // Asking for longer than the endpoint allows changes nothing.
    socket.send(json!({"type": "init", "payload": {"idle_timeout": "1h"}})).await;
    socket.send(Socket::execute_message(&deposit(1, 5))).await;
    assert_eq!(socket.receive().await["type"], "initialised");
    assert_eq!(socket.receive().await["type"], "data");

    assert_eq!(code(&socket.receive().await), "transaction-timeout");
    assert!(bank.can_lock("1ms").await);
    assert_eq!(code(&socket.execute(&add_entry(1)).await), "transaction-aborted");
    assert_eq!(code(&socket.try_commit().await), "transaction-aborted");
    assert_eq!((bank.balances().await.as_str(), bank.entries().await.as_str()), ("100 100", ""));
}

#[tokio::test]
async fn the_total_deadline_ends_a_blocked_or_a_chatty_transaction() {
    let bank = Bank::open(patient()).await;
    let mut holder = bank.sidecar.begin(Value::Null).await;
    holder.data(&deposit(2, 1)).await;
    let mut blocked = bank.sidecar.begin(json!({"max_duration": "2s"})).await;
    blocked.data(&deposit(1, 5)).await;
    assert_eq!(code(&blocked.execute(&deposit(2, 5)).await), "transaction-timeout");
    holder.abort().await;
    assert!(bank.can_lock("30s").await);

    let mut chatty = bank.sidecar.begin(json!({"max_duration": "300ms"})).await;
    let mut reply = chatty.execute(&deposit(1, 1)).await;
    while reply["type"] == "data" {
        reply = chatty.execute(&deposit(1, 1)).await;
    }
    assert_eq!(code(&reply), "transaction-timeout");
    assert_eq!(bank.balances().await, "100 100");
}

#[tokio::test]
async fn a_statement_has_a_deadline_in_and_outside_a_transaction() {
    let bank = Bank::open(json!({"transactions": {"statementTimeout": "2s"}})).await;
    let mut socket = bank.sidecar.begin(json!({"statement_timeout": "100ms"})).await;
    assert_eq!(code(&socket.execute("{ slow { id } }").await), "transaction-timeout");
    assert_eq!(code(&bank.sidecar.query("{ slow { id } }").await), "transaction-timeout");
}

#[tokio::test]
async fn a_client_that_reads_nothing_cannot_keep_its_locks() {
    let bank = Bank::open(json!({})).await;
    bank.database.execute("insert into entry values (1, 1, repeat('x', 1000000))").await;
    let mut socket = bank.sidecar.begin(json!({"idle_timeout": "2s"})).await;
    socket.data(&deposit(1, 5)).await;
    for _ in 0..200 {
        socket.send(Socket::execute_message("{ entry { author } }")).await;
    }
    socket.send(json!({"type": "commit"})).await;
    assert!(bank.can_lock("30s").await);
    assert_eq!(bank.balances().await, "100 100");
}

#[tokio::test]
async fn postgres_frees_the_locks_of_a_frozen_sidecar() {
    let bank = Bank::open(json!({"transactions": {"idleTimeout": "2s"}})).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    socket.data(&deposit(1, 5)).await;
    bank.sidecar.freeze().await;
    socket.send(json!({"type": "commit"})).await;
    assert!(bank.can_lock("30s").await);
    bank.sidecar.signal("CONT");
    assert_eq!(code(&socket.receive().await), "transaction-timeout");
    assert_eq!(bank.balances().await, "100 100");
}
