use std::collections::BTreeSet;

use graphql_tx_testkit::{Launch, Sidecar, code, eventually, free_port, jwt};
use serde_json::{Value, json};

use crate::collector::Collector;
use crate::support::*;

async fn transaction_lines(sidecar: &Sidecar, count: usize) -> Vec<Value> {
    eventually("the transactions are logged", async || sidecar.logged("transaction").len() >= count).await;
    sidecar.logged("transaction")
}

#[tokio::test]
async fn each_transaction_logs_one_bounded_line() {
    let sidecar = launch(&bank().await).start().await;
    let trace = "0af7651916cd43dd8448eb211c80319c";
    let headers =
        json!({"X-Hasura-Role": "tel\"ler", "traceparent": format!("00-{trace}-b7ad6b7169203331-01")});
    let mut socket = sidecar.begin(json!({"isolation": "serializable", "headers": headers})).await;
    socket.data(&deposit(1, 5)).await;
    socket.data("{ account { id } }").await;
    socket.commit().await;
    let mut line = transaction_lines(&sidecar, 1).await.remove(0);
    let mut take = |key| line.as_object_mut().unwrap().remove(key).unwrap();
    assert!(take("id").as_str().unwrap().parse::<uuid::Uuid>().is_ok());
    assert!(humantime::parse_rfc3339(take("timestamp").as_str().unwrap()).is_ok());
    assert!(take("duration_ms").as_f64().unwrap() > 0.0);
    assert_eq!(
        line,
        json!({
            "level": "INFO", "message": "transaction", "target": "graphql_tx::transactions", "role": "tel\"ler",
            "isolation": "serializable", "operations": 2, "operation_names": "Deposit", "outcome": "committed",
            "reason": "commit", "trace_id": trace,
        })
    );

    sidecar.query("{ account { id } }").await;
    let mut socket = sidecar.begin(json!({"headers": {"X-Hasura-Role": "é".repeat(2000)}})).await;
    for _ in 0..30 {
        socket.data(&format!("query {} {{ account {{ id }} }}", "n".repeat(5000))).await;
    }
    socket.execute("{ nothing }").await;
    let lines = transaction_lines(&sidecar, 2).await;
    assert_eq!(
        (lines.len(), &lines[1]["outcome"], &lines[1]["reason"]),
        (2, &json!("failed"), &json!("validation-failed"))
    );
    assert!(lines[1].to_string().len() < 1024, "{}", lines[1]);
}

#[tokio::test]
async fn the_transaction_lines_can_be_turned_off_alone() {
    let launch = launch(&bank().await).variable("GRAPHQL_TX_LOG", "info,graphql_tx::transactions=off");
    let mut sidecar = launch.start().await;
    sidecar.begin(json!({})).await.commit().await;
    sidecar.terminate().await;
    assert!(
        sidecar.logs().contains("shutting down") && !sidecar.logs().contains("committed"),
        "{}",
        sidecar.logs()
    );
}

