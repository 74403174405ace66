//! The bounds on waits, over real sockets and with short timeouts.

use std::net::SocketAddr;

use axum::body::Body;
use axum::extract::WebSocketUpgrade;
use axum::routing::{get, post};
use futures_util::{SinkExt, StreamExt};
use graphql_tx_testkit::{eventually, in_time};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::tungstenite::Message;

use super::*;
use crate::transport::request::read_body_within;

const SHORT: Duration = Duration::from_millis(500);
const NEVER: Duration = Duration::from_secs(3600);
const GET: &str = "GET / HTTP/1.1\r\n\r\n";

async fn start(client: Duration, idle: Duration, max_connections: usize) -> (SocketAddr, TaskTracker) {
    let upload = async move |body: Body| {
        read_body_within(body, 100, client).await.map_or_else(|error| error.message, |_| "done".to_owned())
    };
    let echo = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |socket| {
            let (sink, messages) = socket.split();
            _ = messages.forward(sink).await;
        })
    };
    let slow = async || {
        sleep(SHORT * 3).await;
        "done"
    };
    let router = Router::new()
        .route("/", get(async || "done"))
        .route("/slow", get(slow))
        .route("/large", get(async || vec![0_u8; 64 << 20]))
        .route("/upload", post(upload))
        .route("/echo", get(echo));
    let server =
        Server { timeouts: Timeouts { client, idle }, ..Server::new(router, max_connections, || false) };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let started = (listener.local_addr().unwrap(), server.connections.clone());
    tokio::spawn(server.run(listener, Supervisor::default(), CancellationToken::new()));
    started
}

async fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(text.as_bytes()).await.unwrap();
    client
}

async fn expect_done(client: &mut TcpStream) {
    let mut response = Vec::new();
    while !response.ends_with(b"done") {
        assert_ne!(in_time("the response", client.read_buf(&mut response)).await.unwrap(), 0);
    }
}

async fn until_closed(mut client: TcpStream) -> String {
    let mut rest = String::new();
    in_time("the server closes", client.read_to_string(&mut rest)).await.unwrap();
    rest
}

#[tokio::test]
async fn a_client_that_stops_in_the_middle_is_let_go() {
    let (address, connections) = start(SHORT, NEVER, 10).await;
    let (nothing, half_a_head) = (send(address, "").await, send(address, "GET / HT").await);
    let half_a_body = send(address, "POST /upload HTTP/1.1\r\nContent-Length: 9\r\n\r\n{").await;
    let _not_reading = send(address, "GET /large HTTP/1.1\r\n\r\n").await;
    let mut second_head = send(address, GET).await;
    expect_done(&mut second_head).await;
    second_head.write_all(b"GET / HT").await.unwrap();

    for client in [nothing, half_a_head, second_head] {
        assert_eq!(until_closed(client).await, "");
    }
    assert!(until_closed(half_a_body).await.contains("did not arrive in time"));
    eventually("the unread response is dropped", async || connections.is_empty()).await;
}

#[tokio::test]
async fn slow_work_a_moving_upload_an_idle_connection_and_a_socket_are_not_cut() {
    let (address, _) = start(SHORT, NEVER, 10).await;
    let (mut idle, mut slow) = (send(address, GET).await, send(address, "GET /slow HTTP/1.1\r\n\r\n").await);
    expect_done(&mut idle).await;
    let (mut socket, _) = tokio_tungstenite::connect_async(format!("ws://{address}/echo")).await.unwrap();
    let mut upload = send(address, "POST /upload HTTP/1.1\r\nContent-Length: 30\r\n\r\n").await;
    upload.set_nodelay(true).unwrap();
    for _ in 0..30 {
        sleep(SHORT / 10).await;
        upload.write_all(b" ").await.unwrap();
    }

    idle.write_all(GET.as_bytes()).await.unwrap();
    for client in [&mut upload, &mut slow, &mut idle] {
        expect_done(client).await;
    }
    socket.send(Message::text("still here")).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), Message::text("still here"));
}

#[tokio::test]
async fn an_idle_connection_is_closed_at_its_timeout_or_to_make_room() {
    let (address, _) = start(SHORT, SHORT * 2, 10).await;
    assert!(until_closed(send(address, GET).await).await.ends_with("done"));

    let (address, _) = start(NEVER, NEVER, 2).await;
    let (idle, mut busy) = (send(address, GET).await, send(address, "GET /slow HTTP/1.1\r\n\r\n").await);
    expect_done(&mut send(address, GET).await).await;
    assert!(until_closed(idle).await.ends_with("done"));
    expect_done(&mut busy).await;
}
