//! The graphql-tx messages, and guarantees 2 and 3.

use graphql_tx_testkit::{Database, Socket, code};
use serde_json::{Value, json};

use crate::bank::{Bank, add_entry, deposit, launch};

#[tokio::test]
async fn the_specifications_example_works_as_printed() {
    let database = Database::new(
        "create table test (id int primary key, name text); insert into test values (1, 'Clarke')",
    )
    .await;
    let sidecar = launch(&database.url(), json!({})).start().await;
    let headers = json!({"X-Hasura-Role": "user", "X-Hasura-User-Id": "1"});
    let mut socket = sidecar.begin(json!({"isolation": "serializable", "headers": headers})).await;

    let query = "{query q($id: Int){test(where: {id: {_eq: $id}}){id name}}}";
    let query = json!({"query": query, "operationName": "q", "variables": {"id": 1}});
    let reply = socket
        .ask(json!({"type": "execute", "payload": {"request_id": "some-unique-id", "query": query}}))
        .await;
    let id = reply["id"].as_str().unwrap();
    let data = json!({"data": {"test": [{"id": 1, "name": "Clarke"}]}});
    assert_eq!(reply, json!({"type": "data", "id": id, "request_id": "some-unique-id", "payload": data}));
    assert!(uuid::Uuid::parse_str(id).is_ok());

    assert_eq!(
        socket.try_commit().await,
        json!({"type": "close", "id": id, "payload": "Executed 'COMMIT' command"})
    );
    assert_eq!(socket.receive().await, Value::Null);
}

#[tokio::test]
async fn writes_show_only_after_commit_and_never_after_abort() {
    let bank = Bank::open(json!({})).await;
    let mut kept = bank.sidecar.begin(Value::Null).await;
    let mut dropped = bank.sidecar.begin(Value::Null).await;
    kept.data(&add_entry(1)).await;
    dropped.data(&add_entry(2)).await;
    assert_eq!(kept.data("{ entry { id } }").await, json!({"entry": [{"id": 1}]}));
    assert_eq!(bank.entries().await, "");

    kept.commit().await;
    dropped.abort().await;
    assert_eq!(dropped.receive().await, Value::Null);
    assert_eq!(bank.entries().await, "1");
}

#[tokio::test]
async fn a_second_init_is_refused_unread_and_dooms_nothing() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    let message = "transaction cannot be initialised more than once in a single WebSocket session";
    assert_eq!(socket.init(json!({"headers": 5})).await, json!({"type": "init_error", "payload": message}));
    socket.data(&add_entry(1)).await;
    socket.commit().await;
    assert_eq!(bank.entries().await, "1");
}

#[tokio::test]
async fn nothing_runs_without_a_successful_init() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.socket().await;
    assert_eq!(code(&socket.execute(&add_entry(1)).await), "unknown-transaction");
    for (payload, cause) in [
        (json!({"isolation": "snapshot"}), "isolation: \"snapshot\" is no isolation level"),
        (json!({"headers": {"x-hasura-user-id": 1}}), "must be a string"),
        (json!({"headers": {"x-hasura-user-id": "a\r\nb"}}), "control character"),
        (json!({"idle_timeout": 5}), "needs a unit"),
        (json!([]), "must be an object"),
    ] {
        let reply = socket.init(payload).await;
        assert_eq!(reply["type"], "init_error");
        assert!(reply["payload"].as_str().unwrap().contains(cause), "{reply}");
    }
    assert_eq!(code(&socket.execute(&add_entry(1)).await), "unknown-transaction");
    assert_eq!(code(&socket.try_commit().await), "unknown-transaction");
    assert_eq!(bank.entries().await, "");
}

#[tokio::test]
async fn messages_sent_without_waiting_are_answered_in_order() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.socket().await;
    socket.send(json!({"type": "init"})).await;
    for number in 1..=500 {
        let payload = json!({"request_id": number.to_string(), "query": {"query": deposit(1, 1)}});
        socket.send(json!({"type": "execute", "payload": payload})).await;
    }
    socket.send(json!({"type": "commit"})).await;
    socket.send(Socket::execute_message(&add_entry(1))).await;

    assert_eq!(socket.receive().await["type"], "initialised");
    for number in 1..=500 {
        let reply = socket.receive().await;
        assert_eq!(reply["request_id"], number.to_string());
        assert_eq!(reply["payload"]["data"]["update_account_by_pk"]["balance"], 100 + number);
    }
    assert_eq!(socket.receive().await["payload"], "Executed 'COMMIT' command");
    assert_eq!(socket.receive().await, Value::Null);
    assert_eq!((bank.balances().await.as_str(), bank.entries().await.as_str()), ("600 100", ""));
}