#[tokio::test]
async fn metrics_count_outcomes_and_show_live_state() {
    let sidecar = launch(&bank().await).start().await;
    sidecar.query(&deposit(1, 5)).await;
    sidecar.begin(json!({})).await.abort().await;
    assert_eq!(code(&sidecar.query("{ nothing }").await), "validation-failed");
    drop(sidecar.begin(json!({})).await);
    let mut open = sidecar.begin(json!({})).await;
    transaction_lines(&sidecar, 3).await;

    for (series, expected) in [
        (r#"transactions_total{outcome="committed"}"#, 1.0),
        (r#"transactions_total{outcome="aborted"}"#, 1.0),
        (r#"transactions_total{outcome="disconnected"}"#, 1.0),
        (r#"transactions_total{outcome="prepared"}"#, 0.0),
        (r#"transaction_duration_seconds_count{outcome="committed"}"#, 1.0),
        (r#"operation_duration_seconds_count{kind="mutation"}"#, 1.0),
        (r#"errors_total{code="validation-failed"}"#, 1.0),
        ("transactions_open", 1.0),
        ("database_up", 1.0),
        ("reload_failed", 0.0),
        ("failing_tasks", 0.0),
    ] {
        assert_eq!(sidecar.metric(&format!("graphql_tx_{series}")).await, Some(expected), "{series}");
    }
    for series in
        ["transaction_oldest_age_seconds", r#"pool_connections{state="used"}"#, "pool_wait_seconds_count"]
    {
        assert!(sidecar.metric(&format!("graphql_tx_{series}")).await > Some(0.0), "{series}");
    }
    open.commit().await;
    sidecar.wait_for_metric("graphql_tx_transactions_open", 0).await;
}

#[tokio::test]
async fn the_manual_lists_exactly_the_metrics_that_are_served() {
    let text = launch(&bank().await).start().await.ops("/metrics").await.1;
    let served: BTreeSet<&str> =
        text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    let listed: BTreeSet<&str> = (include_str!("../../../docs/telemetry.md").lines())
        .filter_map(|line| line.strip_prefix("| `")?.split(['`', '{']).next())
        .filter(|name| name.starts_with("graphql_tx_"))
        .map(|name| name.trim_end_matches("_total"))
        .collect();
    assert_eq!(served, listed);
}

#[tokio::test]
async fn a_planted_secret_appears_nowhere() {
    const PLANTED: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";
    let (collector, database) = (Collector::default(), bank().await);
    database
        .execute(
            "create function gossip() returns trigger language plpgsql as
               'begin raise warning ''%'', new.owner; return new; end';
             create trigger gossip before insert on account for each row execute function gossip()",
        )
        .await;
    let with_password = |url: String| url.replace("postgres@", &format!("postgres:{PLANTED}@"));
    let nowhere = format!("http://user:{PLANTED}@127.0.0.1:{}/?key={PLANTED}", free_port());
    let base = async |url: String| {
        let launch = Launch::new(BINARY, &with_password(url)).arguments(&["--admin-secret", PLANTED]);
        collector.attach(launch.variable("GRAPHQL_TX_LOG", "trace")).await
    };
    let shared_key = base(database.url()).await.file("jwt-secret-file", jwt::secret(PLANTED)).start().await;
    let key_set =
        base(database.url()).await.file("jwt-secret-file", json!({"jwk_url": nowhere})).start().await;
    let webhook =
        base(database.url()).await.config(json!({"auth": {"webhook": {"url": nowhere}}})).start().await;
    let no_database = base(database.server.url("missing")).await.spawn().await;
    shared_key.launch.write("jwt-secret-file", json!({"type": "RS256", "key": PLANTED}));
    eventually("the edit is refused", async || shared_key.status().await["reloadError"].is_string()).await;

    // A client may see its own values in an error, so these replies are not searched.
    let headers = [("X-Hasura-Admin-Secret", PLANTED), ("X-Hasura-User-Id", PLANTED)];
    let insert =
        format!("mutation {{ insert_account_one(object: {{id: 3, owner: \"{PLANTED}\"}}) {{ id }} }}");
    let by_variable = "mutation ($o: String) { insert_account_one(object: {id: 4, owner: $o}) { id } }";
    assert_eq!(code(&shared_key.request(&headers, json!({"query": insert})).await), "");
    let duplicate =
        shared_key.request(&headers, json!({"query": by_variable, "variables": {"o": PLANTED}})).await;
    assert_eq!(code(&duplicate), "constraint-violation");
    let mut socket =
        shared_key.begin(json!({"headers": {headers[0].0: PLANTED, headers[1].0: PLANTED}})).await;
    assert_eq!(
        socket.execute(&format!("{{ account_by_pk(id: \"{PLANTED}\") {{ id }} }}")).await["type"],
        "error"
    );
    drop(socket);

    let mut seen = Vec::new();
    let (wrong, token) = (format!("{PLANTED}!"), jwt::bearer(jwt::SHARED_KEY, PLANTED, 600));
    for mut sidecar in [shared_key, key_set, webhook, no_database] {
        for header in
            [headers[0], (headers[0].0, &wrong), ("Authorization", &token), ("Authorization", PLANTED)]
        {
            seen.push(sidecar.request(&[header], json!({"query": "{ account { id } }"})).await.to_string());
        }
        for path in ["/metrics", "/status", "/readyz"] {
            seen.push(sidecar.ops(path).await.1);
        }
        sidecar.terminate().await;
        seen.push(sidecar.logs());
    }
    seen.push(format!("{:?}", collector.received()));
    for witness in
        ["jwk_url cannot be fetched", "auth webhook failed", "graphql_tx.transaction.id", "not a PEM"]
    {
        assert!(seen.iter().any(|text| text.contains(witness)), "{witness} was never reported");
    }
    for text in seen {
        assert!(!text.contains("hunter2") && !text.contains(&token[7..]), "{text}");
    }
}
