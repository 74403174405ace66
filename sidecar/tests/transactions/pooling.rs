//! Guarantees 5 and 6, and life behind PgBouncer.

use std::process::{Child, Stdio};

use futures_util::future::join_all;
use graphql_tx_testkit::{Cut, Database, Link, Socket, code, eventually, free_port};
use serde_json::{Value, json};

use crate::bank::{BALANCES, Bank, SCHEMA, add_entry, deposit, launch};

const SESSION: &str = "{ session { pid role variables isolation leak } }";

#[tokio::test]
async fn a_connection_returns_to_the_pool_clean() {
    let bank = Bank::open(json!({"auth": {"databaseRoles": {"clerk": "littering_clerk"}}})).await;
    bank.database
        .execute(
            "create role littering_clerk; grant select, insert on entry to littering_clerk;
             create function litter() returns trigger language plpgsql as $$ begin
                 perform set_config('app.leak', 'yes', false), pg_advisory_lock(7), set_config('role', 'pg_monitor', false);
                 return null;
             end $$;
             create constraint trigger litter after insert on entry initially deferred for each row execute function litter()",
        )
        .await;
    let clean = bank.sidecar.query(SESSION).await["data"]["session"][0].take();
    let headers = json!({"x-hasura-role": "clerk", "x-hasura-user-id": "ada"});
    let mut socket = bank.sidecar.begin(json!({"isolation": "serializable", "headers": headers})).await;
    socket.data(&add_entry(1)).await;
    socket.commit().await;

    let mut after = bank.sidecar.query(SESSION).await["data"]["session"][0].take();
    // Postgres never forgets that a custom setting exists, but only its value.
    assert_eq!(after["leak"].take(), "");
    assert_eq!(after, clean);
    let advisory = "select count(*) from pg_locks join pg_database on oid = database
                    where locktype = 'advisory' and datname = current_database()";
    assert_eq!(bank.database.text(advisory).await, "0");
}

#[tokio::test]
async fn held_transactions_cannot_starve_the_rest() {
    let bank = Bank::open(json!({"pool": {"maxConnections": 3, "acquireTimeout": "1s"}})).await;
    let (mut first, _second) = (bank.sidecar.begin(Value::Null).await, bank.sidecar.begin(Value::Null).await);
    let mut third = bank.sidecar.socket().await;
    let refusal = third.init(Value::Null).await;
    assert_eq!((code(&refusal), &refusal["retryable"]), ("pool-exhausted", &json!(true)));
    assert_eq!(code(&bank.sidecar.query(&deposit(1, 1)).await), "");

    // A doomed transaction gives its connection back without waiting for its client.
    first.execute("{ nothing }").await;
    assert_eq!(third.init(Value::Null).await["type"], "initialised");
}

struct PgBouncer {
    process: Child,
    port: u16,
}

impl PgBouncer {
    fn start(database: &Database) -> Self {
        let (port, name, server) = (free_port(), &database.name, &database.server);
        let settings = format!(
            "[databases]\n{name} = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
         listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 2\n",
            server.port
        );
        let file = format!("pgbouncer-{port}.ini");
        std::fs::write(server.folder.join(&file), settings).expect("it is writable");
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
        let pooler = server.command("pgbouncer").env("PATH", path).arg(file).stderr(Stdio::null()).spawn();
        Self { process: pooler.expect("pgbouncer is installed"), port }
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[tokio::test]
async fn behind_pgbouncer_each_client_gets_its_own_answer() {
    let database = Database::new(SCHEMA).await;
    let pooler = PgBouncer::start(&database);
    let launch = launch(
        &format!("postgres://postgres@127.0.0.1:{}/{}", pooler.port, database.name),
        json!({"pool": {"acquireTimeout": "30s"}}),
    );

    for _restart in 0..2 {
        let sidecar = launch.start().await;
        let client = async |number: i32| {
            let id = 1 + number % 2;
            for _ in 0..5 {
                let response =
                    sidecar.query(&format!("{{ account_by_pk(id: {id}) {{ c{number}: id }} }}")).await;
                assert_eq!(response, json!({"data": {"account_by_pk": {format!("c{number}"): id}}}));
            }
            let mut socket =
                sidecar.begin(json!({"headers": {"x-hasura-user-id": format!("user-{number}")}})).await;
            assert!(socket.data(SESSION).await.to_string().contains(&format!("user-{number}\\\"")));
            socket.data(&deposit(id, 1)).await;
            socket.commit().await;
        };
        join_all((0..20).map(client)).await;

        let mut lost = sidecar.begin(Value::Null).await;
        lost.data(&deposit(1, 1000)).await;
        lost.send(Socket::execute_message("{ slow { id } }")).await;
        database.wait_until_blocked(1).await;
        drop(lost);
        let mut checker = database.connect().await;
        eventually("the lock is free", async || {
            checker.try_text("select from account for update nowait").await.is_ok()
        })
        .await;
    }
    assert_eq!(database.text(BALANCES).await, "120 120");
}

#[tokio::test]
async fn behind_pgbouncer_a_read_that_loses_its_link_can_be_retried() {
    let database = Database::new(SCHEMA).await;
    let pooler = PgBouncer::start(&database);
    let link = Link::to(pooler.port).await;
    let sidecar = launch(&link.url(&database.name), json!({})).start().await;
    // The sidecar's own reads end in the same way, and may take the cut.
    eventually("the cut meets the client's read", async || {
        link.cut_at("END;", Cut::Before);
        let response = sidecar.query("{ account { id } }").await;
        assert_ne!(code(&response), "outcome-unknown");
        code(&response) == "database-unavailable"
    })
    .await;
}
