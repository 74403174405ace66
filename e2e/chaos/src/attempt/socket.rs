//! The doors that are WebSockets.

use graphql_tx_testkit::Socket;
use serde_json::{Value, json};

use super::{Answer, Attempt, Gone};
use crate::plan::{Door, Key};

impl Attempt<'_> {
    /// A failed op does not stop the client: it asks to commit all the same, and must be refused.
    pub(super) async fn over_socket(&mut self) -> Result<Answer, Gone> {
        let socket = &mut self.connect("graphql-tx").await?;
        let last = self.plan.ops.len() + 1;
        let mut sent = 0;
        for at in 0..last {
            while sent <= if self.door == Door::Socket { at } else { last } {
                self.send(socket, sent).await?;
                sent += 1;
            }
            let reply = socket.receive().await;
            match reply["type"].as_str().ok_or(Gone)? {
                "initialised" => self.observed.began = true,
                "init_error" => return Ok(self.conclude(&reply)),
                _ => self.note(at.saturating_sub(1), 1, &reply["payload"]),
            }
        }
        if sent == last {
            self.send(socket, last).await?;
        }
        // An error can come unasked, so the last word counts.
        let mut answer = Err(Gone);
        while let reply @ Value::Object(_) = socket.receive().await {
            answer = Ok(self.conclude(&reply));
        }
        answer
    }

    async fn send(&mut self, socket: &mut Socket, at: usize) -> Result<(), Gone> {
        self.stay(2 * at)?;
        let message = match at.checked_sub(1).map(|op| self.plan.ops.get(op)) {
            None => json!({"type": "init", "payload": self.options()}),
            Some(Some(op)) => json!({"type": "execute", "payload": {"query": self.request(*op)}}),
            Some(None) => json!({"type": self.ask_to_end()}),
        };
        socket.send(message).await;
        self.stay(2 * at + 1)
    }

    /// The sidecar may honour the key or refuse it.
    pub(super) async fn over_subscription_socket(&mut self) -> Result<Answer, Gone> {
        let headers = self.key(Key::AtStart).map_or(json!({}), |key| json!({"idempotency-key": key}));
        let response = self.mutate(headers).await?;
        Ok(self.conclude_request(&response))
    }

    /// Whether the sidecar honours the transaction's id or refuses it, nothing may be saved.
    pub(super) async fn over_subscription_socket_then_abort(&mut self) -> Result<Answer, Gone> {
        let id = match self.begin_over_http().await? {
            Ok(id) => id,
            Err(answer) => return Ok(answer),
        };
        if let Ok(response) = self.mutate(json!({"x-transaction-id": id})).await {
            self.note_error(&response);
        }
        self.abort_over_http(&id).await
    }

    /// Sends all the ops as one mutation, and returns its response.
    async fn mutate(&mut self, headers: Value) -> Result<Value, Gone> {
        let mut socket = self.connect("graphql-transport-ws").await?;
        let greeting = socket.ask(json!({"type": "connection_init", "payload": {"headers": headers}})).await;
        if greeting["type"] != "connection_ack" {
            return Err(Gone);
        }
        self.stay(0)?;
        self.ask_to_end();
        let request = self.plan.request("mutation", &self.plan.ops, 0);
        socket.send(json!({"type": "subscribe", "id": "1", "payload": request})).await;
        self.stay(1)?;
        loop {
            let mut reply = socket.receive().await;
            match reply["type"].as_str().ok_or(Gone)? {
                "next" => return Ok(reply["payload"].take()),
                "error" => return Ok(json!({"errors": reply["payload"]})),
                _ => {}
            }
        }
    }

    async fn connect(&self, subprotocol: &str) -> Result<Socket, Gone> {
        Socket::connect(self.front.address(self.replica), "/v1/graphql", subprotocol, &[]).await.or(Err(Gone))
    }
}
