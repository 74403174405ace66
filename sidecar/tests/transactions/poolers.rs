//! Life behind PgBouncer, Pgpool-II, and a pooler that logs in under its own name as Supavisor does.

use futures_util::future::join_all;
use graphql_tx_testkit::{Cut, Database, Link, Pooler, Socket, code, eventually};
use serde_json::{Value, json};

use crate::bank::{BALANCES, ENTRIES, ENTRY_OF_NO_ACCOUNT, SCHEMA, SESSION, add_entry, deposit, launch};

const TWO_SERVERS: [&str; 1] = ["default_pool_size = 2"];

fn both_poolers(database: &Database, port: u16) -> [Pooler; 2] {
    [Pooler::pgbouncer(&database.server, port, "", &[]), Pooler::pgpool(&database.server, port, &[])]
}

#[tokio::test]
async fn behind_pgbouncer_each_client_gets_its_own_answer() {
    let database = Database::new(SCHEMA).await;
    let pooler = Pooler::pgbouncer(&database.server, database.server.port, "", &TWO_SERVERS);
    let launch = launch(&pooler.url(&database.name), json!({"pool": {"acquireTimeout": "30s"}}));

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
    let pooler = Pooler::pgbouncer(&database.server, database.server.port, "", &TWO_SERVERS);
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

#[tokio::test]
async fn a_pooler_that_hides_behind_its_own_login_is_noticed() {
    let database = Database::new(SCHEMA).await;
    let pooler =
        Pooler::pgbouncer(&database.server, database.server.port, "application_name=pooler", &TWO_SERVERS);
    let link = Link::to(pooler.port).await;
    link.drop_startup_parameters(&["application_name", "options"]);
    let sidecar = launch(&link.url(&database.name), json!({"pool": {"acquireTimeout": "30s"}})).start().await;
    let client = async |number: i32| {
        for _ in 0..10 {
            let response = sidecar.query(&format!("{{ account_by_pk(id: 1) {{ c{number}: id }} }}")).await;
            assert_eq!(response, json!({"data": {"account_by_pk": {format!("c{number}"): 1}}}));
        }
    };
    join_all((0..6).map(client)).await;
}

#[tokio::test]
async fn a_session_whose_start_up_options_are_lost_gets_its_deadlines_all_the_same() {
    let database =
        Database::new("create view deadline as select current_setting('lock_timeout') as value").await;
    let link = Link::to(database.server.port).await;
    link.drop_startup_parameters(&["options"]);
    let sidecar =
        launch(&link.url(&database.name), json!({"transactions": {"lockTimeout": "7s"}})).start().await;
    assert_eq!(sidecar.query("{ deadline { value } }").await["data"]["deadline"][0]["value"], "7s");
}

#[tokio::test]
async fn a_commit_whose_reply_the_pooler_loses_is_never_called_a_failure() {
    let database = Database::new(SCHEMA).await;
    let link = Link::to(database.server.port).await;
    for (id, pooler) in (7001..).zip(both_poolers(&database, link.port)) {
        let sidecar = launch(&pooler.url(&database.name), json!({})).start().await;
        let mut socket = sidecar.begin(Value::Null).await;
        socket.data(&add_entry(id)).await;
        link.cut_at("; COMMIT;", Cut::After);
        assert_eq!(code(&socket.try_commit().await), "outcome-unknown");
    }
    assert_eq!(database.text(ENTRIES).await, "7001 7002");
}

#[tokio::test]
async fn a_commit_that_postgres_refuses_is_a_plain_failure_behind_a_pooler_too() {
    let database = Database::new(SCHEMA).await;
    for pooler in both_poolers(&database, database.server.port) {
        let sidecar = launch(&pooler.url(&database.name), json!({})).start().await;
        assert_eq!(code(&sidecar.query(ENTRY_OF_NO_ACCOUNT).await), "constraint-violation");

        let serializable = json!({"isolation": "serializable"});
        let mut sockets = [sidecar.begin(serializable.clone()).await, sidecar.begin(serializable).await];
        for socket in &mut sockets {
            socket.data("{ account { balance } }").await;
        }
        for (id, socket) in (1..).zip(&mut sockets) {
            socket.data(&deposit(id, 1)).await;
        }
        sockets[0].commit().await;
        assert_eq!(code(&sockets[1].try_commit().await), "serialization-failure");
    }
    assert_eq!(database.text(BALANCES).await, "102 100");
}

#[tokio::test]
async fn values_that_are_bound_with_their_type_pass_through_a_pooler() {
    let schema = "create type state as enum ('open', 'paid'); create table bill (id int, state state, due date);
                  create index on bill (id) where state = 'open' and due > '2025-01-01';
                  insert into bill values (1, 'open', '2025-02-01'), (2, 'paid', '2025-02-01'), (3, 'open', '2025-03-01')";
    let database = Database::new(schema).await;
    let query = r#"{ bill(where: {id: {_in: [1, 2, 3]}, state: {_eq: "open"}, due: {_in: ["2025-02-01"], _gt: "2025-01-15"}}) { id } }"#;
    for pooler in both_poolers(&database, database.server.port) {
        let sidecar = launch(&pooler.url(&database.name), json!({})).start().await;
        for _ in 0..7 {
            assert_eq!(sidecar.query(query).await, json!({"data": {"bill": [{"id": 1}]}}));
        }
    }
}

#[tokio::test]
async fn keys_and_two_phase_commit_work_behind_a_pooler() {
    let database = Database::new(SCHEMA).await;
    for (number, pooler) in both_poolers(&database, database.server.port).iter().enumerate() {
        let sidecar =
            launch(&pooler.url(&database.name), json!({"twoPhaseCommit": {"enabled": true}})).start().await;
        let (key, request) =
            (number.to_string(), json!({"query": deposit(1, 1).replace("mutation", "prepare T")}));
        let id =
            sidecar.request(&[("idempotency-key", &key)], request.clone()).await["transactions"]["T"].take();
        assert_eq!(code(&sidecar.query(&format!("commit(transactionId: {id})")).await), "");
        assert_eq!(sidecar.request(&[("idempotency-key", &key)], request).await["transactions"]["T"], id);
    }
    assert_eq!(database.text(BALANCES).await, "102 100");
}
