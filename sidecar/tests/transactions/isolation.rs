//! Each isolation level at work between two sockets, and the conflicts that are worth a retry.

use graphql_tx_testkit::{Socket, code};
use serde_json::{Value, json};

use crate::bank::{Bank, deposit, launch};

const BALANCE: &str = "{ account_by_pk(id: 1) { balance } }";

fn assert_retryable(reply: &Value, expected: &str) {
    assert_eq!(code(reply), expected, "{reply}");
    assert_eq!(reply["payload"]["errors"][0]["extensions"]["retryable"], true);
}

#[tokio::test]
async fn only_read_committed_sees_a_commit_made_meanwhile() {
    let bank = Bank::open(json!({})).await;
    for (isolation, sees_it) in
        [(Value::Null, true), (json!("read-committed"), true), (json!("repeatable-read"), false)]
    {
        let mut reader = bank.sidecar.begin(json!({"isolation": isolation})).await;
        let before = reader.data(BALANCE).await;
        let mut writer = bank.sidecar.begin(Value::Null).await;
        writer.data(&deposit(1, 1)).await;
        assert_eq!(reader.data(BALANCE).await, before);
        writer.commit().await;
        assert_eq!(reader.data(BALANCE).await != before, sees_it, "{isolation}");
    }
}

#[tokio::test]
async fn repeatable_read_refuses_a_lost_update() {
    let bank = Bank::open(json!({})).await;
    let mut late = bank.sidecar.begin(json!({"isolation": "repeatable-read"})).await;
    late.data(BALANCE).await;
    bank.sidecar.query(&deposit(1, 1)).await;
    assert_retryable(&late.execute(&deposit(1, 1)).await, "serialization-failure");
    assert_retryable(&late.try_commit().await, "transaction-aborted");
}

#[tokio::test]
async fn only_serializable_refuses_write_skew() {
    let bank = Bank::open(json!({})).await;
    for (isolation, refused) in [("repeatable-read", false), ("serializable", true)] {
        let mut sockets = Vec::new();
        for _ in 0..2 {
            let mut socket = bank.sidecar.begin(json!({"isolation": isolation})).await;
            socket.data("{ account { balance } }").await;
            sockets.push(socket);
        }
        sockets[0].data(&deposit(1, -10)).await;
        sockets[1].data(&deposit(2, -10)).await;
        sockets[0].commit().await;
        match refused {
            true => assert_retryable(&sockets[1].try_commit().await, "serialization-failure"),
            false => sockets[1].commit().await,
        }
    }
    assert_eq!(bank.balances().await, "80 90");
}

#[tokio::test]
async fn one_side_of_a_deadlock_is_told_to_retry() {
    let bank = Bank::open(json!({})).await;
    let (mut first, mut second) =
        (bank.sidecar.begin(Value::Null).await, bank.sidecar.begin(Value::Null).await);
    first.data(&deposit(1, 1)).await;
    second.data(&deposit(2, 1)).await;
    first.send(Socket::execute_message(&deposit(2, 1))).await;
    bank.database.wait_until_blocked(1).await;
    let mut replies = [second.execute(&deposit(1, 1)).await, first.receive().await];
    replies.sort_by_key(|reply| reply["type"].to_string());
    assert_eq!(replies[0]["type"], "data");
    assert_retryable(&replies[1], "deadlock-detected");
}

#[tokio::test]
async fn a_lock_wait_is_bounded() {
    let bank = Bank::open(json!({})).await;
    let mut holder = bank.sidecar.begin(Value::Null).await;
    holder.data(&deposit(1, 1)).await;
    let mut waiter = bank.sidecar.begin(json!({"lock_timeout": "50ms"})).await;
    assert_retryable(&waiter.execute(&deposit(1, 1)).await, "lock-timeout");
}

#[tokio::test]
async fn a_one_request_mutation_is_retried_within_its_bound() {
    let bank = Bank::open(json!({})).await;
    let serializable = [("X-Transaction-Isolation", "serializable")];
    let request = json!({"query": deposit(1, 1)});
    for (max_retries, expected) in [(0, "serialization-failure"), (1, "")] {
        let settings = json!({"transactions": {"maxRetries": max_retries}});
        let sidecar = launch(&bank.database.url(), settings).start().await;
        let mut rival = bank.sidecar.begin(Value::Null).await;
        rival.data(&deposit(1, 10)).await;
        let (response, ()) = tokio::join!(sidecar.request(&serializable, request.clone()), async {
            bank.database.wait_until_blocked(1).await;
            rival.commit().await;
        });
        assert_eq!(code(&response), expected, "{response}");
    }
    assert_eq!(bank.balances().await, "121 100");
}

#[tokio::test]
async fn the_snapshot_is_taken_by_the_first_statement_and_not_by_init() {
    let bank = Bank::open(json!({})).await;
    let mut late = bank.sidecar.begin(json!({"isolation": "repeatable-read"})).await;
    bank.sidecar.query(&deposit(1, 1)).await;
    assert_eq!(late.data(&deposit(1, 1)).await["update_account_by_pk"]["balance"], 102);
}
