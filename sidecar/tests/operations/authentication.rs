use graphql_tx_testkit::jwt::SHARED_KEY;
use graphql_tx_testkit::{code, eventually, jwt};
use serde_json::json;

use crate::support::*;

const SECRET: (&str, &str) = ("X-Hasura-Admin-Secret", "open sesame");

#[tokio::test]
async fn the_admin_secret_guards_http_and_sockets() {
    let sidecar =
        launch_with_permissions(&bank().await).arguments(&["--admin-secret", SECRET.1]).start().await;
    assert_eq!(owners(&sidecar, &[SECRET]).await, "ada,bob");
    assert_eq!(
        owners(&sidecar, &[SECRET, ("X-Hasura-Role", "user"), ("X-Hasura-User-Id", "bob")]).await,
        "bob"
    );
    assert_eq!(owners(&sidecar, &[]).await, "access-denied");
    assert_eq!(owners(&sidecar, &[(SECRET.0, "guess")]).await, "access-denied");

    let refused = sidecar.socket().await.init(json!({})).await;
    assert_eq!((&refused["type"], code(&refused)), (&json!("init_error"), "access-denied"));
    let with_nul = json!({"headers": {SECRET.0: SECRET.1, "X-Hasura-User-Id": "a\0"}});
    assert_eq!(sidecar.socket().await.init(with_nul).await["type"], "init_error");
}

#[tokio::test]
async fn sql_sees_the_session_variables_but_not_the_secret() {
    let database = bank().await;
    database.execute("create view whoami as select current_setting('hasura.user')::jsonb as session").await;
    let sidecar = launch(&database).arguments(&["--admin-secret", SECRET.1]).start().await;
    let query = "{ whoami { session } }";
    let expected = json!({"whoami": [{"session": {"x-hasura-role": "admin", "x-hasura-name": "Zoë 'O\\"}}]});

    let name = ("X-Hasura-Name", "Zoë 'O\\");
    assert_eq!(sidecar.request(&[SECRET, name], json!({"query": query})).await["data"], expected);
    let mut socket = sidecar.begin(json!({"headers": {SECRET.0: SECRET.1, name.0: name.1}})).await;
    assert_eq!(socket.data(query).await, expected);
}

#[tokio::test]
async fn headers_cannot_raise_the_rights_of_a_token_or_of_nobody() {
    let launch =
        launch_with_permissions(&bank().await).config(json!({"auth": {"unauthorizedRole": "anonymous"}}));
    let sidecar = launch.arguments(&["--jwt-secret", &jwt::secret(SHARED_KEY)]).start().await;
    let token = jwt::bearer(SHARED_KEY, "ada", 600);
    let ada = ("Authorization", token.as_str());

    assert_eq!(owners(&sidecar, &[ada, ("X-Hasura-User-Id", "bob")]).await, "ada");
    assert_eq!(owners(&sidecar, &[ada, ("X-Hasura-Role", "")]).await, "ada");
    assert_eq!(owners(&sidecar, &[ada, ("X-Hasura-Role", "auditor")]).await, "access-denied");
    assert_eq!(owners(&sidecar, &[("X-Hasura-Role", "admin")]).await, "validation-failed");
    assert_eq!(sidecar.query("{ account_by_pk(id: 2) { id } }").await["data"]["account_by_pk"]["id"], 2);

    let mut socket = sidecar.upgrade("/v1/graphql", "graphql-tx", &[ada]).await;
    socket.init(json!({"headers": {"X-Hasura-User-Id": "bob"}})).await;
    assert_eq!(socket.data("{ account { owner } }").await, json!({"account": [{"owner": "ada"}]}));
}

#[tokio::test]
async fn a_token_that_expires_takes_its_open_transaction_with_it() {
    let database = bank().await;
    let sidecar = launch_with_permissions(&database)
        .arguments(&["--jwt-secret", &jwt::secret(SHARED_KEY)])
        .start()
        .await;
    let headers = json!({"headers": {"Authorization": jwt::bearer(SHARED_KEY, "ada", 5)}});
    let mut socket = sidecar.begin(headers.clone()).await;
    socket.data(&deposit(1, 5)).await;

    assert_eq!(code(&socket.receive().await), "invalid-jwt");
    assert_eq!(database.text("select balance from account where id = 1 for update nowait").await, "100");
    assert_ne!(socket.try_commit().await["payload"], "Executed 'COMMIT' command");
    assert_eq!(code(&sidecar.socket().await.init(headers).await), "invalid-jwt");
    assert_eq!(database.text(BALANCES).await, "100,100");
}

#[tokio::test]
async fn a_rotated_jwt_secret_takes_over_and_a_broken_one_does_not() {
    let launch = launch_with_permissions(&bank().await).file("jwt-secret-file", jwt::secret(SHARED_KEY));
    let sidecar = launch.start().await;
    let next_key = SHARED_KEY.to_uppercase();
    let ask = async |key| owners(&sidecar, &[("Authorization", &jwt::bearer(key, "ada", 600))]).await;

    launch.write("jwt-secret-file", jwt::secret("short"));
    eventually("the edit is refused", async || sidecar.status().await["reloadError"].is_string()).await;
    assert_eq!(ask(SHARED_KEY).await, "ada");
    launch.write("jwt-secret-file", jwt::secret(&next_key));
    eventually("the new key works", async || ask(&next_key).await == "ada").await;
    assert_eq!(ask(SHARED_KEY).await, "invalid-jwt");
}

#[tokio::test]
async fn without_metadata_a_token_sees_only_what_its_postgres_role_may() {
    let database = bank().await;
    let role = format!("{}_user", database.name);
    let policy = "owner = current_setting('hasura.user')::json ->> 'x-hasura-user-id'";
    database
        .execute(&format!(
            "create role {role}; grant select, update on account to {role};
             alter table account enable row level security; create policy own on account using ({policy})"
        ))
        .await;
    let launch =
        launch(&database).arguments(&["--jwt-secret", &jwt::secret(SHARED_KEY), "--admin-secret", SECRET.1]);
    let token = jwt::bearer(SHARED_KEY, "bob", 600);
    let bob = [("Authorization", token.as_str())];
    assert_eq!(owners(&launch.start().await, &bob).await, "validation-failed");

    let settings = json!({"auth": {"databaseRoles": {"user": role}}, "pool": {"maxConnections": 2}});
    let sidecar = launch.config(settings).start().await;
    assert_eq!(owners(&sidecar, &bob).await, "bob");
    let mut socket = sidecar.begin(json!({"headers": {"Authorization": token}})).await;
    assert_eq!(socket.data(&deposit(1, 5)).await, json!({"update_account_by_pk": null}));
    socket.data(&deposit(2, 5)).await;
    socket.commit().await;
    assert_eq!(database.text(BALANCES).await, "100,105");

    let delete =
        sidecar.request(&bob, json!({"query": "mutation { delete_account_by_pk(id: 2) { id } }"})).await;
    assert_eq!(code(&delete), "permission-error");
    assert_eq!(owners(&sidecar, &[SECRET]).await, "ada,bob");
}
