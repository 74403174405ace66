//! A transaction id, an idempotency key, an isolation level, read-only mode and a deadline are honoured or
//! refused, wherever a client sends them.

use graphql_tx_testkit::{Sidecar, Socket, code, free_port};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::bank::{Bank, deposit};

const KEY: (&str, &str) = ("Idempotency-Key", "k");
const SERIALIZABLE: (&str, &str) = ("X-Transaction-Isolation", "serializable");
const READ_ONLY: (&str, &str) = ("X-Transaction-Read-Only", "true");
const DEADLINE: (&str, &str) = ("X-Transaction-Lock-Timeout", "1s");
const LEVEL: &str = "{ session { isolation } }";

type Headers<'a> = &'a [(&'a str, &'a str)];

fn object(headers: Headers) -> Value {
    headers.iter().copied().collect()
}

async fn begin(sidecar: &Sidecar, headers: Headers<'_>) -> String {
    let response = sidecar.post("/v1/transactions", headers, Value::Null).await;
    response["id"].as_str().unwrap_or_else(|| panic!("{response}")).to_owned()
}

async fn execute(sidecar: &Sidecar, id: &str, headers: Headers<'_>, document: &str) -> Value {
    sidecar.request(&[&[("x-transaction-id", id)], headers].concat(), json!({"query": document})).await
}

async fn command(sidecar: &Sidecar, id: &str, name: &str, headers: Headers<'_>) -> Value {
    sidecar.post(&format!("/v1/transactions/{id}/{name}"), headers, json!({"name": "a"})).await
}

