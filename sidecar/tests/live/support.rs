//! The notes that these tests share, and a client of the subscription protocols.

use graphql_tx_testkit::{Database, Launch, Server, Sidecar, Socket, in_time};
use serde_json::{Value, json};

pub const CURRENT: &str = "graphql-transport-ws";
pub const LEGACY: &str = "graphql-ws";
pub const NOTES: &str = "create table note (id int primary key, owner text, body text);
    insert into note values (1, 'ada', 'one'), (2, 'bob', 'two');";
pub const BODIES: &str = "subscription { note(order_by: {id: asc}) { body } }";

/// With these settings, only a commit through the sidecar can bring an update.
pub fn never_polling() -> Value {
    json!({"subscriptions": {"pollInterval": "1h"}})
}

pub fn polling() -> Value {
    json!({"subscriptions": {"pollInterval": "50ms"}, "schemaPollInterval": "100ms"})
}

pub fn launch(database: &Database, settings: Value) -> Launch {
    Launch::new(env!("CARGO_BIN_EXE_graphql-tx"), &database.url()).config(settings)
}

pub async fn start(sql: &str, settings: Value) -> (Database, Sidecar) {
    let database = Database::new(sql).await;
    let sidecar = launch(&database, settings).start().await;
    (database, sidecar)
}

/// A database whose statements can be counted with [`refreshes`].
pub async fn counting_database(sql: &str) -> Database {
    let server = Server::start(&["shared_preload_libraries = 'pg_stat_statements'"]);
    server
        .database(&format!("{sql} create schema stats; create extension pg_stat_statements schema stats"))
        .await
}

pub async fn refreshes(database: &Database) -> u64 {
    let sql = "select coalesce(sum(calls), 0) from stats.pg_stat_statements where query ~ 'subscriber.asked'";
    database.text(sql).await.parse().expect("a count")
}

/// Metadata in which the role `user` reads the notes that pass this filter.
pub fn user_reads(filter: Value, columns: Value) -> Value {
    let permission = json!({"role": "user", "permission": {"columns": columns, "filter": filter}});
    let table = json!({"table": {"schema": "public", "name": "note"}, "select_permissions": [permission]});
    json!({"version": 3, "sources": [{"name": "default", "kind": "postgres", "tables": [table]}]})
}

pub fn own_notes() -> Value {
    user_reads(json!({"owner": {"_eq": "X-Hasura-User-Id"}}), json!("*"))
}

pub fn user(id: &str) -> Value {
    json!({"X-Hasura-Role": "user", "X-Hasura-User-Id": id})
}

pub fn set_body(id: u32, body: &str) -> String {
    format!("mutation {{ update_note_by_pk(pk_columns: {{id: {id}}}, _set: {{body: \"{body}\"}}) {{ id }} }}")
}

pub fn bodies(texts: &[&str]) -> Value {
    json!({"note": texts.iter().map(|body| json!({"body": body})).collect::<Value>()})
}

/// The data of a request that must succeed.
pub async fn succeed(sidecar: &Sidecar, document: &str) -> Value {
    let mut response = sidecar.query(document).await;
    assert!(response["errors"].is_null(), "{response}");
    response["data"].take()
}

pub async fn wait_for_subscriptions(sidecar: &Sidecar, count: u32) {
    sidecar.wait_for_metric("graphql_tx_subscriptions", count).await;
}

/// A client of either subscription protocol.
pub struct Client {
    pub socket: Socket,
    protocol: &'static str,
}

impl Client {
    /// Has sent nothing yet.
    pub async fn open(sidecar: &Sidecar, protocol: &'static str) -> Self {
        Self { socket: sidecar.upgrade("/v1/graphql", protocol, &[]).await, protocol }
    }

    pub async fn connect(sidecar: &Sidecar, protocol: &'static str, headers: Value) -> Self {
        let mut client = Self::open(sidecar, protocol).await;
        let reply = client.ask(json!({"type": "connection_init", "payload": {"headers": headers}})).await;
        assert_eq!(reply, json!({"type": "connection_ack"}));
        client
    }

    /// With one subscription, whose id is "1".
    pub async fn subscribe(sidecar: &Sidecar, headers: Value, document: &str) -> Self {
        let mut client = Self::connect(sidecar, CURRENT, headers).await;
        client.start("1", document, json!({})).await;
        client
    }

    pub async fn start(&mut self, id: &str, document: &str, variables: Value) {
        let verb = if self.protocol == LEGACY { "start" } else { "subscribe" };
        let payload = json!({"query": document, "variables": variables});
        self.socket.send(json!({"type": verb, "id": id, "payload": payload})).await;
    }

    pub async fn ask(&mut self, message: Value) -> Value {
        self.socket.send(message).await;
        self.receive().await
    }

    /// The next message that is no keep-alive.
    pub async fn receive(&mut self) -> Value {
        let next = async {
            loop {
                let message = self.socket.receive().await;
                if message["type"] != "ka" && message["type"] != "ping" {
                    return message;
                }
            }
        };
        in_time("a message comes", next).await
    }

    pub async fn data(&mut self) -> Value {
        let mut message = self.receive().await;
        assert_eq!(message["type"], if self.protocol == LEGACY { "data" } else { "next" }, "{message}");
        message["payload"]["data"].take()
    }

    /// The code of the next message, which must be an error.
    pub async fn error(&mut self) -> String {
        let message = self.receive().await;
        let error = if self.protocol == LEGACY { &message["payload"] } else { &message["payload"][0] };
        let code = error["extensions"]["code"].as_str();
        code.unwrap_or_else(|| panic!("{message} is no error")).to_owned()
    }

    pub async fn close_code(&mut self) -> u16 {
        self.socket.close_code().await
    }
}
