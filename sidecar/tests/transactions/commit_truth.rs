//! Guarantee 1: the reply to commit is true.

use graphql_tx_testkit::{Cut, SqlSession, code};
use serde_json::{Value, json};

use crate::bank::{Bank, ENTRIES, ENTRY_OF_NO_ACCOUNT, add_entry, deposit};

#[tokio::test]
async fn a_deferred_constraint_fails_the_commit() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    socket.data(ENTRY_OF_NO_ACCOUNT).await;
    assert_eq!(code(&socket.try_commit().await), "constraint-violation");
    assert_eq!(socket.receive().await, Value::Null);
    assert_eq!(code(&bank.sidecar.query(ENTRY_OF_NO_ACCOUNT).await), "constraint-violation");
    assert_eq!(bank.entries().await, "");
}

#[tokio::test]
async fn a_link_that_breaks_during_commit_is_never_guessed_at() {
    let (bank, link) = Bank::open_over_link(json!({})).await;
    for (id, cut) in [(1, Cut::Before), (2, Cut::After)] {
        let mut socket = bank.sidecar.begin(Value::Null).await;
        socket.data(&add_entry(id)).await;
        link.cut_at("COMMIT;", cut);
        let reply = socket.try_commit().await;
        assert_eq!(code(&reply), "outcome-unknown");
        assert_eq!(reply["payload"]["errors"][0]["extensions"]["retryable"], Value::Null);
    }
    assert_eq!(bank.entries().await, "2");
}

#[tokio::test]
async fn no_error_of_a_poolers_own_making_passes_for_a_rollback() {
    let (bank, link) = Bank::open_over_link(json!({"twoPhaseCommit": {"enabled": true}})).await;
    for (severity, sqlstate) in
        [("FATAL", "58000"), ("FATAL", "57P01"), ("FATAL", "25P03"), ("ERROR", "40001"), ("ERROR", "42501")]
    {
        link.last_words(severity, sqlstate);
        link.cut_at("; COMMIT;", Cut::After);
        assert_eq!(
            code(&bank.sidecar.query(&deposit(1, 1)).await),
            "outcome-unknown",
            "{severity} {sqlstate}"
        );

        // For these two, Postgres's own records settle it.
        link.cut_at("PREPARE TRANSACTION", Cut::After);
        let id =
            bank.sidecar.query(&deposit(2, 1).replace("mutation", "prepare T")).await["transactions"]["T"]
                .take();
        link.cut_at("COMMIT PREPARED", Cut::After);
        assert_eq!(
            code(&bank.sidecar.query(&format!("commit(transactionId: {id})")).await),
            "",
            "{severity} {sqlstate}"
        );
        link.wait_for_cut().await;
    }
    assert_eq!(bank.balances().await, "105 105");
}

#[tokio::test]
async fn an_idempotency_key_is_proof_of_a_commit_whose_reply_was_lost() {
    let (bank, link) = Bank::open_over_link(json!({})).await;
    let mut socket = bank.sidecar.begin(json!({"idempotency_key": "k"})).await;
    socket.data(&add_entry(1)).await;
    link.cut_at("COMMIT;", Cut::After);
    socket.commit().await;
    link.wait_for_cut().await;
    assert_eq!(bank.entries().await, "1");
}

#[tokio::test]
async fn a_session_that_was_ended_before_commit_is_a_plain_failure() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    socket.data(&add_entry(1)).await;
    let pid = socket.data("{ session { pid } }").await["session"][0]["pid"].take();
    bank.database.wait_for(&format!("select pg_terminate_backend({pid})"), "f").await;
    assert_eq!(code(&socket.try_commit().await), "database-unavailable");
    assert_eq!(bank.entries().await, "");
}

/// Commits of entries wait until this session lets go of its lock.
async fn hold_commits(bank: &Bank) -> SqlSession {
    let mut gate = bank.database.connect().await;
    gate.execute(
        "create function wait() returns trigger language plpgsql as 'begin perform pg_advisory_xact_lock(1); return null; end';
         create constraint trigger wait after insert on entry initially deferred for each row execute function wait();
         select pg_advisory_lock(1)",
    )
    .await;
    gate
}

#[tokio::test]
async fn neither_a_lost_client_nor_a_deadline_cancels_a_commit() {
    let bank = Bank::open(json!({})).await;
    let mut gate = hold_commits(&bank).await;
    let mut leaver = bank.sidecar.begin(Value::Null).await;
    let mut flooder = bank.sidecar.begin(Value::Null).await;
    let mut stayer = bank.sidecar.begin(json!({"max_duration": "2s"})).await;
    for (id, socket) in [(2, &mut stayer), (1, &mut leaver), (3, &mut flooder)] {
        socket.data(&add_entry(id)).await;
        socket.send(json!({"type": "commit"})).await;
    }
    bank.database.wait_until_blocked(3).await;
    drop(leaver);
    for _ in 0..51 {
        flooder.send_text(&" ".repeat(1_000_000)).await;
    }
    assert_eq!(code(&flooder.receive().await), "outcome-unknown");
    // Until the stayer's deadline has passed.
    tokio::time::sleep(std::time::Duration::from_millis(2500)).await;

    gate.execute("select pg_advisory_unlock(1)").await;
    assert_eq!(stayer.receive().await["payload"], "Executed 'COMMIT' command");
    bank.database.wait_for(ENTRIES, "1 2 3").await;
}

#[tokio::test]
async fn a_commit_goes_on_when_the_sidecar_is_killed() {
    let bank = Bank::open(json!({})).await;
    let mut gate = hold_commits(&bank).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    socket.data(&add_entry(1)).await;
    socket.send(json!({"type": "commit"})).await;
    bank.database.wait_until_blocked(1).await;
    drop(bank.sidecar);
    // Long enough for Postgres to notice the closed socket, if it were looking.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    gate.execute("select pg_advisory_unlock(1)").await;
    bank.database.wait_for(ENTRIES, "1").await;
}