/// Every way to send a request that is a transaction of its own, with every place for the safeguards.
#[derive(Clone, Copy, Debug)]
enum Door {
    Header,
    QueryString,
    Extensions,
    Batch,
    Upgrade(&'static str),
    ConnectionInit(&'static str),
    Operation(&'static str),
}

impl Door {
    fn all() -> Vec<Self> {
        let sockets = ["graphql-transport-ws", "graphql-ws"].map(|protocol| {
            [Self::Upgrade(protocol), Self::ConnectionInit(protocol), Self::Operation(protocol)]
        });
        [&[Self::Header, Self::QueryString, Self::Extensions, Self::Batch][..], sockets.as_flattened()]
            .concat()
    }

    /// Returns the data, or else the error's code.
    async fn ask(self, sidecar: &Sidecar, asked: Headers<'_>, document: &str) -> Value {
        let (plain, extended) =
            (json!({"query": document}), json!({"query": document, "extensions": object(asked)}));
        let response = match self {
            Self::Header => sidecar.request(asked, plain).await,
            Self::QueryString => {
                let parameters: Vec<_> =
                    asked.iter().map(|(name, value)| format!("{name}={value}")).collect();
                sidecar.post(&format!("/v1/graphql?{}", parameters.join("&")), &[], plain).await
            }
            Self::Extensions => sidecar.request(&[], extended).await,
            Self::Batch => sidecar.request(&[], json!([{"query": LEVEL}, extended])).await[1].take(),
            Self::Upgrade(protocol) => over_socket(sidecar, protocol, asked, &[], plain).await,
            Self::ConnectionInit(protocol) => over_socket(sidecar, protocol, &[], asked, plain).await,
            Self::Operation(protocol) => over_socket(sidecar, protocol, &[], &[], extended).await,
        };
        response.get("data").cloned().unwrap_or_else(|| code(&response).into())
    }
}

/// Returns a GraphQL response, whatever shape the protocol gives a refusal.
async fn over_socket(
    sidecar: &Sidecar,
    protocol: &str,
    upgrade: Headers<'_>,
    init: Headers<'_>,
    request: Value,
) -> Value {
    let mut socket = sidecar.upgrade("/v1/graphql", protocol, upgrade).await;
    socket.send(json!({"type": "connection_init", "payload": {"headers": object(init)}})).await;
    let verb = if protocol == "graphql-ws" { "start" } else { "subscribe" };
    socket.send(json!({"type": verb, "id": "1", "payload": request})).await;
    loop {
        let mut reply: Value = match socket.receive_frame().await {
            Some(Message::Text(text)) => serde_json::from_str(&text).expect("JSON"),
            Some(Message::Close(Some(frame))) => {
                assert_eq!(u16::from(frame.code), 4400);
                return json!({"errors": [{"extensions": {"code": frame.reason.split(':').next()}}]});
            }
            other => panic!("{other:?}"),
        };
        match (reply["payload"].take(), reply["type"].as_str()) {
            (response, Some("next" | "data")) => return response,
            (errors @ Value::Array(_), _) => return json!({"errors": errors}),
            (error @ Value::Object(_), _) => return json!({"errors": [error]}),
            _ => {}
        }
    }
}

#[tokio::test]
async fn one_request_takes_a_key_and_a_level_through_every_door_and_refuses_the_rest() {
    let bank = Bank::open(json!({})).await;
    let (sidecar, doors) = (&bank.sidecar, Door::all());
    let id = begin(sidecar, &[]).await;
    for &door in &doors {
        let key = format!("{door:?}").replace(['"', '(', ')'], "");
        let key = [("X-Idempotency-Key", key.as_str())];
        let first = door.ask(sidecar, &key, &deposit(1, 1)).await;
        assert_eq!(door.ask(sidecar, &key, &deposit(1, 1)).await, first, "{door:?}");
        assert_eq!(door.ask(sidecar, &key, &deposit(2, 1)).await, "bad-request", "{door:?}");

        let level = door.ask(sidecar, &[SERIALIZABLE], LEVEL).await;
        assert_eq!(level["session"][0]["isolation"], "serializable", "{door:?}");
        for (asked, refusal) in [
            (&[READ_ONLY][..], "not-supported"),
            (&[DEADLINE], "not-supported"),
            (&[(SERIALIZABLE.0, "snapshot")], "parse-failed"),
            (&[KEY, ("X-Idempotency-Key", "another")], "bad-request"),
        ] {
            assert_eq!(door.ask(sidecar, asked, &deposit(2, 1)).await, refusal, "{door:?} {asked:?}");
        }
        if !matches!(door, Door::Header) {
            let outside = door.ask(sidecar, &[("X-Transaction-Id", &id)], &deposit(2, 1)).await;
            assert_eq!(outside, "not-supported", "{door:?}");
        }
    }
    assert_eq!(bank.balances().await, format!("{} 100", 100 + doors.len()));

    let laxer = format!("query @isolation(level: READ_COMMITTED) {LEVEL}");
    assert_eq!(
        Door::Header.ask(sidecar, &[SERIALIZABLE], &laxer).await["session"][0]["isolation"],
        "serializable"
    );
    assert_eq!(Door::Header.ask(sidecar, &[KEY, (KEY.0, "another")], &deposit(2, 1)).await, "bad-request");
    let subscription =
        Door::Upgrade("graphql-ws").ask(sidecar, &[SERIALIZABLE], "subscription { account { id } }").await;
    assert_eq!(subscription, "not-supported");
}

#[tokio::test]
async fn a_transaction_begins_with_what_its_upgrade_or_its_init_asks_for() {
    let bank = Bank::open(json!({})).await;
    let sidecar = &bank.sidecar;
    for in_upgrade in [true, false] {
        let init = async |asked: Headers<'_>| {
            let (upgrade, payload) = if in_upgrade { (asked, &[][..]) } else { (&[][..], asked) };
            let mut socket = sidecar.upgrade("/v1/graphql", "graphql-tx", upgrade).await;
            let reply = socket.init(json!({"headers": object(payload)})).await;
            (socket, code(&reply).to_owned())
        };
        let (mut socket, _) = init(&[SERIALIZABLE, READ_ONLY]).await;
        assert_eq!(socket.data(LEVEL).await["session"][0]["isolation"], "serializable");
        assert_ne!(code(&socket.execute(&deposit(2, 1)).await), "");

        let (mut socket, _) = init(&[("X-Transaction-Idle-Timeout", "50ms")]).await;
        assert_eq!(code(&socket.receive().await), "transaction-timeout");

        let key = [(KEY.0, if in_upgrade { "upgrade" } else { "init" })];
        let (mut socket, _) = init(&key).await;
        socket.data(&deposit(1, 1)).await;
        socket.commit().await;
        assert_eq!(init(&key).await.1, "already-committed");
        assert_eq!(init(&[("X-Transaction-Id", "any")]).await.1, "not-supported");
    }
    assert_eq!(bank.balances().await, "102 100");

    let mut socket = sidecar.upgrade("/v1/graphql", "graphql-tx", &[KEY]).await;
    assert_eq!(code(&socket.init(json!({"keep_open": true})).await), "not-supported");
    assert_eq!(code(&socket.init(json!({"idempotency_key": "another"})).await), "bad-request");
    assert_eq!(
        code(&sidecar.post("/v1/transactions", &[("X-Transaction-Id", "any")], Value::Null).await),
        "not-supported"
    );
}

#[tokio::test]
async fn inside_a_transaction_what_it_did_not_begin_with_is_refused_and_dooms_it() {
    let bank = Bank::open(json!({})).await;
    let sidecar = &bank.sidecar;
    for asked in [KEY, SERIALIZABLE, READ_ONLY, DEADLINE] {
        let id = begin(sidecar, &[asked]).await;
        assert_eq!(code(&execute(sidecar, &id, &[asked], LEVEL).await), "", "{asked:?}");
        assert_eq!(code(&command(sidecar, &id, "commit", &[asked]).await), "", "{asked:?}");
    }
    for asked in [(KEY.0, "late"), SERIALIZABLE, READ_ONLY, DEADLINE, ("X-Transaction-Id", "another")] {
        let (by_execute, by_savepoint) = (begin(sidecar, &[]).await, begin(sidecar, &[]).await);
        assert_ne!(code(&execute(sidecar, &by_execute, &[asked], &deposit(1, 1)).await), "", "{asked:?}");
        assert_eq!(code(&command(sidecar, &by_savepoint, "savepoint", &[asked]).await), "not-supported");
        for id in [by_execute, by_savepoint] {
            assert_eq!(code(&command(sidecar, &id, "commit", &[]).await), "transaction-aborted", "{asked:?}");
        }

        let mut socket = sidecar.begin(Value::Null).await;
        let mut message = Socket::execute_message(&deposit(1, 1));
        message["payload"]["query"]["extensions"] = object(&[asked]);
        assert_eq!(code(&socket.ask(message).await), "not-supported", "{asked:?}");
        assert_eq!(code(&socket.try_commit().await), "transaction-aborted");
    }

    let mut socket = sidecar.begin(Value::Null).await;
    let directive = deposit(1, 1).replace("mutation", "mutation @isolation(level: SERIALIZABLE)");
    assert_eq!(code(&socket.execute(&directive).await), "not-supported");
    assert_eq!(code(&socket.try_commit().await), "transaction-aborted");

    let mut socket = sidecar.begin(Value::Null).await;
    socket.data(&deposit(1, 1)).await;
    let commit = json!({"type": "commit", "payload": {"isolation": "serializable"}});
    assert_eq!(code(&socket.ask(commit).await), "not-supported");
    assert_eq!(socket.receive().await["payload"], "Executed 'ABORT' command");

    let id = begin(sidecar, &[]).await;
    execute(sidecar, &id, &[], &deposit(1, 1)).await;
    assert_eq!(code(&command(sidecar, &id, "commit", &[SERIALIZABLE]).await), "not-supported");
    assert_eq!(bank.balances().await, "100 100");
}

#[tokio::test]
async fn a_key_on_commit_guards_the_transaction_and_outlives_its_id_and_its_replica() {
    let bank = Bank::open(json!({})).await;
    let replica = async || {
        let address = format!("127.0.0.1:{}", free_port());
        let flags = ["--listen", &address, "--advertise", &address, "--peer-secret", "same"];
        bank.sidecar.launch.clone().arguments(&flags).start().await
    };
    let (mut holder, peer) = (replica().await, replica().await);
    let mut id = String::new();
    for expected in ["", "already-committed"] {
        id = begin(&holder, &[]).await;
        execute(&peer, &id, &[], &deposit(1, 1)).await;
        assert_eq!(code(&command(&peer, &id, "commit", &[KEY]).await), expected);
        assert_eq!(code(&command(&peer, &id, "commit", &[KEY]).await), "already-committed");

        let mut socket = holder.begin(Value::Null).await;
        socket.data(&deposit(2, 1)).await;
        assert_eq!(
            code(&socket.ask(json!({"type": "commit", "payload": {"idempotencyKey": "socket"}})).await),
            expected
        );
    }
    holder.terminate().await;
    assert_eq!(code(&command(&peer, &id, "commit", &[KEY]).await), "already-committed");
    assert_eq!(code(&command(&peer, &id, "commit", &[(KEY.0, "unused")]).await), "unknown-transaction");
    assert_eq!(bank.balances().await, "101 101");
}

#[tokio::test]
async fn a_repeated_prepare_gets_the_same_id() {
    let bank = Bank::open(json!({"twoPhaseCommit": {"enabled": true}})).await;
    let (sidecar, id) = (&bank.sidecar, begin(&bank.sidecar, &[]).await);
    execute(sidecar, &id, &[], &deposit(1, 1)).await;
    let prepared = command(sidecar, &id, "prepare", &[KEY]).await;
    assert_eq!(command(sidecar, &id, "prepare", &[KEY]).await, prepared);
    assert_eq!(code(&command(sidecar, &id, "commit", &[KEY]).await), "already-prepared");
    sidecar.query(&format!("commit(transactionId: {})", prepared["transaction_id"])).await;
    assert_eq!(bank.balances().await, "101 100");
}

#[tokio::test]
async fn an_unknown_key_is_logged_once_and_without_its_value() {
    let mut bank = Bank::open(json!({})).await;
    for _ in 0..2 {
        let init = json!({"isolatoin": "a secret", "isolationLevel": "Serializable", "keepOpen": true, "headers": {}});
        let mut socket = bank.sidecar.begin(init).await;
        assert_eq!(socket.data(LEVEL).await["session"][0]["isolation"], "serializable");
        socket.commit().await;
    }
    bank.sidecar.terminate().await;
    let logged = bank.sidecar.logged("a client sent an unknown key, which has no effect");
    assert_eq!(logged.iter().map(|line| &line["key"]).collect::<Vec<_>>(), ["isolatoin"]);
    assert!(!bank.sidecar.logs().contains("a secret"));
}
