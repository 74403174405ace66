use graphql_tx_testkit::{Cut, Launch, Link, Ran, Sidecar, free_port, run};

use crate::support::*;

async fn script(sidecar: &Sidecar, lines: &[&str]) -> Ran {
    run(BINARY, &["shell"], &[("GRAPHQL_TX_URL", &sidecar.url("/v1/graphql"))], lines.join("\n").as_bytes())
        .await
}

#[tokio::test]
async fn a_script_runs_transactions_with_variables_and_savepoints() {
    let database = bank().await;
    let sidecar = launch(&database).start().await;
    let credit = "mutation ($amount: Int) {\n update_account(where: {id: {_eq: 2}},\n _inc: {balance: $amount}) {\n \
                  affected_rows } }";
    let lines = [
        "# A transfer",
        "\\set amount 10",
        "begin serializable;",
        &deposit(1, -10),
        "savepoint bonus",
        credit,
        "rollback to bonus",
        credit,
        "COMMIT",
        "begin",
        credit,
        "rollback",
        &deposit(1, 1),
    ];
    let credited = r#"{"data":{"update_account":{"affected_rows":1}}}"#;
    let balance = |balance| format!(r#"{{"data":{{"update_account_by_pk":{{"balance":{balance}}}}}}}"#);
    let expected = format!(
        "BEGIN\n{}\nSAVEPOINT\n{credited}\nROLLBACK TO\n{credited}\nCOMMIT\nBEGIN\n{credited}\nROLLBACK\n{}\n",
        balance(90),
        balance(91)
    );
    assert_eq!(script(&sidecar, &lines).await.output(), expected);
    assert_eq!(database.text(BALANCES).await, "91,110");
}

#[tokio::test]
async fn a_script_that_fails_or_is_cut_short_commits_nothing() {
    let database = bank().await;
    let sidecar = launch(&database).start().await;
    let (credit, overdraft) = (deposit(2, 500), deposit(1, -500));
    for (lines, cause) in [
        (&["begin", &credit, &overdraft, "commit", &credit][..], "check"),
        (&["begin", &credit], "ends without commit"),
        (&[&credit, "mutation { update_account"], "ends inside a GraphQL document"),
        (&[&credit, "comit"], "neither GraphQL nor a command"),
        (&["commit"], "no transaction is open"),
    ] {
        script(&sidecar, lines).await.fails_with(cause);
    }
    assert_eq!(database.text(BALANCES).await, "100,100");
}

#[tokio::test]
async fn inside_a_pod_it_needs_no_flags() {
    let launch = launch_with_permissions(&bank().await).file("admin-secret-file", "open sesame\n");
    let sidecar = launch.start().await;
    let secret_file = launch.write("admin-secret-file", "open sesame\n").to_string_lossy().into_owned();
    let listen = sidecar.address.replace("127.0.0.1", "0.0.0.0");
    let pod = [("GRAPHQL_TX_LISTEN", listen.as_str()), ("GRAPHQL_TX_ADMIN_SECRET_FILE", &secret_file)];

    let from_powershell: Vec<u8> =
        "\u{FEFF}{ account { owner } }\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let as_bob = ["shell", "--role", "user", "-H", "X-Hasura-User-Id: bob"];
    assert_eq!(
        run(BINARY, &as_bob, &pod, &from_powershell).await.output(),
        "{\"data\":{\"account\":[{\"owner\":\"bob\"}]}}\n"
    );
    run(BINARY, &["shell"], &pod[..1], b"begin").await.fails_with("access-denied");
}

#[tokio::test]
async fn a_lost_server_or_commit_reply_is_told_as_it_is() {
    let nobody = format!("ws://127.0.0.1:{}", free_port());
    run(BINARY, &["shell", "--url", &nobody], &[], b"begin").await.fails_with("cannot connect to 127.0.0.1");

    let database = bank().await;
    let link = Link::to(database.server.port).await;
    let sidecar = Launch::new(BINARY, &link.url(&database.name)).start().await;
    link.cut_at("COMMIT;", Cut::Before);
    let ran = script(&sidecar, &[&deposit(1, 5)]).await;
    ran.fails_with("outcome-unknown");
    assert_eq!(ran.stdout, "");
    assert_eq!(database.text(BALANCES).await, "100,100");
}
