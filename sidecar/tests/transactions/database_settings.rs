//! The database's own settings hold, as they would for psql with the same URL.

use graphql_tx_testkit::{Database, Pooler, Server, Sidecar, code, eventually, run_on};
use serde_json::{Value, json};

use crate::bank::{BINARY, ENTRY_OF_NO_ACCOUNT, SCHEMA, SESSION, add_entry, launch};

const CALENDAR: &str = "create table appointment (day date, at timestamptz, days daterange);";

/// How a date with no known order and a time with no zone are read, on a session's first use and on its second.
async fn reading(sidecar: &Sidecar) -> String {
    let insert = r#"mutation { r: insert_appointment_one(object: {day: "03/04/2025", at: "2025-01-01 12:00"}) { day at } }"#;
    let (first, second) = (sidecar.query(insert).await, sidecar.query(insert).await);
    assert_eq!(first, second);
    let read = sidecar.query(r#"{ r: appointment(where: {day: {_eq: "03/04/2025"}, at: {_eq: "2025-01-01 12:00"}}) { day at } }"#).await;
    assert_eq!(read["data"]["r"][0], first["data"]["r"]);
    format!("{} {}", first["data"]["r"]["day"], first["data"]["r"]["at"]).replace('"', "")
}

#[tokio::test]
async fn the_zone_and_the_date_order_come_from_wherever_psql_would_get_them() {
    let server = Server::start(&["timezone = 'Asia/Tokyo'", "datestyle = 'SQL, DMY'"]);
    let database = server
        .database(&format!("{CALENDAR} create role plain login; grant all on appointment to plain"))
        .await;
    let (url, name) = (database.url().replace("postgres@", "plain@"), &database.name);
    let read_with = async |url: &str, settings: Value| reading(&launch(url, settings).start().await).await;

    assert_eq!(read_with(&url, json!({})).await, "2025-04-03 2025-01-01T12:00:00+09:00");
    for pooler in
        [Pooler::pgbouncer(&server, server.port, "", &[]), Pooler::pgpool(&server, server.port, &[])]
    {
        assert_eq!(read_with(&pooler.url(name), json!({})).await, "2025-04-03 2025-01-01T12:00:00+09:00");
        let pinned = json!({"timeZone": "UTC", "dateOrder": "MDY"});
        assert_eq!(read_with(&pooler.url(name), pinned).await, "2025-03-04 2025-01-01T12:00:00+00:00");
    }
    database.execute(&format!("alter database {name} set timezone = 'Europe/Paris'")).await;
    assert_eq!(read_with(&url, json!({})).await, "2025-04-03 2025-01-01T12:00:00+01:00");
    database.execute("alter role plain set timezone = -3; alter role plain set datestyle = mdy").await;
    assert_eq!(read_with(&url, json!({})).await, "2025-03-04 2025-01-01T12:00:00-03:00");
    let with_options = format!("{url}?options=-c%20timezone%3DAsia/Kolkata");
    assert_eq!(read_with(&with_options, json!({})).await, "2025-03-04 2025-01-01T12:00:00+05:30");
    let with_variable = launch(&url, json!({})).variable("PGTZ", "Asia/Dubai").start().await;
    assert_eq!(reading(&with_variable).await, "2025-03-04 2025-01-01T12:00:00+04:00");
    let pinned = json!({"timeZone": "UTC", "dateOrder": "DMY"});
    assert_eq!(read_with(&with_options, pinned).await, "2025-04-03 2025-01-01T12:00:00+00:00");
}

#[tokio::test]
async fn the_zone_is_told_and_a_wrong_edit_of_it_is_not_taken() {
    let database = Database::new(CALENDAR).await;
    database.execute(&format!("alter database {} set timezone = 'Asia/Tokyo'", database.name)).await;
    let warning =
        "sessions use the database's time zone, Asia/Tokyo. Earlier releases of graphql-tx wrote UTC";
    assert!(run_on(BINARY, &database, &["check"]).await.output().contains(warning));
    let sidecar = launch(&database.url(), json!({})).start().await;
    eventually("the log warns", async || sidecar.logs().contains(warning)).await;
    assert_eq!(sidecar.status().await["timeZone"], "Asia/Tokyo");

    sidecar.launch.write("config", json!({"timeZone": "Asia/Tokio"}));
    eventually("the edit is refused", async || {
        sidecar.status().await["reloadError"].to_string().contains("Asia/Tokio")
    })
    .await;
    assert_eq!(reading(&sidecar).await, "2025-03-04 2025-01-01T12:00:00+09:00");
    assert!(sidecar.launch.spawn().await.query("{ __typename }").await.to_string().contains("Asia/Tokio"));

    sidecar.launch.write("config", json!({"timeZone": "UTC"}));
    eventually("the edit is taken", async || sidecar.status().await["timeZone"] == "UTC").await;
    assert_eq!(reading(&sidecar).await, "2025-03-04 2025-01-01T12:00:00+00:00");
}

#[tokio::test]
async fn floats_keep_their_digits_and_check_says_so() {
    let database = Database::new("create table reading as select 0.1::float8 + 0.2::float8 as value").await;
    database.execute(&format!("alter database {} set extra_float_digits = 0", database.name)).await;
    let pooler = Pooler::pgbouncer(&database.server, database.server.port, "", &[]);
    for url in [database.url(), pooler.url(&database.name)] {
        let response = launch(&url, json!({})).start().await.query("{ reading { value } }").await;
        assert_eq!(response["data"]["reading"][0]["value"].to_string(), "0.30000000000000004");
    }
    assert!(run_on(BINARY, &database, &["check"]).await.output().contains("extra_float_digits"));
}

#[tokio::test]
async fn text_and_session_variables_pass_through_other_encodings() {
    let server = Server::shared();
    let pooler = Pooler::pgbouncer(&server, server.port, "", &["default_pool_size = 1"]);
    for (encoding, text) in [("SQL_ASCII", "größe 李"), ("LATIN1", "größe"), ("EUC_JP", "李")] {
        let database =
            Database { server: server.clone(), name: format!("session_in_{}", encoding.to_lowercase()) };
        let create =
            format!("create database {} template template0 encoding '{encoding}' locale 'C'", database.name);
        Database { server: server.clone(), name: "postgres".to_owned() }.execute(&create).await;
        database.execute(SCHEMA).await;
        for (id, url) in [(1, database.url()), (2, pooler.url(&database.name))] {
            let sidecar = launch(&url, json!({})).start().await;
            let insert = format!("mutation {{ r: insert_entry_one(object: {{id: {id}}}) {{ author }} }}");
            let response = sidecar.request(&[("x-hasura-user-id", text)], json!({"query": insert})).await;
            assert_eq!(response["data"]["r"]["author"], text, "{encoding}: {response}");
            // No SQL reads this variable, so it does not matter that the encoding lacks its character.
            let query = format!(
                "{{ r: entry(where: {{id: {{_eq: {id}}}, author: {{_eq: \"{text}\"}}}}) {{ author }} }}"
            );
            let mut socket = sidecar.begin(json!({"headers": {"x-hasura-name": "🦀"}})).await;
            assert_eq!(socket.data(&query).await["r"][0]["author"], text, "{encoding}");
        }
    }
}

#[tokio::test]
async fn one_request_runs_at_the_default_isolation_level_and_init_at_read_committed() {
    let database = Database::new(SCHEMA).await;
    let default = "alter table entry alter author set default current_setting('transaction_isolation')";
    database
        .execute(&format!(
            "{default}; alter database {} set default_transaction_isolation = serializable",
            database.name
        ))
        .await;
    let pooler = Pooler::pgbouncer(&database.server, database.server.port, "", &[]);
    for (id, url) in [(1, database.url()), (2, pooler.url(&database.name))] {
        let sidecar = launch(&url, json!({})).start().await;
        let insert = format!("mutation {{ r: insert_entry_one(object: {{id: {id}}}) {{ author }} }}");
        assert_eq!(sidecar.query(&insert).await["data"]["r"]["author"], "serializable");
        assert_eq!(sidecar.query(SESSION).await["data"]["session"][0]["isolation"], "serializable");
        assert_eq!(
            sidecar.begin(Value::Null).await.data(SESSION).await["session"][0]["isolation"],
            "read committed"
        );
    }
}

#[tokio::test]
async fn a_default_role_owns_the_sidecars_tables_and_finishes_its_transactions() {
    let database = Database::new(SCHEMA).await;
    let roles = format!(
        "create role keeper; create role teller; create role rotating login in role keeper, teller;
         alter role rotating set role = keeper; grant create on database {} to keeper;
         grant all on account, entry, session to keeper, teller",
        database.name
    );
    database.execute(&roles).await;
    let settings =
        json!({"twoPhaseCommit": {"enabled": true}, "auth": {"databaseRoles": {"user": "teller"}}});
    let sidecar = launch(&database.url().replace("postgres@", "rotating@"), settings).start().await;
    let user = [("x-hasura-role", "user"), ("idempotency-key", "k")];
    let prepared =
        sidecar.request(&user, json!({"query": add_entry(1).replace("mutation", "prepare T")})).await;
    let commit = format!("commit(transactionId: {})", prepared["transactions"]["T"]);
    assert_eq!(code(&sidecar.request(&user[..1], json!({"query": commit})).await), "");
    assert_eq!(sidecar.query(SESSION).await["data"]["session"][0]["role"], "keeper");
    assert_eq!(code(&sidecar.query(ENTRY_OF_NO_ACCOUNT).await), "constraint-violation");
    assert_eq!(
        database.text("select nspowner::regrole from pg_namespace where nspname = 'graphql_tx'").await,
        "keeper"
    );
}
