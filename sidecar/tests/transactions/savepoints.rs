use graphql_tx_testkit::{Database, Socket, code, free_port};
use serde_json::{Value, json};

use crate::bank::{Bank, ENTRIES, SCHEMA, add_entry, launch};

async fn ask(socket: &mut Socket, kind: &str, name: &str) -> Value {
    socket.ask(json!({"type": kind, "payload": {"name": name}})).await
}

#[tokio::test]
async fn rollback_to_revives_a_doomed_transaction() {
    let bank = Bank::open(json!({})).await;
    let name = "s0\"; commit; --";
    let mut socket = bank.sidecar.begin(Value::Null).await;
    socket.data(&add_entry(1)).await;
    let reply = ask(&mut socket, "savepoint", name).await;
    assert_eq!((&reply["type"], &reply["payload"]), (&json!("savepoint_set"), &json!({"name": name})));

    for failure in [add_entry(1), "{ nothing }".to_owned()] {
        socket.data(&add_entry(2)).await;
        assert_eq!(socket.execute(&failure).await["type"], "error");
        assert_eq!(code(&ask(&mut socket, "savepoint", "later").await), "transaction-aborted");
        assert_eq!(code(&ask(&mut socket, "release", name).await), "transaction-aborted");
        assert_eq!(ask(&mut socket, "rollback_to", name).await["type"], "rolled_back_to");
    }
    socket.data(&add_entry(3)).await;
    socket.commit().await;
    assert_eq!(bank.entries().await, "1 3");
}

#[tokio::test]
async fn names_nest_as_in_postgres() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    for (id, name) in [(1, "outer"), (2, "twice"), (3, "twice"), (4, "inner")] {
        socket.data(&add_entry(id)).await;
        ask(&mut socket, "savepoint", name).await;
    }
    assert_eq!(ask(&mut socket, "release", "twice").await["type"], "released");
    assert_eq!(code(&ask(&mut socket, "rollback_to", "inner").await), "not-found");
    assert_eq!(code(&socket.execute(&add_entry(5)).await), "transaction-aborted");
    assert_eq!(ask(&mut socket, "rollback_to", "twice").await["type"], "rolled_back_to");
    socket.commit().await;
    assert_eq!(bank.entries().await, "1 2");
}

#[tokio::test]
async fn no_savepoint_undoes_a_deadline() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(json!({"idle_timeout": "2s"})).await;
    assert_eq!(ask(&mut socket, "savepoint", "a").await["type"], "savepoint_set");
    assert_eq!(code(&socket.receive().await), "transaction-timeout");
    assert_eq!(code(&ask(&mut socket, "rollback_to", "a").await), "transaction-aborted");
}

#[tokio::test]
async fn a_savepoint_recovers_from_a_foreign_server_that_is_down() {
    let foreign = format!(
        "create extension postgres_fdw;
         create server far foreign data wrapper postgres_fdw options (host '127.0.0.1', port '{}');
         create user mapping for postgres server far; create foreign table remote (id int) server far",
        free_port()
    );
    let database = Database::new(&format!("{SCHEMA} {foreign}")).await;
    let sidecar = launch(&database.url(), json!({})).start().await;
    let mut socket = sidecar.begin(Value::Null).await;
    socket.data(&add_entry(1)).await;
    socket.ask(json!({"type": "savepoint", "payload": {"name": "a"}})).await;
    assert_eq!(code(&socket.execute("{ remote { id } }").await), "database-unavailable");
    assert_eq!(
        socket.ask(json!({"type": "rollback_to", "payload": {"name": "a"}})).await["type"],
        "rolled_back_to"
    );
    socket.commit().await;
    assert_eq!(database.text(ENTRIES).await, "1");
}
