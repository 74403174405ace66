use std::process::Stdio;
use std::time::SystemTime;

use axum::Router;
use graphql_tx_testkit::{Database, Launch, PATIENCE, Sidecar, code};
use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::process::Command;

pub const BINARY: &str = env!("CARGO_BIN_EXE_graphql-tx");
pub const SHARED_KEY: &str = "a shared key of more than 32 characters";
pub const BALANCES: &str = "select string_agg(balance::text, ',' order by id) from account";

pub async fn bank() -> Database {
    Database::new(
        "create table account (id int primary key, owner text not null unique, balance int check (balance >= 0));
         insert into account values (1, 'ada', 100), (2, 'bob', 100)",
    )
    .await
}

/// A `user` reads and updates its own account, an `auditor` reads all, and `anonymous` sees only ids.
pub fn bank_table() -> Value {
    let own = json!({"owner": {"_eq": "X-Hasura-User-Id"}});
    json!({
        "table": {"schema": "public", "name": "account"},
        "select_permissions": [
            {"role": "user", "permission": {"columns": "*", "filter": own}},
            {"role": "auditor", "permission": {"columns": "*", "filter": {}}},
            {"role": "anonymous", "permission": {"columns": ["id"], "filter": {}}},
        ],
        "update_permissions": [{"role": "user", "permission": {"columns": ["balance"], "filter": own}}],
    })
}

pub fn export(tables: Value) -> Value {
    json!({"version": 3, "sources": [{"name": "default", "kind": "postgres", "tables": tables}]})
}

pub fn launch(database: &Database) -> Launch {
    Launch::new(BINARY, &database.url())
}

pub fn launch_with_permissions(database: &Database) -> Launch {
    launch(database).metadata(export(json!([bank_table()])))
}

pub fn deposit(account: u32, amount: i32) -> String {
    let arguments = format!("pk_columns: {{id: {account}}}, _inc: {{balance: {amount}}}");
    format!("mutation Deposit {{ update_account_by_pk({arguments}) {{ balance }} }}")
}

/// The owners of the accounts that these headers may see, or the error's code.
pub async fn owners(sidecar: &Sidecar, headers: &[(&str, &str)]) -> String {
    let response =
        sidecar.request(headers, json!({"query": "{ account(order_by: {id: asc}) { owner } }"})).await;
    match response["data"]["account"].as_array() {
        Some(rows) => rows.iter().filter_map(|row| row["owner"].as_str()).collect::<Vec<_>>().join(","),
        None => code(&response).to_owned(),
    }
}

pub fn claims(user: &str, seconds_left: u64) -> Value {
    let now = SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970").as_secs();
    json!({"exp": now + seconds_left, "https://hasura.io/jwt/claims": {
        "x-hasura-allowed-roles": ["user"], "x-hasura-default-role": "user", "x-hasura-user-id": user,
    }})
}

pub fn jwt_secret(key: &str) -> String {
    json!({"type": "HS256", "key": key}).to_string()
}

pub fn bearer(key: &str, claims: &Value) -> String {
    let key = EncodingKey::from_secret(key.as_bytes()).expect("a key");
    format!("Bearer {}", jsonwebtoken::encode(&Header::default(), claims, &key).expect("a token"))
}

/// Serves on loopback until the test ends, and returns `host:port`.
pub async fn serve(router: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
    let address = listener.local_addr().expect("it is bound").to_string();
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}

/// The value of one series, such as `graphql_tx_errors_total{code="not-found"}`.
pub async fn metric(sidecar: &Sidecar, series: &str) -> f64 {
    let text = sidecar.ops("/metrics").await.1;
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
    value.unwrap_or_else(|| panic!("{series} is not in:\n{text}"))
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn output(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        assert!(self.code == Some(1) && self.stderr.contains(cause), "{cause:?} is expected of {self:?}");
    }
}

pub async fn run(arguments: &[&str], variables: &[(&str, &str)], input: &[u8]) -> Ran {
    let mut command = Command::new(BINARY);
    command.args(arguments).envs(variables.iter().copied()).kill_on_drop(true);
    let process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut process = process.expect("the binary starts");
    // A command that fails early does not read its input.
    _ = process.stdin.take().expect("it is piped").write_all(input).await;
    let output = tokio::time::timeout(PATIENCE, process.wait_with_output()).await;
    let output = output.expect("the command ends in time").expect("it is our child");
    let text = |bytes| String::from_utf8(bytes).expect("the output is UTF-8");
    Ran { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

/// Runs a command that talks to Postgres.
pub async fn run_on(database: &Database, arguments: &[&str]) -> Ran {
    run(arguments, &[("GRAPHQL_TX_DATABASE_URL", &database.url())], b"").await
}
