use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::PATIENCE;

/// A WebSocket client that speaks JSON, with shortcuts for graphql-tx.
pub struct Socket {
    pub wire: WebSocketStream<TcpStream>,
}

impl Socket {
    pub async fn connect(
        address: &str,
        path: &str,
        subprotocol: &str,
        headers: &[(&str, &str)],
    ) -> Result<Self, Error> {
        let request = ClientRequestBuilder::new(format!("ws://{address}{path}").parse().expect("a URL"));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.with_header(*name, *value));
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let config = WebSocketConfig::default().read_buffer_size(4096);
        let request = request.with_sub_protocol(subprotocol);
        Ok(Self { wire: tokio_tungstenite::client_async_with_config(request, stream, Some(config)).await?.0 })
    }

    /// A failure to send shows as a closed socket at the next receive.
    pub async fn send_text(&mut self, text: &str) {
        _ = self.wire.send(Message::text(text)).await;
    }

    pub async fn send(&mut self, message: Value) {
        self.send_text(&message.to_string()).await;
    }

    /// The next text message, or `None` once the socket has closed.
    pub async fn receive_text(&mut self) -> Option<String> {
        loop {
            match tokio::time::timeout(PATIENCE, self.wire.next()).await.expect("a message comes in time") {
                Some(Ok(Message::Text(text))) => return Some(text.to_string()),
                Some(Ok(Message::Close(_)) | Err(_)) | None => return None,
                Some(Ok(_)) => {}
            }
        }
    }

    /// The next message, or `null` once the socket has closed.
    pub async fn receive(&mut self) -> Value {
        self.receive_text()
            .await
            .map_or(Value::Null, |text| serde_json::from_str(&text).expect("the message is JSON"))
    }

    pub async fn ask(&mut self, message: Value) -> Value {
        self.send(message).await;
        self.receive().await
    }

    pub async fn init(&mut self, payload: Value) -> Value {
        self.ask(json!({"type": "init", "payload": payload})).await
    }

    pub fn execute_message(document: &str) -> Value {
        json!({"type": "execute", "payload": {"query": {"query": document}}})
    }

    /// Returns the whole reply.
    pub async fn execute(&mut self, document: &str) -> Value {
        self.ask(Self::execute_message(document)).await
    }

    /// Executes a document that must succeed, and returns its data.
    pub async fn data(&mut self, document: &str) -> Value {
        let mut reply = self.execute(document).await;
        assert_eq!(reply["type"], "data", "{reply}");
        reply["payload"]["data"].take()
    }

    /// Returns the first reply.
    pub async fn try_commit(&mut self) -> Value {
        self.ask(json!({"type": "commit"})).await
    }

    pub async fn commit(&mut self) {
        let reply = self.try_commit().await;
        assert_eq!(reply["payload"], "Executed 'COMMIT' command", "{reply}");
    }

    pub async fn abort(&mut self) {
        let reply = self.ask(json!({"type": "abort"})).await;
        assert_eq!(reply["payload"], "Executed 'ABORT' command", "{reply}");
    }
}
