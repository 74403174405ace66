//! Migrations, edited files and rotated secrets take effect without a restart.

use graphql_tx_testkit::{Database, Launch, Server, Sidecar, code, eventually};
use serde_json::{Value, json};

use crate::bank::{BINARY, Bank, SCHEMA, add_entry, deposit, launch};

async fn wait_until_served(sidecar: &Sidecar, document: &str) {
    eventually(&format!("{document} is served"), async || code(&sidecar.query(document).await).is_empty())
        .await;
}

fn tracking(table: &str) -> Value {
    json!({"version": 2, "tables": [{"table": {"schema": "public", "name": table}}]})
}

#[tokio::test]
async fn a_widened_column_fails_no_query_and_then_takes_large_values() {
    let bank = Bank::open(json!({})).await;
    let mut open = bank.sidecar.begin(Value::Null).await;
    let read = "{ account(where: {balance: {_gt: 1}}) { balance } }";
    futures_util::future::join_all((0..20).map(|_| bank.sidecar.query(read))).await;
    bank.database.execute("alter table account alter balance type bigint").await;

    eventually("large values work", async || {
        assert_eq!(code(&bank.sidecar.query(read).await), "");
        let write = "mutation { insert_account_one(object: {id: 3, balance: 9007199254740993}) { id } }";
        code(&bank.sidecar.query(write).await).is_empty()
    })
    .await;
    open.data(&deposit(1, 1)).await;
    open.commit().await;
    assert_eq!(bank.balances().await, "101 100 9007199254740993");
}

#[tokio::test]
async fn edited_metadata_is_taken_and_a_bad_edit_is_not() {
    let database = Database::new(SCHEMA).await;
    let sidecar = launch(&database.url(), json!({}))
        .file("metadata", "tables: [")
        .file("revision-file", "one")
        .spawn()
        .await;
    assert!(sidecar.query("{ entry { id } }").await.to_string().contains("the metadata cannot be read"));
    assert_eq!(sidecar.ops("/healthz").await.0, 200);

    sidecar.launch.write("metadata", tracking("entry"));
    wait_until_served(&sidecar, "{ entry { id } }").await;
    let mut open = sidecar.begin(Value::Null).await;
    sidecar.launch.write("metadata", tracking("account"));
    sidecar.launch.write("revision-file", "two");
    eventually("the revision shows", async || sidecar.status().await["revision"] == "two").await;
    assert_eq!(code(&sidecar.query("{ entry { id } }").await), "validation-failed");
    open.data(&add_entry(1)).await;
    open.commit().await;

    for (flag, bad, good) in
        [("metadata", "tables: [", tracking("account")), ("config", "pool: 3", json!({}))]
    {
        sidecar.launch.write(flag, bad);
        eventually("it says so", async || sidecar.status().await["reloadError"].to_string().contains(flag))
            .await;
        assert_eq!(code(&sidecar.query("{ account { id } }").await), "");
        sidecar.launch.write(flag, good);
        eventually("it is mended", async || sidecar.status().await["reloadError"].is_null()).await;
    }
    assert!(sidecar.logs().contains("the last good version stays in force"));
}

#[tokio::test]
async fn edited_settings_apply_to_new_transactions_only() {
    let bank = Bank::open(json!({})).await;
    bank.database.execute("create schema extra; create table extra.note (id int)").await;
    let mut open = bank.sidecar.begin(Value::Null).await;
    open.data(&add_entry(1)).await;
    let settings = json!({"schemas": ["extra"], "pool": {"maxConnections": 4}, "transactions": {"idleTimeout": "100ms"}});
    bank.sidecar.launch.write("config", settings);
    wait_until_served(&bank.sidecar, "{ extra_note { id } }").await;
    assert_eq!(code(&bank.sidecar.begin(Value::Null).await.receive().await), "transaction-timeout");
    open.commit().await;
    assert_eq!(bank.entries().await, "1");
}

#[tokio::test]
async fn a_rotated_password_is_used_for_new_connections() {
    let server = Server::start(&["password_encryption = 'scram-sha-256'"]);
    let database = server.database(SCHEMA).await;
    std::fs::write(
        server.folder.join("data/pg_hba.conf"),
        "host all app all scram-sha-256\nhost all postgres all trust\n",
    )
    .unwrap();
    database.execute("create role app superuser login password 'old:p@ss/'; select pg_reload_conf()").await;
    let launch = Launch::without_database(BINARY)
        .arguments(&["--database-host", "127.0.0.1", "--database-port", &server.port.to_string()])
        .arguments(&["--database-name", &database.name, "--instance", "pod-1"])
        .file("database-user-file", "app\n")
        .file("database-password-file", "old:p@ss/\n");
    let sidecar = launch.start().await;
    let mut open = sidecar.begin(Value::Null).await;
    open.data(&add_entry(1)).await;
    let names = "select distinct application_name from pg_stat_activity where usename = 'app'";
    assert_eq!(database.text(names).await, "graphql-tx/pod-1");

    database.execute("alter role app password 'new'").await;
    let refusal = sidecar.query(&add_entry(2)).await;
    assert!(
        code(&refusal) == "database-unavailable" && refusal.to_string().contains("password"),
        "{refusal}"
    );
    launch.write("database-password-file", "new");
    wait_until_served(&sidecar, &add_entry(2)).await;
    open.commit().await;
    assert!(!sidecar.logs().contains("p@ss"));
}
