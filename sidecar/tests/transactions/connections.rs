//! How clients' connections end, and what they cannot hold up.

use futures_util::{SinkExt, StreamExt};
use graphql_tx_testkit::{code, eventually, in_time};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::bank::Bank;

#[tokio::test]
async fn a_stalled_upload_does_not_hold_up_a_shutdown() {
    let mut bank = Bank::open(json!({"transactions": {"drainTimeout": "10m"}})).await;
    let mut uploads = Vec::new();
    for path in ["/v1/graphql", "/v1/transactions", "/v1/transactions/any/commit"] {
        let mut upload = TcpStream::connect(&bank.sidecar.address).await.unwrap();
        let head = format!("POST {path} HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n");
        upload.write_all(head.as_bytes()).await.unwrap();
        // "100 Continue" shows that the sidecar has begun to wait for the body.
        upload.read_u8().await.unwrap();
        uploads.push(upload);
    }
    bank.sidecar.signal("TERM");
    assert!(bank.sidecar.exit_status().await.success());
    for mut upload in uploads {
        let mut rest = String::new();
        _ = upload.read_to_string(&mut rest).await;
        assert!(rest.ends_with("Continue\r\n\r\n"), "the sidecar waited for the upload to time out: {rest}");
    }
}

#[tokio::test]
async fn a_close_frame_is_answered() {
    let bank = Bank::open(json!({"collections": {"enabled": true}})).await;
    for (path, protocol) in [
        ("graphql", "graphql-tx"),
        ("graphql", "graphql-transport-ws"),
        ("graphql", "graphql-ws"),
        ("graph", "graph-protocol"),
    ] {
        let mut request = format!("ws://{}/v1/{path}", bank.sidecar.address).into_client_request().unwrap();
        request.headers_mut().insert("sec-websocket-protocol", protocol.parse().unwrap());
        let (mut socket, _) = tokio_tungstenite::connect_async(request).await.unwrap();
        socket.send(Message::Close(None)).await.unwrap();
        let reply = in_time("the close frame", socket.next()).await;
        assert!(matches!(reply, Some(Ok(Message::Close(_)))), "{protocol}: {reply:?}");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn with_too_many_open_files_silent_clients_make_room() {
    let bank = Bank::open(json!({})).await;
    let pid = bank.sidecar.pid();
    let most = std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64 + 20;
    rlimit::prlimit(pid as i32, rlimit::Resource::NOFILE, Some((most, most)), None).unwrap();
    let mut silent = Vec::new();
    for _ in 0..30 {
        silent.push(TcpStream::connect(&bank.sidecar.address).await.unwrap());
    }
    let warning = "new connections have to wait; closing the idle ones";
    eventually("accepting fails", async || !bank.sidecar.logged(warning).is_empty()).await;
    assert_eq!(code(&bank.sidecar.query("{ __typename }").await), "");
}
