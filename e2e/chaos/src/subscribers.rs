//! A subscriber holds a live query and a stream on one replica, and comes back whenever its socket ends.

use std::cell::RefCell;
use std::time::Duration;

use graphql_tx_testkit::Socket;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::clock::Moment;

const LIVE_QUERY: &str = "subscription { vault(order_by: {id: asc}) { balance } }";
const STREAM: &str = "subscription ($after: Int!) {
    journal_stream(batch_size: 3, cursor: {initial_value: {position: $after}}) { position transaction }
}";
const PAUSE: Duration = Duration::from_millis(100);
/// Several keep-alive messages fit into it.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

/// What one subscriber was sent.
#[derive(Debug, Default)]
pub struct Feed {
    /// The balances of the vaults.
    pub results: Vec<(Moment, Vec<i64>)>,
    /// The position and the transaction of each row of the journal.
    pub rows: Vec<(Moment, (i64, i64))>,
}

pub async fn subscribe(address: &str, feed: &RefCell<Feed>) {
    loop {
        if let Ok(socket) = Socket::connect(address, "/v1/graphql", "graphql-transport-ws", &[]).await {
            listen(socket, feed).await;
        }
        sleep(PAUSE).await;
    }
}

async fn listen(mut socket: Socket, feed: &RefCell<Feed>) {
    socket.send(json!({"type": "connection_init"})).await;
    while let Ok(message) = timeout(LONGEST_SILENCE, socket.receive()).await {
        match message["type"].as_str() {
            Some("connection_ack") => {
                let after = feed.borrow().rows.last().map_or(0, |(_, (position, _))| *position);
                for (id, query, variables) in
                    [("live", LIVE_QUERY, json!({})), ("stream", STREAM, json!({"after": after}))]
                {
                    let payload = json!({"query": query, "variables": variables});
                    socket.send(json!({"type": "subscribe", "id": id, "payload": payload})).await;
                }
            }
            Some("ping") => socket.send(json!({"type": "pong"})).await,
            Some("next") if message["payload"]["data"].is_object() => feed.borrow_mut().note(&message),
            _ => return,
        }
    }
}

impl Feed {
    /// A message of the wrong shape is kept as one with wrong values, for the checker to report.
    fn note(&mut self, message: &Value) {
        let (now, data) = (Moment::now(), &message["payload"]["data"]);
        let rows = |field: &str| data[field].as_array().map_or(&[Value::Null][..], Vec::as_slice).iter();
        let number = |row: &Value, key: &str| row[key].as_i64().unwrap_or(-1);
        if message["id"] == "live" {
            self.results.push((now, rows("vault").map(|row| number(row, "balance")).collect()));
        } else {
            let row = |row| (now, (number(row, "position"), number(row, "transaction")));
            self.rows.extend(rows("journal_stream").map(row));
        }
    }
}
