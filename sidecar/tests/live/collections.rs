//! The collections' fields in the main schema.

use graphql_tx_testkit::{Database, Sidecar, code, eventually};
use serde_json::{Value, json};

use crate::support::*;

pub async fn with_collections() -> (Database, Sidecar) {
    let mut settings = never_polling();
    settings["collections"] = json!({"enabled": true});
    start(NOTES, settings).await
}

/// Runs one field on the collection `c`, with `input` as a variable.
pub fn call(field: &str, mut input: Value) -> Value {
    let kind = if field == "read" { "query" } else { "mutation" };
    let input_type = format!("{}{}Input", field[..1].to_uppercase(), &field[1..]);
    input.as_object_mut().expect("an object").entry("collection").or_insert("c".into());
    json!({"query": format!("{kind} ($i: {input_type}!) {{ it: {field}(input: $i) }}"), "variables": {"i": input}})
}

/// The field's result, or the error's code.
pub fn outcome(mut response: Value) -> Value {
    if code(&response).is_empty() { response["data"]["it"].take() } else { code(&response).into() }
}

async fn run(sidecar: &Sidecar, field: &str, input: Value) -> Value {
    outcome(sidecar.request(&[], call(field, input)).await)
}

#[tokio::test]
async fn documents_are_created_replaced_merged_and_deleted() {
    let (_database, sidecar) = with_collections().await;
    let run = async |field, input| run(&sidecar, field, input).await;
    assert_eq!(run("read", json!({})).await, json!([]));
    let created =
        run("create", json!({"values": [{"id": 0, "a": 1}, {"_id": "x", "id": 5}, {}, {"id": null}]})).await;
    assert_eq!(
        [&created[0], &created[1]],
        [&json!({"id": 0, "_id": 0, "a": 1}), &json!({"_id": "x", "id": 5})]
    );
    assert!(
        created[2]["id"].is_string() && created[2]["id"] == created[2]["_id"] && created[2] != created[3]
    );
    assert_eq!(run("read", json!({})).await, created);
    assert_eq!(run("read", json!({"collection": "other"})).await, json!([]));

    let generated = json!([created[2]["id"], created[3]["id"]]);
    assert_eq!(run("delete", json!({"ids": generated})).await, generated);
    run("update", json!({"values": [{"_id": "0", "b": {"c": 1}}, {"_id": "new"}]})).await;
    let merged = run("updateQuery", json!({"filter": {"_id": {"ne": "x"}}, "value": {"b": {"d": 2}}})).await;
    assert_eq!(merged, json!([{"_id": "0", "b": {"d": 2}}, {"_id": "new", "b": {"d": 2}}]));
    assert_eq!(run("delete", json!({"ids": [0, "new"]})).await, json!(["0", "new"]));
    assert_eq!(run("read", json!({})).await, json!([created[1]]));
}

#[tokio::test]
async fn a_call_that_fails_changes_nothing() {
    let (_database, sidecar) = with_collections().await;
    let before = run(&sidecar, "create", json!({"values": [{"id": 1}]})).await;
    for (field, input, expected) in [
        ("delete", json!({"ids": [1, 2]}), "not-found"),
        ("create", json!({"values": [{"id": 2}, 7]}), "validation-failed"),
        ("create", json!({"values": {"id": 2}}), "validation-failed"),
        ("create", json!({"values": [{"id": 2}, {"id": "2"}]}), "validation-failed"),
        ("create", json!({"values": [{"id": ""}]}), "validation-failed"),
        ("create", json!({"values": [], "collection": ""}), "validation-failed"),
        ("update", json!({"values": [{"id": 1, "a": 1}, {"a": "\0"}]}), "data-exception"),
        ("updateQuery", json!({"value": {"_id": 2}, "filter": {}}), "validation-failed"),
        ("updateQuery", json!({"value": {"a": 1}}), "validation-failed"),
        ("updateQuery", json!({"value": {"a": 1}, "filter": null}), "validation-failed"),
    ] {
        assert_eq!(run(&sidecar, field, input.clone()).await, expected, "{field} {input}");
    }
    let unsent = r#"mutation ($v: JSON) { updateQuery(input: {collection: "c", value: {a: 1}, filter: {id: {ne: $v}}}) }"#;
    assert_eq!(code(&sidecar.query(unsent).await), "validation-failed");
    assert_eq!(run(&sidecar, "read", json!({})).await, before);
}

