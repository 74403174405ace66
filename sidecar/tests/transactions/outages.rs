//! Guarantee 7: whatever becomes of Postgres, the sidecar stays up, says so, and recovers.

use graphql_tx_testkit::{Link, Server, Sidecar, code, eventually};
use serde_json::{Value, json};

use crate::bank::{BALANCES, Bank, SCHEMA, deposit, launch};

const ACCOUNTS: &str = "{ account { id } }";

async fn wait_for_code(sidecar: &Sidecar, document: &str, expected: &str) {
    eventually(&format!("the code is {expected:?}"), async || {
        code(&sidecar.query(document).await) == expected
    })
    .await;
}

#[tokio::test]
async fn starts_without_postgres_or_tables_and_recovers() {
    let server = Server::start(&["fsync = on"]);
    let database = server.database("").await;
    server.crash();
    let sidecar = launch(&database.url(), json!({})).spawn().await;
    assert_eq!((sidecar.ops("/healthz").await.0, sidecar.ops("/readyz").await.0), (200, 503));
    let response = sidecar.query(ACCOUNTS).await;
    assert_eq!(code(&response), "database-unavailable");
    assert_eq!(response["errors"][0]["extensions"]["retryable"], true);
    assert_eq!(code(&sidecar.socket().await.init(Value::Null).await), "database-unavailable");

    server.resume();
    wait_for_code(&sidecar, ACCOUNTS, "validation-failed").await;
    database.execute(SCHEMA).await;
    wait_for_code(&sidecar, ACCOUNTS, "").await;

    let mut socket = sidecar.begin(Value::Null).await;
    socket.data(&deposit(1, 5)).await;
    assert_eq!(code(&sidecar.query(ACCOUNTS).await), "");
    server.crash();
    assert_eq!(code(&socket.execute(ACCOUNTS).await), "database-unavailable");
    eventually("the status says so", async || sidecar.status().await["databaseReachable"] == false).await;
    assert_eq!(sidecar.ops("/healthz").await.0, 200);

    // The connections that died in the pool are replaced without an error.
    server.resume();
    assert_eq!(code(&sidecar.query(&deposit(2, 5)).await), "");
    assert_eq!(database.text(BALANCES).await, "100 105");
}

#[tokio::test]
async fn a_stalled_link_gives_an_error_in_bounded_time() {
    let settings = json!({"pool": {"acquireTimeout": "1s"}, "transactions": {"statementTimeout": "2s"}});
    let (bank, link) = Bank::open_over_link(settings).await;
    let mut socket = bank.sidecar.begin(Value::Null).await;
    link.stall(true);
    let (in_transaction, plain) = tokio::join!(socket.execute(ACCOUNTS), bank.sidecar.query(ACCOUNTS));
    assert_eq!((code(&in_transaction), code(&plain)), ("database-unavailable", "database-unavailable"));
    link.stall(false);
    wait_for_code(&bank.sidecar, &deposit(1, 1), "").await;
}

#[tokio::test]
async fn finds_the_new_primary_after_a_failover() {
    let primary = Server::start(&[]);
    let database = primary.database(SCHEMA).await;
    let standby = primary.start_standby();
    let service = Link::to(standby.port).await;
    let behind_service = launch(&service.url(&database.name), json!({})).start().await;
    let hosts = format!(
        "postgres://postgres@127.0.0.1:{},127.0.0.1:{}/{}",
        standby.port, primary.port, database.name
    );
    let with_both_hosts = launch(&hosts, json!({})).start().await;

    assert_eq!(code(&with_both_hosts.query(&deposit(1, 1)).await), "");
    assert_eq!(code(&behind_service.query(ACCOUNTS).await), "");
    assert_eq!(code(&behind_service.query(&deposit(1, 1)).await), "database-unavailable");
    service.redirect(primary.port);
    wait_for_code(&behind_service, &deposit(1, 1), "").await;

    primary.crash();
    standby.promote();
    wait_for_code(&with_both_hosts, &deposit(2, 7), "").await;
    let response = with_both_hosts.query("{ account_by_pk(id: 2) { balance } }").await;
    assert_eq!(response["data"]["account_by_pk"]["balance"], 107);
}

#[tokio::test]
async fn idle_links_that_a_nat_has_forgotten_cost_no_request() {
    let (bank, link) = Bank::open_over_link(json!({"transactions": {"statementTimeout": "5m"}})).await;
    for request in [ACCOUNTS.to_owned(), deposit(1, 1)] {
        futures_util::future::join_all((0..8).map(|_| bank.sidecar.query(ACCOUNTS))).await;
        // A NAT forgets only links that have been idle.
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        link.forget_open_connections();
        assert_eq!(code(&bank.sidecar.query(&request).await), "");
    }
}

#[tokio::test]
async fn a_read_that_an_administrator_ends_is_not_run_again() {
    let bank = Bank::open(json!({})).await;
    assert_eq!(code(&bank.sidecar.query(ACCOUNTS).await), "");
    let mut locker = bank.database.connect().await;
    locker.execute("begin; lock table account").await;
    let waiting = "from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock' and query_start < now() - interval '100ms'";
    let (response, ()) = tokio::join!(bank.sidecar.query(ACCOUNTS), async {
        bank.database.wait_for(&format!("select count(pg_terminate_backend(pid)) {waiting}"), "1").await;
    });
    assert_eq!(code(&response), "database-unavailable");
}
