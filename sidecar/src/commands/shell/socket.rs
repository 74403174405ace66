//! The client's side of a graphql-tx WebSocket.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use reqwest::{StatusCode, Upgraded, Url};
use serde_json::Value;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use crate::outbound;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Socket(WebSocketStream<Upgraded>);

impl Socket {
    /// Upgrades through the shared HTTP client, which brings TLS and proxies.
    pub async fn connect(url: &Url) -> Result<Self, String> {
        let (host, port) =
            (url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
        let failed = |reason: String| format!("cannot connect to {host}:{port}: {reason}");
        let request = (outbound::client().map_err(|error| error.message)?.get(url.clone()))
            .header("connection", "upgrade")
            .header("upgrade", "websocket")
            .header("sec-websocket-version", "13")
            .header("sec-websocket-key", generate_key())
            .header("sec-websocket-protocol", "graphql-tx");
        let response = tokio::time::timeout(CONNECT_TIMEOUT, request.send()).await;
        let response = response.map_err(|_| failed("no answer in time".to_owned()))?;
        let response = response.map_err(outbound::describe).map_err(failed)?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(failed(format!("{} answered {}", url.path(), response.status())));
        }
        let stream = response.upgrade().await.map_err(outbound::describe).map_err(failed)?;
        // The user chooses the query, so the size of a response is not limited.
        let config = WebSocketConfig::default().max_message_size(None).max_frame_size(None);
        Ok(Self(WebSocketStream::from_raw_socket(stream, Role::Client, Some(config)).await))
    }

    /// `None` if the socket closed before a reply came.
    pub async fn ask(&mut self, message: Value) -> Option<Value> {
        // If sending fails, the server's last message may still be there to read.
        _ = self.0.send(Message::text(message.to_string())).await;
        self.receive().await
    }

    pub async fn receive(&mut self) -> Option<Value> {
        loop {
            if let Message::Text(text) = self.0.next().await?.ok()? {
                return serde_json::from_str(&text).ok();
            }
        }
    }
}