#[tokio::test]
async fn filters_follow_the_grammar() {
    let (_database, sidecar) = with_collections().await;
    let odd = "a.b\" || \\ $größe\n😀";
    let values =
        [json!(0), json!(false), json!(""), json!(null), json!(10), json!("10"), json!("b"), json!([10])];
    let mut documents: Vec<_> = values.iter().zip(0..).map(|(v, id)| json!({"id": id, "v": v})).collect();
    documents.push(json!({"id": 8, odd: odd}));
    run(&sidecar, "create", json!({"values": documents})).await;
    for (filter, expected) in [
        (json!({}), "012345678"),
        (json!({"v": {"eq": 0}}), "0"),
        (json!({"v": {"eq": false}}), "1"),
        (json!({"v": {"eq": ""}}), "2"),
        (json!({"v": {"eq": null}}), "3"),
        (json!({"v": {"eq": 10}}), "45"),
        (json!({"v": {"eq": "10"}}), "45"),
        (json!({"v": {"eq": "12e4567890"}}), ""),
        (json!({"v": {"ne": 0}}), "12345678"),
        (json!({"v": {"gt": 9}}), "45"),
        (json!({"v": {"gt": "9"}}), "46"),
        (json!({"v": {"gte": -1.5, "lt": 10}}), "0"),
        (json!({"v": {"lte": "a"}}), "25"),
        (json!({"v": {"in": [10, "b", false]}}), "146"),
        (json!({"v": {"nin": [10, ""]}, "id": {"gt": 3}}), "5678"),
        (json!({"v": {"in": []}}), ""),
        (json!({"id": {"in": Vec::from_iter(7..20_000)}}), "78"),
        (json!({odd: {"eq": odd}}), "8"),
        (json!({"and": []}), "012345678"),
        (json!({"or": []}), ""),
        (json!({"or": [{"id": {"eq": 8}}, {"and": [{"id": {"lt": 2}}, {"v": {"ne": false}}]}]}), "08"),
    ] {
        let found = run(&sidecar, "read", json!({"filter": filter})).await;
        let found = found.as_array().unwrap_or_else(|| panic!("{found} for {:.200}", filter.to_string()));
        assert_eq!(found.iter().map(|it| it["id"].to_string()).collect::<String>(), expected, "{filter}");
    }
    for malformed in [
        json!({"v": 5}),
        json!({"v": {}}),
        json!({"v": {"like": "a"}}),
        json!({"v": {"in": "a"}}),
        json!({"v": {"nin": 5}}),
        json!({"v": {"ne": {}}}),
        json!({"v": {"gt": null}}),
        json!({"and": {}}),
        json!({"or": [null]}),
        json!({"and": [], "v": {"eq": 1}}),
        json!([]),
        json!("all"),
    ] {
        let refusal = run(&sidecar, "read", json!({"collection": "empty", "filter": malformed})).await;
        assert_eq!(refusal, "validation-failed", "{malformed}");
    }
}

