use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Json, Router};
use graphql_tx_testkit::{Launch, code, free_port, serve};
use serde_json::{Value, json};

use crate::support::*;

async fn answer(token: &str) -> Response {
    let mut session = json!({"X-Hasura-Role": "user", "X-Hasura-User-Id": "ada", "name": 1});
    match token {
        "ada" => {}
        "brief" => session["Cache-Control"] = "max-age=1".into(),
        "roleless" => session = json!({"X-Hasura-User-Id": "ada"}),
        "wordy" => session["name"] = "x".repeat(2 << 20).into(),
        "crash" => return StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        "moved" => return Redirect::temporary("/auth").into_response(),
        "silent" => std::future::pending().await,
        _ => return StatusCode::UNAUTHORIZED.into_response(),
    }
    ([("cache-control", "max-age=0")], Json(session)).into_response()
}

async fn with_webhook(mode: &str, timeout: &str) -> Launch {
    let by_get = async |headers: HeaderMap| {
        assert!(!headers.contains_key("upgrade") && !headers.contains_key("content-type"), "{headers:?}");
        answer(headers.get("token").and_then(|token| token.to_str().ok()).unwrap_or_default()).await
    };
    let by_post =
        async |Json(body): Json<Value>| answer(body["headers"]["token"].as_str().unwrap_or_default()).await;
    let address = serve(Router::new().route("/auth", get(by_get).post(by_post))).await;
    let webhook = json!({"url": format!("http://{address}/auth"), "mode": mode, "timeout": timeout});
    launch_with_permissions(&bank().await).config(json!({"auth": {"webhook": webhook}}))
}

#[tokio::test]
async fn the_webhook_names_the_session_in_both_modes() {
    for mode in ["GET", "POST"] {
        // Nothing listens there: a call to loopback must go around the proxy.
        let proxy = format!("http://127.0.0.1:{}", free_port());
        let launch =
            with_webhook(mode, "60s").await.variable("HTTP_PROXY", &proxy).variable("NO_PROXY", "other");
        let sidecar = launch.start().await;
        let raising = [("Token", "ada"), ("X-Hasura-Role", "admin"), ("X-Hasura-User-Id", "bob")];
        assert_eq!(owners(&sidecar, &raising).await, "ada");
        assert_eq!(owners(&sidecar, &raising[1..]).await, "access-denied");

        let mut socket = sidecar.begin(json!({"headers": {"Token": "ada"}})).await;
        assert_eq!(socket.data("{ account { owner } }").await, json!({"account": [{"owner": "ada"}]}));
        socket.commit().await;
    }
}

#[tokio::test]
async fn a_session_expires_when_the_webhook_says() {
    let sidecar = with_webhook("GET", "60s").await.start().await;
    let mut socket = sidecar.begin(json!({"headers": {"Token": "brief"}})).await;
    assert_eq!(code(&socket.receive().await), "invalid-jwt");
}

#[tokio::test]
async fn a_failing_webhook_lets_nobody_in_and_says_why() {
    let sidecar = with_webhook("GET", "3s").await.start().await;
    for (token, cause) in [
        ("crash", "answered 500"),
        ("moved", "answered 307"),
        ("roleless", "no x-hasura-role"),
        ("wordy", "larger than 1048576 bytes"),
        ("silent", "no answer in time"),
    ] {
        let response = sidecar.request(&[("Token", token)], json!({"query": "{ account { id } }"})).await;
        assert!(code(&response) == "unexpected" && response.to_string().contains(cause), "{response}");
    }
}
