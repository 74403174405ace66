//! Who may do what to a collection.

use graphql_tx_testkit::jwt::{self, SHARED_KEY};
use graphql_tx_testkit::{Database, Sidecar};
use serde_json::{Value, json};

use crate::collections::{call, outcome};
use crate::support::*;

async fn with_grants() -> Sidecar {
    let grant = |role, operations, owner_only| json!({"collection": "c", "roles": [role], "operations": operations, "ownerOnly": owner_only});
    let access = [
        grant("user", json!(["read", "create", "update", "delete"]), true),
        grant("auditor", json!(["read"]), false),
        grant("guest", json!(["create"]), false),
        grant("editor", json!(["update"]), false),
    ];
    let settings = json!({"collections": {"enabled": true, "access": access}});
    launch(&Database::new(NOTES).await, settings).metadata(own_notes()).start().await
}

async fn run(sidecar: &Sidecar, (role, user): (&str, &str), field: &str, input: Value) -> Value {
    outcome(sidecar.request(&[("X-Hasura-Role", role), ("X-Hasura-User-Id", user)], call(field, input)).await)
}

#[tokio::test]
async fn an_owner_reaches_only_its_own_documents() {
    let sidecar = with_grants().await;
    let (ada, bob) = (("user", "ada"), ("user", "bob"));
    let adas = run(&sidecar, ada, "create", json!({"values": [{"_id": "a"}]})).await;
    run(&sidecar, bob, "create", json!({"values": [{"_id": "b"}]})).await;
    for (field, input, expected) in [
        ("read", json!({}), json!([{"_id": "b"}])),
        ("create", json!({"values": [{"_id": "new"}, {"_id": "a", "x": 1}]}), json!("permission-error")),
        ("update", json!({"values": [{"_id": "a", "x": 1}]}), json!("permission-error")),
        ("updateQuery", json!({"filter": {}, "value": {"x": 1}}), json!([{"_id": "b", "x": 1}])),
        ("delete", json!({"ids": ["a"]}), json!("not-found")),
        ("delete", json!({"ids": ["b"]}), json!(["b"])),
        ("read", json!({"collection": "other"}), json!("permission-error")),
    ] {
        assert_eq!(run(&sidecar, bob, field, input.clone()).await, expected, "{field} {input}");
    }
    assert_eq!(run(&sidecar, ("auditor", "eve"), "read", json!({})).await, adas);
    let nameless = sidecar.request(&[("X-Hasura-Role", "user")], call("read", json!({}))).await;
    assert_eq!(outcome(nameless), "not-found");
}

#[tokio::test]
async fn one_right_does_not_stand_in_for_another() {
    let sidecar = with_grants().await;
    let one = json!([{"_id": 1}]);
    for (role, field, input, expected) in [
        ("guest", "create", json!({"values": one}), one.clone()),
        ("guest", "create", json!({"values": one}), json!("permission-error")),
        ("guest", "read", json!({}), json!("validation-failed")),
        ("editor", "update", json!({"values": one}), one.clone()),
        ("editor", "update", json!({"values": [{"_id": 2}]}), json!("permission-error")),
        ("editor", "updateQuery", json!({"filter": {}, "value": {}}), json!("validation-failed")),
        ("auditor", "delete", json!({"ids": [1]}), json!("validation-failed")),
        ("stranger", "read", json!({}), json!("validation-failed")),
        ("admin", "read", json!({}), one.clone()),
    ] {
        assert_eq!(run(&sidecar, (role, role), field, input).await, expected, "{role} {field}");
    }
    assert_eq!(run(&sidecar, ("user", "guest"), "read", json!({})).await, one, "the creator stays the owner");
}

#[tokio::test]
async fn a_postgres_role_needs_a_grant_only_in_order_to_read() {
    let database = Database::new("create role live_writer").await;
    let access = json!([{"collection": "c", "roles": ["writer"], "operations": ["read", "create"]}]);
    let settings = json!({"collections": {"enabled": true, "access": access}, "auth": {"databaseRoles": {"writer": "live_writer"}}});
    let sidecar = launch(&database, settings).metadata(json!({"version": 2, "tables": []})).start().await;
    let (writer, one) = (("writer", "ada"), json!([{"_id": 1}]));
    assert_eq!(run(&sidecar, writer, "create", json!({"values": one})).await, one);
    assert_eq!(run(&sidecar, writer, "read", json!({})).await, "permission-error");
    database.execute("grant usage on schema graphql_tx to live_writer; grant select on graphql_tx.document to live_writer").await;
    assert_eq!(run(&sidecar, writer, "read", json!({})).await, one);
}

#[tokio::test]
async fn without_metadata_a_token_gets_only_what_is_granted() {
    let access = json!([{"collection": "c", "roles": ["user"], "operations": ["read"]}]);
    let launch =
        launch(&Database::new(NOTES).await, json!({"collections": {"enabled": true, "access": access}}));
    let sidecar = launch
        .arguments(&["--jwt-secret", &jwt::secret(SHARED_KEY), "--admin-secret", "secret"])
        .start()
        .await;
    let token = jwt::bearer(SHARED_KEY, "ada", 600);
    let trusted = [("X-Hasura-Admin-Secret", "secret"), ("X-Hasura-Role", "user")];
    for (headers, sees_everything) in [(&[("Authorization", token.as_str())][..], false), (&trusted, true)] {
        assert_eq!(outcome(sidecar.request(headers, call("read", json!({}))).await), json!([]));
        let other = sidecar.request(headers, call("read", json!({"collection": "other"}))).await;
        assert_eq!(outcome(other), if sees_everything { json!([]) } else { json!("permission-error") });
        let notes = sidecar.request(headers, json!({"query": "{ it: note { id } }"})).await;
        assert_eq!(outcome(notes).is_array(), sees_everything);
    }
}