#[tokio::test]
async fn any_failure_dooms_the_transaction() {
    let bank = Bank::open(json!({"limits": {"maxMessageBytes": 10_000}})).await;
    let execute = |document: &str| Socket::execute_message(document).to_string();
    for (failure, expected) in [
        (execute(&add_entry(1)), "constraint-violation"),
        (execute("{ nothing }"), "validation-failed"),
        (execute("subscription { entry { id } }"), "not-supported"),
        (execute(&" ".repeat(10_001)), "limit-exceeded"),
        ("[".repeat(200), "limit-exceeded"),
        ("not JSON".to_owned(), "invalid-json"),
        (r#"{"type": "launch"}"#.to_owned(), "parse-failed"),
        (r#"{"type": "execute"}"#.to_owned(), "parse-failed"),
        ("7".to_owned(), "parse-failed"),
    ] {
        let mut socket = bank.sidecar.begin(Value::Null).await;
        socket.send(Socket::execute_message(&add_entry(1))).await;
        socket.send_text(&failure).await;
        socket.send(Socket::execute_message(&add_entry(2))).await;
        socket.send(json!({"type": "commit"})).await;

        assert_eq!(socket.receive().await["type"], "data");
        assert_eq!(code(&socket.receive().await), expected, "{failure:.100}");
        assert_eq!(code(&socket.receive().await), "transaction-aborted");
        assert_eq!(code(&socket.receive().await), "transaction-aborted");
        assert_eq!(socket.receive().await["payload"], "Executed 'ABORT' command");
        assert_eq!(bank.entries().await, "");
    }
}

#[tokio::test]
async fn session_variables_reach_sql_and_inits_win() {
    let bank = Bank::open(json!({})).await;
    let upgrade = [("X-Hasura-User-Id", "from-upgrade"), ("X-Hasura-Team", "blue")];
    let mut socket = bank.sidecar.upgrade("/v1/graphql", "graphql-tx", &upgrade).await;
    let name = "O'Brien \\'; commit; -- größe 🦀";
    socket.init(json!({"headers": {"x-HASURA-user-id": name}})).await;

    let inserted = socket.data("mutation { insert_entry_one(object: {id: 1}) { author } }").await;
    assert_eq!(inserted["insert_entry_one"]["author"], name);
    let session = socket.data("{ session { variables } }").await;
    let variables: Value =
        serde_json::from_str(session["session"][0]["variables"].as_str().unwrap()).unwrap();
    assert_eq!(
        variables,
        json!({"x-hasura-role": "admin", "x-hasura-team": "blue", "x-hasura-user-id": name})
    );
}

#[tokio::test]
async fn keep_open_takes_a_new_init_after_each_ending() {
    let bank = Bank::open(json!({})).await;
    let mut socket =
        bank.sidecar.begin(json!({"keep_open": true, "headers": {"x-hasura-user-id": "ada"}})).await;
    socket.data(&add_entry(1)).await;
    socket.commit().await;
    assert_eq!(code(&socket.execute(&add_entry(2)).await), "unknown-transaction");

    assert_eq!(socket.init(json!({"keep_open": true})).await["type"], "initialised");
    socket.data(&add_entry(3)).await;
    socket.abort().await;

    assert_eq!(socket.init(Value::Null).await["type"], "initialised");
    socket.data(&add_entry(4)).await;
    socket.commit().await;
    assert_eq!(socket.receive().await, Value::Null);
    assert_eq!(bank.database.text("select id, author from entry order by id").await, "1|ada\n4|");
}

#[tokio::test]
async fn a_read_only_transaction_refuses_writes() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(json!({"read_only": true})).await;
    socket.data("{ account { id } }").await;
    let reply = socket.execute(&add_entry(1)).await;
    assert_eq!(code(&reply), "not-supported");
    assert!(reply.to_string().contains("read-only transaction"), "{reply}");
}

#[tokio::test]
async fn an_admin_sees_and_aborts_an_open_transaction() {
    let bank = Bank::open(json!({})).await;
    let mut socket = bank.sidecar.begin(json!({"isolation": "serializable"})).await;
    socket.data(&deposit(1, 5)).await;
    let listing = bank.sidecar.http.get(bank.sidecar.url("/v1/admin/transactions")).send().await.unwrap();
    let open = listing.json::<Value>().await.unwrap()["open"][0].take();
    assert_eq!((&open["role"], &open["isolation"]), (&json!("admin"), &json!("serializable")));

    let abort = format!("/v1/admin/transactions/{}/abort", open["id"].as_str().unwrap());
    assert_eq!(
        code(&bank.sidecar.post(&abort, &[("x-hasura-role", "user")], Value::Null).await),
        "access-denied"
    );
    bank.sidecar.post(&abort, &[], Value::Null).await;
    assert_eq!(code(&socket.receive().await), "transaction-aborted");
    assert!(bank.can_lock("1ms").await);
}
