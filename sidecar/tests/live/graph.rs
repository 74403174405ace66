//! The Graph protocol, read and written with the protobuf project's own `Value`.

use graphql_tx_testkit::jwt::{self, SHARED_KEY};
use graphql_tx_testkit::{Database, Sidecar, Socket};
use prost::Message as _;
use prost_types::value::Kind;
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::collections::with_collections;
use crate::support::*;

const READ: &str = r#"query Docs { docs: read(input: {collection: "c"}) { n } }"#;

#[derive(prost::Message)]
struct Request {
    #[prost(string, tag = "1")]
    query: String,
    #[prost(bool, tag = "4")]
    subscribe: bool,
}

#[derive(prost::Message)]
struct Reply {
    #[prost(message, optional, tag = "1")]
    data: Option<prost_types::Value>,
    #[prost(message, optional, tag = "2")]
    error: Option<prost_types::Value>,
    #[prost(string, tag = "3")]
    operation_name: String,
}

fn to_json(value: prost_types::Value) -> Value {
    match value.kind.expect("it has a kind") {
        Kind::NullValue(_) => Value::Null,
        Kind::NumberValue(number) => number.into(),
        Kind::StringValue(text) => text.into(),
        Kind::BoolValue(truth) => truth.into(),
        Kind::StructValue(object) => object.fields.into_iter().map(|(key, it)| (key, to_json(it))).collect(),
        Kind::ListValue(list) => list.values.into_iter().map(to_json).collect(),
    }
}

async fn send_bytes(sidecar: &Sidecar, headers: &[(&str, &str)], bytes: Vec<u8>) -> Socket {
    let mut socket = sidecar.upgrade("/v1/graph", "graph-protocol", headers).await;
    socket.send_bytes(bytes).await;
    socket
}

async fn send(sidecar: &Sidecar, headers: &[(&str, &str)], query: &str, subscribe: bool) -> Socket {
    send_bytes(sidecar, headers, Request { query: query.to_owned(), subscribe }.encode_to_vec()).await
}

/// The operation's name, and the data or the error's code.
async fn receive(socket: &mut Socket) -> (String, Value) {
    let Some(Message::Binary(bytes)) = socket.receive_frame().await else { panic!("no result came") };
    let reply = Reply::decode(bytes).expect("a Result");
    let error = reply.error.map(|error| to_json(error)["extensions"]["code"].take());
    (reply.operation_name, error.xor(reply.data.map(to_json)).expect("data or an error"))
}

#[tokio::test]
async fn a_subscriber_hears_of_each_change_and_anyone_else_once() {
    let (_database, mut sidecar) = with_collections().await;
    let mut subscriber = send(&sidecar, &[], READ, true).await;
    assert_eq!(receive(&mut subscriber).await, ("Docs".to_owned(), json!({"docs": []})));

    let create = r#"mutation { docs: create(input: {collection: "c", values: [{n: 0.5}, {n: 9007199254740993}]}) { n } }"#;
    let expected = json!({"docs": [{"n": 0.5}, {"n": "9007199254740993"}]});
    for (query, subscribe) in [(create, true), (READ, false)] {
        let mut socket = send(&sidecar, &[], query, subscribe).await;
        assert_eq!(receive(&mut socket).await.1, expected);
        assert_eq!(socket.close_code().await, 1000);
    }
    assert_eq!(receive(&mut subscriber).await.1, expected);

    sidecar.signal("TERM");
    assert_eq!(receive(&mut subscriber).await.1, "shutting-down");
    assert_eq!(subscriber.close_code().await, 1001);
    assert!(sidecar.exit_status().await.success());
}

#[tokio::test]
async fn every_failure_is_a_result() {
    let (_database, sidecar) = with_collections().await;
    for (mut socket, expected) in [
        (send_bytes(&sidecar, &[], vec![0xff; 9]).await, "parse-failed"),
        (send(&sidecar, &[], "{ read(", false).await, "validation-failed"),
        (send(&sidecar, &[], BODIES, false).await, "not-supported"),
        (send(&sidecar, &[], "{ note @lock { id } }", true).await, "not-supported"),
        (
            send(&sidecar, &[], r#"mutation { delete(input: {collection: "c", ids: [1]}) }"#, false).await,
            "not-found",
        ),
    ] {
        assert_eq!(receive(&mut socket).await.1, expected);
        assert_eq!(socket.close_code().await, 1000);
    }
}

#[tokio::test]
async fn it_needs_collections_and_credentials_that_last() {
    let database = Database::new(NOTES).await;
    let closed = launch(&database, json!({})).start().await;
    assert!(Socket::connect(&closed.address, "/v1/graph", "graph-protocol", &[]).await.is_err());

    let access = json!([{"collection": "c", "roles": ["user"], "operations": ["read"]}]);
    let launch = launch(&database, json!({"collections": {"enabled": true, "access": access}}));
    let sidecar = launch.arguments(&["--jwt-secret", &jwt::secret(SHARED_KEY)]).start().await;
    assert_eq!(receive(&mut send(&sidecar, &[], READ, false).await).await.1, "invalid-headers");
    let mut socket =
        send(&sidecar, &[("Authorization", &jwt::bearer(SHARED_KEY, "ada", 5))], READ, true).await;
    assert_eq!(receive(&mut socket).await.1, json!({"docs": []}));
    assert_eq!(receive(&mut socket).await.1, "invalid-jwt");
}

#[tokio::test]
async fn the_upgrade_can_carry_a_key_but_no_transaction_id() {
    let (database, sidecar) = start(NOTES, json!({"collections": {"enabled": true}})).await;
    let answer = async |headers: &[(&str, &str)], query: &str, subscribe| {
        receive(&mut send(&sidecar, headers, query, subscribe).await).await.1
    };
    let (key, insert) =
        ([("Idempotency-Key", "k")], "mutation { insert_note_one(object: {id: 3}) { body } }");
    for _ in 0..2 {
        assert_eq!(answer(&key, insert, false).await, json!({"insert_note_one": {"body": null}}));
    }
    assert_eq!(answer(&[("X-Transaction-Id", "any")], &set_body(1, "lost"), false).await, "not-supported");
    assert_eq!(answer(&[("X-Transaction-Id", "any")], BODIES, true).await, "not-supported");
    assert_eq!(
        answer(&[], "query @isolation(level: SERIALIZABLE) { note { id } }", true).await,
        "not-supported"
    );
    assert_eq!(database.text("select body from note where id = 1").await, "one");
}
