use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message};

use crate::in_time;

/// A WebSocket client that speaks JSON, with shortcuts for graphql-tx.
pub struct Socket {
    wire: WebSocketStream<TcpStream>,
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

    pub async fn send_bytes(&mut self, bytes: Vec<u8>) {
        _ = self.wire.send(Message::binary(bytes)).await;
    }

    /// The next frame that is no ping or pong, or `None` once the connection has ended.
    pub async fn receive_frame(&mut self) -> Option<Message> {
        let next = async {
            loop {
                match self.wire.next().await?.ok()? {
                    Message::Ping(_) | Message::Pong(_) => {}
                    frame => return Some(frame),
                }
            }
        };
        in_time("a frame comes", next).await
    }

    /// The next message, or `null` once the socket has closed.
    pub async fn receive(&mut self) -> Value {
        match self.receive_frame().await {
            Some(Message::Close(_)) | None => Value::Null,
            Some(Message::Text(text)) => serde_json::from_str(&text).expect("the message is JSON"),
            Some(frame) => panic!("{frame:?} is not text"),
        }
    }

    /// Reads up to the close frame.
    pub async fn close_code(&mut self) -> u16 {
        let code = async {
            loop {
                if let Message::Close(frame) = self.receive_frame().await.expect("a close frame") {
                    return frame.expect("it has a code").code.into();
                }
            }
        };
        in_time("the socket closes", code).await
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
