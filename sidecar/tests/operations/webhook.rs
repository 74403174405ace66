use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use graphql_tx_testkit::{Launch, code, free_port, serve};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

async fn answer(token: &str) -> Response {
    let mut session = json!({"X-Hasura-Role": "user", "X-Hasura-User-Id": "ada", "name": 1});
    match token {
        "ada" => {}
        "brief" => session["Cache-Control"] = "max-age=0".into(),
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
    calling(&serve(Router::new().route("/auth", get(by_get).post(by_post))).await, mode, timeout).await
}

async fn calling(address: &str, mode: &str, timeout: &str) -> Launch {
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
async fn a_cache_hint_closes_a_subscription_socket_and_rolls_nothing_back() {
    let sidecar = with_webhook("GET", "60s").await.start().await;
    let (brief, init) = ([("Token", "brief")], json!({"headers": {"Token": "brief"}}));
    let mut transaction = sidecar.begin(init.clone()).await;
    transaction.data(&deposit(1, 5)).await;

    let mut subscriber = sidecar.upgrade("/v1/graphql", "graphql-transport-ws", &[]).await;
    assert_eq!(
        subscriber.ask(json!({"type": "connection_init", "payload": init})).await["type"],
        "connection_ack"
    );
    assert_eq!(subscriber.close_code().await, 4403);

    transaction.commit().await;
    let response = sidecar.request(&brief, json!({"query": deposit(1, 5)})).await;
    assert_eq!(response["data"]["update_account_by_pk"]["balance"], 110);
}

#[tokio::test]
async fn a_post_has_header_names_as_sent_and_in_lower_case() {
    let both_spellings = async |Json(body): Json<Value>| {
        let headers = body["headers"].as_object().expect("an object");
        assert!(!headers.contains_key("x-graphql-tx-header-names"));
        assert_eq!(headers.get("My-TOKEN"), headers.get("my-token"));
        answer(headers["My-TOKEN"].as_str().unwrap_or_default()).await
    };
    let address = serve(Router::new().route("/auth", post(both_spellings))).await;
    let sidecar = calling(&address, "POST", "60s").await.start().await;
    sidecar.begin(json!({"headers": {"My-TOKEN": "ada"}})).await;

    let request = |more: &str| {
        format!("GET /v1/graphql?query=%7Baccount%7Bowner%7D%7D HTTP/1.1\r\nMy-TOKEN: ada\r\n{more}\r\n")
    };
    let (mut client, mut responses) = (TcpStream::connect(&sidecar.address).await.unwrap(), String::new());
    client.write_all((request("") + &request("Connection: close\r\n")).as_bytes()).await.unwrap();
    client.read_to_string(&mut responses).await.unwrap();
    assert_eq!(responses.matches("ada").count(), 2, "{responses}");
}

#[tokio::test]
async fn a_connection_that_closes_as_it_is_reused_refuses_nobody() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let answer_once = async |mut connection: TcpStream| {
        let body = r#"{"X-Hasura-Role": "user", "X-Hasura-User-Id": "ada"}"#;
        let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let mut request = [0; 4096];
        _ = connection.read(&mut request).await?;
        connection.write_all(response.as_bytes()).await?;
        connection.read(&mut request).await
    };
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            tokio::spawn(answer_once(connection));
        }
    });
    for mode in ["GET", "POST"] {
        let sidecar = calling(&address, mode, "60s").await.start().await;
        for _ in 0..3 {
            let callers = (0..4).map(|_| owners(&sidecar, &[]));
            assert_eq!(futures_util::future::join_all(callers).await, ["ada"; 4], "{mode}");
        }
    }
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
