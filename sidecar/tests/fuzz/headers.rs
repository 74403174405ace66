//! Any text in a header stays data, and no damaged token is let in.

use graphql_tx_testkit::jwt::{self, SHARED_KEY};
use graphql_tx_testkit::{Database, code};
use serde_json::json;

use crate::{assert_unharmed, cases, launch, mutate};

const WHOAMI: &str = "create view whoami as select current_setting('hasura.user')::jsonb as session";
const QUERY: &str = "{ whoami { session } }";

#[tokio::test]
async fn any_text_in_a_header_reaches_sql_unchanged_or_is_refused() {
    let sidecar = launch(&Database::new(WHOAMI).await).start().await;
    for mut random in cases(200) {
        let (role, value) =
            (format!("<{}>", mutate::noise(&mut random)), format!("<{}>", mutate::noise(&mut random)));
        let name = format!("x-hasura-{}", mutate::pick(&mut random, &["a", "'", "a'--", "$1", "%s"]));
        let headers = json!({"x-hasura-role": role, &name: value});
        let mut socket = sidecar.socket().await;
        let began = socket.init(json!({"headers": headers})).await;
        if [&role, &value].iter().any(|text| text.contains(['\0', '\r', '\n'])) {
            assert_eq!(code(&began), "invalid-headers", "{headers}");
            continue;
        }
        let expected = json!({"whoami": [{"session": headers}]});
        assert_eq!(socket.data(QUERY).await, expected);
        let response =
            sidecar.request(&[("x-hasura-role", &role), (&name, &value)], json!({"query": QUERY})).await;
        assert_eq!(response["data"], expected);
    }
    assert!(!sidecar.logged("transaction").is_empty(), "the roles are logged, and break no line");
}

#[tokio::test]
async fn only_the_very_token_is_let_in_and_odd_claims_get_a_reason() {
    let secret = json!({"type": "HS256", "key": SHARED_KEY, "claims_namespace_path": "$.app['hasura']"});
    let launch = launch(&Database::new(WHOAMI).await).arguments(&["--jwt-secret", &secret.to_string()]);
    let sidecar = launch.start().await;
    let claims = json!({"exp": 99_999_999_999_u64, "nbf": 1, "app": {"hasura": {
        "x-hasura-default-role": "admin", "x-hasura-allowed-roles": ["admin"], "x-hasura-user-id": "ada"}}});
    let good = jwt::sign(SHARED_KEY, &claims);
    let refusals =
        ["invalid-jwt", "jwt-invalid-claims", "jwt-missing-role-claims", "invalid-headers", "access-denied"];
    for mut random in cases(400) {
        let signed = random.bool();
        let token = match signed {
            true => jwt::sign(SHARED_KEY, &mutate::json(&mut random, &claims)),
            false => String::from_utf8_lossy(&mutate::bytes(&mut random, good.as_bytes())).into(),
        };
        let reply = sidecar
            .socket()
            .await
            .init(json!({"headers": {"authorization": format!("Bearer {token}")}}))
            .await;
        let may_enter = signed || token.trim() == good;
        assert!(
            refusals.contains(&code(&reply)) || (may_enter && reply["type"] == "initialised"),
            "{token}: {reply}"
        );
    }
    assert_unharmed(&sidecar, &[("authorization", &format!("Bearer {good}"))]).await;
}
