//! The sockets of subscriptions and of the Graph protocol.

use graphql_tx_testkit::{Database, Socket};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

use crate::{SCHEMA, assert_unharmed, cases, launch, mutate};

/// The type of the next message that is no keep-alive, or the code with which the socket closed.
async fn next_event(socket: &mut Socket) -> String {
    loop {
        let event = match socket.receive_frame().await.expect("the socket does not break") {
            Message::Close(frame) => return frame.map(|frame| frame.code.to_string()).unwrap_or_default(),
            frame => serde_json::from_slice::<Value>(&frame.into_data()).expect("it is JSON")["type"].take(),
        };
        if event != "ping" && event != "ka" {
            return event.as_str().unwrap_or_default().to_owned();
        }
    }
}

#[tokio::test]
async fn any_order_of_graphql_transport_ws_messages_gets_the_documented_answers() {
    let database = Database::new(SCHEMA).await;
    let sidecar = launch(&database).start().await;
    let mut inserted = 0;
    for mut random in cases(150) {
        let mut socket = sidecar.upgrade("/v1/graphql", "graphql-transport-ws", &[]).await;
        let (mut acknowledged, mut live) = (false, [false; 4]);
        for _ in 0..12 {
            let id = random.usize(..live.len());
            let subscribe =
                |query: &str| json!({"type": "subscribe", "id": id.to_string(), "payload": {"query": query}});
            let insert = format!("mutation {{ insert_note_one(object: {{id: {inserted}}}) {{ id }} }}");
            let (message, expected): (Value, &[&str]) = match random.u8(0..if acknowledged { 20 } else { 80 })
            {
                0 => (json!({"type": "commit"}), &["4400"]),
                1..3 => (json!({"type": "ping"}), &["pong"]),
                3..8 if acknowledged => {
                    live[id] = false;
                    (json!({"type": "complete", "id": id.to_string()}), &[])
                }
                3..19 if !acknowledged => (subscribe(&insert), &["4401"]),
                8..19 if live[id] => (subscribe(&insert), &["4409"]),
                8..11 => (subscribe("{ nothing }"), &["error"]),
                11..16 => {
                    inserted += 1;
                    (subscribe(&insert), &["next", "complete"])
                }
                16..19 => {
                    live[id] = true;
                    (subscribe("subscription { author { id } }"), &["next"])
                }
                _ if std::mem::replace(&mut acknowledged, true) => {
                    (json!({"type": "connection_init"}), &["4429"])
                }
                _ => (json!({"type": "connection_init"}), &["connection_ack"]),
            };
            socket.send(message.clone()).await;
            for expected in expected {
                assert_eq!(next_event(&mut socket).await, *expected, "after {message}");
            }
            if expected.iter().any(|event| event.starts_with('4')) {
                break;
            }
        }
    }
    assert_eq!(database.text("select count(*) from note").await, inserted.to_string());
    assert_unharmed(&sidecar, &[]).await;
}

#[tokio::test]
async fn a_damaged_graphql_ws_message_leaves_the_socket_serving() {
    let sidecar = launch(&Database::new(SCHEMA).await).start().await;
    let mut socket = sidecar.upgrade("/v1/graphql", "graphql-ws", &[]).await;
    socket.send(json!({"type": "connection_init"})).await;
    // As graphql-js parses `{ author(limit: 1) { id } }`.
    let name = |value| json!({"kind": "Name", "value": value});
    let set = |field| json!({"kind": "SelectionSet", "selections": [field]});
    let limit =
        json!({"kind": "Argument", "name": name("limit"), "value": {"kind": "IntValue", "value": "1"}});
    let id = json!({"kind": "Field", "name": name("id")});
    let author =
        json!({"kind": "Field", "name": name("author"), "arguments": [limit], "selectionSet": set(id)});
    let operation = json!({"kind": "OperationDefinition", "operation": "query", "selectionSet": set(author)});
    let query = json!({"kind": "Document", "definitions": [operation]});
    for (case, mut random) in cases(500).enumerate() {
        let start =
            |id: &str| json!({"type": "start", "id": id, "payload": {"query": query, "variables": {}}});
        socket.send(mutate::json(&mut random, &start("damaged"))).await;
        let id = format!("good {case}");
        socket.send(start(&id)).await;
        let answer = loop {
            let reply = socket.receive().await;
            if reply.is_null() || reply["id"] == id.as_str() {
                break reply;
            }
        };
        assert_eq!(answer["payload"], json!({"data": {"author": [{"id": 1}]}}), "in case {case}");
    }
    assert_unharmed(&sidecar, &[]).await;
}

#[tokio::test]
async fn a_damaged_graph_request_is_answered() {
    let sidecar = launch(&Database::new(SCHEMA).await).start().await;
    let query = b"{ author { name } }";
    // Protobuf's field 1, and its length.
    let good = [&[0x0A, query.len() as u8], &query[..]].concat();
    let ask = async |request: Vec<u8>| {
        let mut socket = sidecar.upgrade("/v1/graph", "graph-protocol", &[]).await;
        socket.send_bytes(request).await;
        socket.receive_frame().await.expect("the socket does not break")
    };
    assert!(String::from_utf8_lossy(&ask(good.clone()).await.into_data()).contains("Ada"));
    for mut random in cases(300) {
        let request = mutate::bytes(&mut random, &good);
        assert!(ask(request.clone()).await.is_binary(), "{request:?}");
    }
    assert_unharmed(&sidecar, &[]).await;
}
