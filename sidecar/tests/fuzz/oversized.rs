//! Requests that are built to exhaust memory or stack, sent to a sidecar that the kernel ends at a cap.

use std::process::Command;

use graphql_tx_testkit::{Database, code};
use serde_json::{Value, json};

use crate::{SCHEMA, assert_unharmed, launch};

const MEMORY_CAP: usize = 512 << 20;
/// Just under the default of `limits.maxMessageBytes`.
const LARGEST: usize = (16 << 20) - 1000;

fn nested(open: &str, core: &str, close: &str) -> String {
    [open.repeat(20_000), core.to_owned(), close.repeat(20_000)].concat()
}

fn filled(piece: &str) -> String {
    piece.repeat(LARGEST / piece.len())
}

fn document(text: String) -> String {
    json!({"query": text}).to_string()
}

fn variable(json: String) -> String {
    format!(
        r#"{{"query": "query ($v: jsonb) {{ note(where: {{doc: {{_eq: $v}}}}) {{ id }} }}", "variables": {{"v": {json}}}}}"#
    )
}

/// Each of 50 fragments spreads the next twice.
fn exploding(operation: &str, on: &str, leaf: &str) -> String {
    let chain: String =
        (0..50).map(|n| format!("fragment F{n} on {on} {{ ...F{0} ...F{0} }} ", n + 1)).collect();
    document(format!("{operation} {chain} fragment F50 on {on} {{ {leaf} }}"))
}

/// As many entries as a document may have, each of them within every bound.
fn many_parts(variables: &str, fragment: &str, values: Value) -> String {
    let parts: String = (0..100).map(|n| format!("prepare P{n}{variables} {{ ...F }} ")).collect();
    let query = format!("{parts} fragment F on mutation_root {{ {fragment} {{ affected_rows }} }}");
    json!({"query": query, "variables": values}).to_string()
}

fn bombs() -> Vec<(&'static str, String)> {
    let (long, insert) =
        ("x".repeat(8 << 20), |body| format!("insert_note(objects: {{id: 1, body: {body}}})"));
    let ids = format!("delete_note(where: {{_or: [{}]}})", "{id: {_eq: 1}} ".repeat(10_000));
    let uses = format!(
        "query ($t: String!) {{ note(where: {{body: {{_in: [{}]}}}}) {{ id }} }}",
        "$t ".repeat(9000)
    );
    vec![
        ("a variable used often", json!({"query": uses, "variables": {"t": long}}).to_string()),
        ("parts that share a variable", many_parts("($t: String)", &insert("$t".into()), json!({"t": long}))),
        ("parts that share a long text", many_parts("", &insert(json!(long).to_string()), json!({}))),
        ("parts that share a large filter", many_parts("", &ids, json!({}))),
        ("too many bytes", variable(format!("\"{}\"", "x".repeat(20 << 20)))),
        ("deep JSON", variable(nested("[", "", "]"))),
        ("many numbers", variable(format!("[{}0]", filled("0,")))),
        ("many lists", variable(format!("[{}0]", filled("[0],")))),
        ("many objects", variable(format!("[{}0]", filled(r#"{"":0},"#)))),
        ("many tokens", document(format!("{{ note {{ {} }} }}", filled("id ")))),
        ("many fields", document(format!("{{ note {{ {} }} }}", "id ".repeat(200_000)))),
        ("deep selections", document(format!("{{ note {} }}", nested("{ author { notes ", "{ id }", "} }")))),
        ("deep filter", document(format!("{{ note(where: {}) {{ id }} }}", nested("{_not: ", "{}", "}")))),
        ("deep two-phase", document(format!("prepare {}", nested("{ a ", "", "}")))),
        ("exploding fields", exploding("{ note { ...F0 } }", "note", "id")),
        ("exploding introspection", exploding("{ __schema { types { ...F0 } } }", "__Type", "name")),
        ("exploding two-phase", exploding("prepare { delete_note_by_pk(id: 1) { ...F0 } }", "note", "id")),
    ]
}

#[tokio::test]
async fn each_is_refused_at_both_doors_within_the_memory_cap() {
    let database = Database::new(SCHEMA).await;
    let sidecar = launch(&database).start().await;
    let capped = Command::new("prlimit")
        .args([format!("--pid={}", sidecar.pid()), format!("--data={MEMORY_CAP}")])
        .status();
    assert!(capped.expect("util-linux is installed").success());

    for (name, body) in bombs() {
        let mut socket = sidecar.begin(Value::Null).await;
        socket.data("mutation { insert_note_one(object: {id: 1}) { id } }").await;
        socket.send_text(&format!(r#"{{"type": "execute", "payload": {{"query": {body}}}}}"#)).await;
        assert_eq!(code(&socket.receive().await), "limit-exceeded", "{name}, on a socket");
        assert_eq!(code(&socket.try_commit().await), "transaction-aborted", "{name}");

        let response = sidecar.http.post(sidecar.url("/v1/graphql")).body(body).send().await;
        let response: Value = response.expect(name).json().await.unwrap();
        assert_eq!(code(&response), "limit-exceeded", "{name}, over HTTP");
    }
    assert_eq!(database.text("select count(*) from note").await, "0");
    assert_unharmed(&sidecar, &[]).await;
}
