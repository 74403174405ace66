//! Guarantee 5: nothing that one user leaves in a session reaches the next.

use graphql_tx_testkit::{Database, Pooler, Server, code};
use serde_json::{Value, json};

use crate::bank::{Bank, ENTRY_OF_NO_ACCOUNT, SCHEMA, SESSION, add_entry, deposit, launch};

const LITTER: &str = "
    create sequence counter;
    create function litter() returns trigger language plpgsql as $$ begin
        create temporary table scratch (id int);
        execute 'declare kept cursor with hold for select 1';
        listen news;
        perform nextval('counter'), pg_advisory_lock(7), set_config('app.leak', 'yes', false), set_config('TimeZone', 'Asia/Tokyo', false);
        set session authorization pg_monitor;
        return null;
    end $$;
    create trigger litter after insert on entry for each row execute function litter();
    create function remembers_a_sequence() returns bool language plpgsql as
        'begin return lastval() > 0; exception when object_not_in_prerequisite_state then return false; end';
    create view litter as select concat_ws(' ',
        to_regclass('pg_temp.scratch'),
        (select max(name) from pg_cursors where is_holdable),
        (select max(channel) from pg_listening_channels() channel),
        (select max(locktype) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
        (select max(name) from pg_prepared_statements where from_sql),
        nullif(current_setting('app.leak', true), ''),
        nullif(remembers_a_sequence(), false),
        session_user, current_setting('TimeZone'), current_setting('work_mem')
    ) as state;
";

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
async fn what_a_trigger_leaves_is_gone_whether_it_commits_or_not() {
    let database = Database::new(&format!("{SCHEMA} {LITTER}")).await;
    let (server, name) = (&database.server, &database.name);
    database
        .execute(&format!(
            "alter database {name} set timezone = 'Europe/Paris'; alter database {name} set work_mem = '5MB'"
        ))
        .await;
    let bouncer = Pooler::pgbouncer(
        server,
        server.port,
        "connect_query='set work_mem = 6144'",
        &["default_pool_size = 1"],
    );
    let pgpool = Pooler::pgpool(server, server.port, &[]);
    for (id, url, work_mem) in
        [(1, database.url(), "5MB"), (2, bouncer.url(name), "6MB"), (3, pgpool.url(name), "5MB")]
    {
        let sidecar = launch(&url, json!({})).start().await;
        let assert_clean = async || {
            let state = sidecar.query("{ litter { state } }").await["data"]["litter"][0]["state"].take();
            assert_eq!(state, format!("postgres Europe/Paris {work_mem}"), "at {url}");
        };
        let mut aborted = sidecar.begin(Value::Null).await;
        aborted.data(&add_entry(id)).await;
        aborted.abort().await;
        assert_clean().await;
        assert_eq!(code(&sidecar.query(ENTRY_OF_NO_ACCOUNT).await), "constraint-violation");
        assert_clean().await;
        assert_eq!(code(&sidecar.query(&add_entry(id)).await), "");
        assert_clean().await;
    }
}

#[tokio::test]
async fn a_session_that_a_failed_commit_hands_straight_to_the_next_user_is_clean() {
    let database = Database::new(&format!("{SCHEMA} {LITTER}")).await;
    let pooler = Pooler::pgbouncer(&database.server, database.server.port, "", &["default_pool_size = 1"]);
    let sidecar = launch(&pooler.url(&database.name), json!({"schemaPollInterval": "1h"})).start().await;
    let state = async || sidecar.query("{ litter { state } }").await["data"]["litter"][0]["state"].take();
    // Two connections to the pooler are opened now, while its one session is free.
    let (clean, _) = tokio::join!(state(), state());
    let mut socket = sidecar.begin(Value::Null).await;
    socket.data(ENTRY_OF_NO_ACCOUNT).await;
    let (next, ()) = tokio::join!(state(), async {
        sidecar.wait_for_metric(r#"graphql_tx_pool_connections{state="used"}"#, 2).await;
        assert_eq!(code(&socket.try_commit().await), "constraint-violation");
    });
    assert_eq!(next, clean);
}

#[tokio::test]
async fn a_statement_that_a_trigger_prepares_is_gone() {
    let bank = Bank::open(json!({})).await;
    let trigger = "create function prepare_one() returns trigger language plpgsql as $$ begin execute 'prepare kept as select'; return null; end $$;
                   create trigger prepare_one after insert on entry for each row execute function prepare_one()";
    bank.database.execute(trigger).await;
    for id in 1..=3 {
        assert_eq!(code(&bank.sidecar.query(&add_entry(id)).await), "");
    }
}

#[tokio::test]
async fn session_variables_stay_out_of_the_statement_statistics() {
    let server = Server::start(&["shared_preload_libraries = 'pg_stat_statements'"]);
    let database = server
        .database(&format!("{SCHEMA} create schema stats; create extension pg_stat_statements schema stats"))
        .await;
    let sidecar = launch(&database.url(), json!({})).start().await;
    for isolation in ["read-committed", "serializable"] {
        let mut socket =
            sidecar.begin(json!({"isolation": isolation, "headers": {"x-hasura-user-id": "grace"}})).await;
        socket.ask(json!({"type": "savepoint", "payload": {"name": "a"}})).await;
        socket.data(&deposit(1, 1)).await;
        socket.ask(json!({"type": "rollback_to", "payload": {"name": "a"}})).await;
        assert!(socket.data(SESSION).await.to_string().contains("grace"));
        socket.commit().await;
    }
    let counts = "select count(*) filter (where query ~ 'set_config'), count(*) filter (where query ~ 'grace') from stats.pg_stat_statements";
    let counts = database.text(counts).await;
    assert!(!counts.starts_with("0|") && counts.ends_with("|0"), "{counts}");
}
