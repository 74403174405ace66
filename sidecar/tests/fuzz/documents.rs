//! Damaged documents and variables reach the two-phase syntax, the planner, JSON paths, the readers of values,
//! and the filters of collections.

use graphql_tx_testkit::{Database, code};
use serde_json::{Value, json};

use crate::{SCHEMA, assert_unharmed, cases, launch, mutate};

fn good_requests() -> Vec<Value> {
    let request = |query: &str, variables| json!({"query": query, "variables": variables});
    vec![
        request(
            "query Q($w: note_bool_exp, $o: [note_order_by!], $n: Int = 2, $s: Boolean!) {
                note(where: $w, order_by: $o, limit: $n) @lock(mode: SHARE) { ...F author @skip(if: $s) { name } } }
             fragment F on note { id ... on note { tags } }",
            json!({"w": {"_or": [{"id": {"_in": [1, 2]}}, {"_not": {"body": {"_ilike": "a%"}}}]},
                   "o": [{"author": {"name": "desc"}}], "n": 3, "s": false}),
        ),
        request(
            "query ($p: String) { note { doc(path: $p) } author_aggregate { aggregate { count(columns: [id]) max { id } } } }",
            json!({"p": "$.a[0]['b.c'][\"d\"]"}),
        ),
        request(
            "mutation ($row: author_insert_input!) @isolation(level: SERIALIZABLE) {
                insert_author_one(object: $row, on_conflict: {constraint: author_pkey, update_columns: [name]}) { id } }",
            json!({"row": {"id": 2, "name": "Bo", "notes": {
                "data": [{"id": 1, "doc": {"a": [1]}, "tags": ["x", null]}],
                "on_conflict": {"constraint": "note_pkey", "update_columns": ["doc"]}}}}),
        ),
        request(
            "mutation ($d: jsonb) { update_note(where: {doc: {_contains: $d}}, _delete_at_path: {doc: [\"a\", \"0\"]}) { affected_rows } }",
            json!({"d": {"a": [1.5]}}),
        ),
        request(
            "prepare P($id: Int!) { delete_note_by_pk(id: $id) { ...F } }
             [ transaction [ delete_author_by_pk(id: 9) { id } ] ] fragment F on note { id }",
            json!({"id": 77}),
        ),
        request(
            "paid: commit(transactionId: $id) rollback undone(transactionId: \"x\")",
            json!({"id": "7f8b7c0e-5a55-4d0e-9a43-0a4c9d5c1f11"}),
        ),
        request(
            "query ($f: JSON) { read(input: {collection: \"todo\", filter: $f}) { id tags { name } } }",
            json!({"f": {"or": [{"id": {"in": [1, "a"]}}, {"and": [{"n": {"gte": 2, "ne": null}}]}]}}),
        ),
        request(
            "mutation ($v: JSON) { create(input: {collection: \"todo\", values: $v}) }",
            json!({"v": [{"id": 1, "n": 2, "tags": [{"name": "a"}]}]}),
        ),
        request("{ __type(name: \"note\") { fields(includeDeprecated: true) { name type { ofType { kind } } } } }", json!({})),
    ]
}

#[tokio::test]
async fn a_damaged_request_gets_data_or_an_error_that_blames_it() {
    let database = Database::new(SCHEMA).await;
    let sidecar = launch(&database).start().await;
    let good = good_requests();
    for request in &good {
        let response = sidecar.request(&[], request.clone()).await;
        assert!(["", "unknown-transaction"].contains(&code(&response)), "{request} gave {response}");
    }
    let mut accepted = 0;
    for mut random in cases(2000) {
        let mut request = mutate::pick(&mut random, &good).clone();
        match random.u8(0..10) {
            0 => request = mutate::json(&mut random, &request),
            1..5 => request["variables"] = mutate::json(&mut random, &request["variables"]),
            _ => request["query"] = mutate::text(&mut random, request["query"].as_str().unwrap()).into(),
        }
        let answer = sidecar.request(&[], request.clone()).await;
        for response in answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice) {
            // These would mean that the SQL we wrote is wrong, or that it cost us a connection.
            let our_fault =
                ["unexpected", "postgres-error", "database-unavailable"].contains(&code(response));
            assert!(!our_fault && response != &json!({}), "{request} gave {response}");
            accepted += usize::from(code(response).is_empty());
        }
        for id in answer["transactions"].as_object().into_iter().flat_map(|ids| ids.values()) {
            assert_eq!(code(&sidecar.query(&format!("rollback(transactionId: {id})")).await), "");
        }
    }
    assert!(accepted > 100, "only {accepted} cases got as far as Postgres");
    assert_unharmed(&sidecar, &[]).await;
}
