//! Who and what gets in: the admin secret, browsers' origins and limits on sockets.

use graphql_tx_testkit::{Database, Socket, code};
use serde_json::{Value, json};

use crate::bank::{Bank, SCHEMA, add_entry, launch};

#[tokio::test]
async fn the_admin_secret_guards_every_door() {
    let database = Database::new(SCHEMA).await;
    let sidecar =
        launch(&database.url(), json!({})).file("admin-secret-file", "\u{FEFF}sesame\r\n").start().await;
    for (secret, expected) in [("wrong", "access-denied"), ("sesame", "")] {
        let headers = [("x-hasura-admin-secret", secret)];
        assert_eq!(code(&sidecar.request(&headers, json!({"query": "{ __typename }"})).await), expected);
        assert_eq!(code(&sidecar.post("/v1/transactions", &headers, Value::Null).await), expected);
        let init = json!({"headers": {"X-Hasura-Admin-Secret": secret}});
        assert_eq!(code(&sidecar.socket().await.init(init).await), expected);
    }
    assert_eq!(code(&sidecar.query("{ __typename }").await), "access-denied");
}

#[tokio::test]
async fn unsafe_or_unusable_flags_are_refused_at_start() {
    let url = "postgres://127.0.0.1:1/none";
    for (launch, cause) in [
        (launch(url, json!({})).arguments(&["--listen", "0.0.0.0:0"]), "needs an admin secret or JWT"),
        (launch(url, json!({})).arguments(&["--admin-secret", ""]), "--admin-secret is empty"),
        (launch(url, json!({"pool": {"size": 3}})), "pool.size: is not a setting"),
        (launch("mysql://localhost", json!({})), "must start with postgres://"),
    ] {
        let refusal = launch.refusal().await;
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[tokio::test]
async fn only_allowed_origins_get_in() {
    let bank = Bank::open(json!({"cors": {"allowedOrigins": ["https://shop.example"]}})).await;
    let (sidecar, own) = (&bank.sidecar, bank.sidecar.url(""));
    for (id, origin, allowed) in [
        (1, "https://shop.example", true),
        (2, &own, true),
        (3, "https://evil.example", false),
        (4, "null", false),
    ] {
        let request = sidecar.http.post(sidecar.url("/v1/graphql")).header("origin", origin);
        let response = request.body(json!({"query": add_entry(id)}).to_string()).send().await.unwrap();
        assert_eq!(response.status() == 403, !allowed, "{origin}");
        assert_eq!(
            response.headers().get("access-control-allow-origin").is_some_and(|it| it == origin),
            allowed
        );
        let upgrade =
            Socket::connect(&sidecar.address, "/v1/graphql", "graphql-tx", &[("origin", origin)]).await;
        assert_eq!(upgrade.is_ok(), allowed, "{origin}");
    }
    // A page whose own name was pointed at 127.0.0.1.
    let rebound = [("origin", "http://evil.example"), ("host", "evil.example")];
    assert_eq!(code(&sidecar.request(&rebound, json!({"query": add_entry(5)})).await), "access-denied");
    assert_eq!(bank.entries().await, "1 2");

    let preflight = sidecar.http.request(reqwest::Method::OPTIONS, sidecar.url("/v1/graphql"));
    let preflight = preflight
        .header("origin", "https://shop.example")
        .header("access-control-request-headers", "x-hasura-role");
    assert_eq!(preflight.send().await.unwrap().headers()["access-control-allow-headers"], "x-hasura-role");
}

#[tokio::test]
async fn sockets_and_their_queues_are_bounded() {
    let bank = Bank::open(json!({"limits": {"maxSockets": 1, "maxMessageBytes": 1_000_000}})).await;
    let connect =
        async |subprotocol| Socket::connect(&bank.sidecar.address, "/v1/graphql", subprotocol, &[]).await;
    assert!(connect("chat").await.err().unwrap().to_string().contains("400"));
    let mut socket = bank.sidecar.begin(Value::Null).await;
    assert!(connect("graphql-tx").await.err().unwrap().to_string().contains("503"));

    socket.send(Socket::execute_message("{ slow { id } }")).await;
    for _ in 0..35 {
        socket.send_text(&" ".repeat(1_000_000)).await;
    }
    assert_eq!(code(&socket.receive().await), "limit-exceeded");
}
