use std::time::SystemTime;

use futures_util::StreamExt;
use graphql_tx_testkit::{Database, Launch, PATIENCE, Server, Sidecar, Socket, eventually};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::Message;

pub const CURRENT: &str = "graphql-transport-ws";
pub const LEGACY: &str = "graphql-ws";
pub const NOTES: &str = "create table note (id int primary key, owner text, body text);
    insert into note values (1, 'ada', 'one'), (2, 'bob', 'two');";
pub const BODIES: &str = "subscription { note(order_by: {id: asc}) { body } }";
pub const BLOCKED: &str =
    "select count(*) from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'";
const JWT_KEY: &str = "a shared key of more than 32 characters";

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

pub fn jwt_secret() -> String {
    json!({"type": "HS256", "key": JWT_KEY}).to_string()
}

pub fn bearer(user: &str, seconds_left: u64) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970").as_secs();
    let claims = json!({"exp": now + seconds_left, "https://hasura.io/jwt/claims": {
        "x-hasura-allowed-roles": ["user"], "x-hasura-default-role": "user", "x-hasura-user-id": user,
    }});
    let key = EncodingKey::from_secret(JWT_KEY.as_bytes()).expect("a key");
    format!("Bearer {}", jsonwebtoken::encode(&Header::default(), &claims, &key).expect("a token"))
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

pub async fn wait_for_subscriptions(sidecar: &Sidecar, count: usize) {
    let line = format!("graphql_tx_subscriptions {count}");
    eventually(&line, async || sidecar.ops("/metrics").await.1.lines().any(|it| it == line)).await;
}

/// A client of either subscription protocol.
pub struct Client {
    pub socket: Socket,
    protocol: &'static str,
}

impl Client {
    /// Has sent nothing yet.
    pub async fn open(sidecar: &Sidecar, protocol: &'static str) -> Self {
        let socket = Socket::connect(&sidecar.address, "/v1/graphql", protocol, &[]).await;
        Self { socket: socket.expect("the upgrade is accepted"), protocol }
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
        tokio::time::timeout(PATIENCE, next).await.expect("a message comes in time")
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
        close_code(&mut self.socket).await
    }
}

/// Reads up to the close frame.
pub async fn close_code(socket: &mut Socket) -> u16 {
    let frame = async {
        loop {
            if let Message::Close(frame) = socket.wire.next().await.expect("a close frame").expect("a frame")
            {
                return frame.expect("it has a code").code.into();
            }
        }
    };
    tokio::time::timeout(PATIENCE, frame).await.expect("the socket closes in time")
}