#[tokio::test]
async fn equality_is_found_by_the_index() {
    let (database, mut sidecar) = with_collections().await;
    let fill = "insert into graphql_tx.document (collection, id, body)
        select 'c', n, jsonb_build_object('_id', n, 'n', n) from generate_series(1, 20000) n; analyze";
    database.execute(fill).await;
    let filter = json!({"or": [{"n": {"eq": 7}}, {"n": {"in": [8]}}]});
    assert_eq!(
        run(&sidecar, "read", json!({"filter": filter})).await,
        json!([{"_id": 7, "n": 7}, {"_id": 8, "n": 8}])
    );
    // A session reports its statistics when it ends.
    sidecar.terminate().await;
    database
        .wait_for(
            "select idx_tup_read from pg_stat_user_indexes where indexrelname = 'document_body_idx'",
            "2",
        )
        .await;
}

#[tokio::test]
async fn selections_cut_documents_down_and_keep_their_digits() {
    let (_database, sidecar) = with_collections().await;
    let long = "12345678901234567890.0123456789";
    let values: Value =
        format!(r#"[{{"id":1,"n":{long},"home":{{"city":"Oslo","zip":1}},"pets":[{{"name":"Rex","age":3}},7]}},{{"id":2,"n":null}}]"#)
            .parse()
            .unwrap();
    let document = r#"mutation ($values: JSON, $ids: JSON) {
        create(input: {collection: "c", values: $values}) { ...Parts key: id n missing n2: n @skip(if: true) }
        delete(input: {collection: "c", ids: $ids}) { id }
    } fragment Parts on JSON { pets { name } home { city } }"#;
    let response =
        sidecar.request(&[], json!({"query": document, "variables": {"values": values, "ids": [2]}})).await;
    let first = format!(r#"{{"pets":[{{"name":"Rex"}},7],"home":{{"city":"Oslo"}},"key":1,"n":{long}}}"#);
    assert_eq!(
        response.to_string(),
        format!(r#"{{"data":{{"create":[{first},{{"key":2,"n":null}}],"delete":["2"]}}}}"#)
    );
    let both =
        succeed(&sidecar, r#"{ read(input: {collection: "c"}) { home } note_by_pk(id: 1) { id } }"#).await;
    assert_eq!(both, json!({"read": [{"home": {"city": "Oslo", "zip": 1}}], "note_by_pk": {"id": 1}}));
}

#[tokio::test]
async fn one_transaction_changes_tables_and_documents_together() {
    let (_database, sidecar) = with_collections().await;
    let mut client =
        Client::subscribe(&sidecar, json!({}), r#"subscription { read(input: {collection: "c"}) { id } }"#)
            .await;
    assert_eq!(client.data().await, json!({"read": []}));
    for (id, commits) in [(1, false), (2, true)] {
        let mut socket = sidecar.begin(json!({})).await;
        socket.data(&set_body(id, "changed")).await;
        socket
            .data(&format!(r#"mutation {{ create(input: {{collection: "c", values: [{{id: {id}}}]}}) }}"#))
            .await;
        if commits { socket.commit().await } else { socket.abort().await }
    }
    assert_eq!(client.data().await, json!({"read": [{"id": 2}]}));
    assert_eq!(
        succeed(&sidecar, "{ note(order_by: {id: asc}) { body } }").await,
        bodies(&["one", "changed"])
    );
}

#[tokio::test]
async fn they_appear_only_when_enabled_and_then_take_their_names() {
    let (database, sidecar) =
        start(r#"create table read (id int); create table "JSON" (id int)"#, json!({})).await;
    assert_eq!(succeed(&sidecar, "{ read { id } }").await, json!({"read": []}));
    assert_eq!(database.text("select to_regnamespace('graphql_tx')").await, "");
    sidecar.launch.write("config", json!({"collections": {"enabled": true}}));
    eventually("collections are served", async || run(&sidecar, "read", json!({})).await == json!([])).await;
    let types = succeed(
        &sidecar,
        r#"{ a: __type(name: "JSON") { kind } b: __type(name: "DeleteInput") { inputFields { name } } }"#,
    )
    .await;
    assert_eq!(
        types,
        json!({"a": {"kind": "SCALAR"}, "b": {"inputFields": [{"name": "collection"}, {"name": "ids"}]}})
    );
}
