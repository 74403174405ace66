//! Before and after hooks, against a real hook server.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use graphql_tx_testkit::{Database, code, eventually, free_port, run_on};
use serde_json::{Value, json};

use crate::bank::{BINARY, launch};
use crate::blog::{ADA, BLOG, Blog, SPEC_QUERY, as_ada, rule, spec_mutation};
use crate::hook_server::{HookServer, Received};

const OUTBOX: &str = "select count(*) from graphql_tx.outbox";
const ARTICLE: &str = r#"mutation { insert_article_one(object: {title: "c"}) { title } }"#;

/// Each step takes the next number of one sequence, which no rollback undoes.
const CLOCK: &str = "
    create sequence clock; create sequence at_before_query; create sequence at_write; create sequence at_after_query;
    create view early as select setval('at_before_query', nextval('clock')) as tick;
    create view late as select setval('at_after_query', nextval('clock')) as tick;
    create function tick() returns trigger language plpgsql as $$ begin perform setval('at_write', nextval('clock')); return new; end $$;
    create trigger tick before insert on author for each row execute function tick();
    create trigger tick before insert on article for each row execute function tick();
";

#[tokio::test]
async fn the_specifications_order_holds_on_every_transport() {
    for transport in ["http", "graphql-tx", "two-phase"] {
        let database = Database::new(&format!("{BLOG} {CLOCK}")).await;
        let (observed, observer) = (Arc::new(Mutex::new(Vec::new())), database.clone());
        let steps = observed.clone();
        let server = HookServer::start(move |body| {
            let (steps, observer) = (steps.clone(), observer.clone());
            async move {
                let state =
                    observer.text("select nextval('clock'), count(*) from article where id < 100").await;
                let (context, data) = (&body["context"], &body["data"]);
                let step = format!(
                    "{} {} {}|{state}",
                    context["when"],
                    context["table"],
                    data.get("title").unwrap_or(&data["name"])
                );
                steps.lock().unwrap().push(step.replace('"', ""));
                (200, "{}".to_owned())
            }
        })
        .await;
        let hooks = ["before", "after"]
            .map(|when| ["author", "article"].map(|table| server.hook(table, "create", when)))
            .concat();
        let rules = [
            rule("article", "create", "before", "{ someEarlyExists(filter: {tick: {_gt: 0}}) }"),
            rule("article", "create", "after", SPEC_QUERY),
            rule("article", "create", "after", "{ someLateExists(filter: {tick: {_gt: 0}}) }"),
        ];
        let settings =
            json!({"hooks": hooks, "permissionQueries": rules, "twoPhaseCommit": {"enabled": true}});
        let blog = Blog { sidecar: launch(&database.url(), settings).start().await, database };

        let mutation = spec_mutation("Søren Bramer");
        match transport {
            "http" => assert_eq!(code(&blog.ada(&mutation).await), ""),
            "graphql-tx" => {
                let mut socket = blog.sidecar.begin(as_ada()).await;
                socket.data(&mutation).await;
                socket.commit().await;
            }
            _ => {
                let id =
                    blog.ada(&mutation.replace("mutation", "prepare T")).await["transactions"]["T"].take();
                assert_eq!((blog.database.text(OUTBOX).await.as_str(), server.received().len()), ("0", 3));
                assert_eq!(code(&blog.ada(&format!("commit(transactionId: {id})")).await), "");
            }
        }
        eventually("all hooks were called", async || observed.lock().unwrap().len() == 6).await;
        let ticks = "select b.last_value, w.last_value, a.last_value from at_before_query b, at_write w, at_after_query a";
        assert_eq!(blog.database.text(ticks).await, "4|7|8", "{transport}");
        let before =
            ["before author Søren Bramer|1|0", "before article first|2|0", "before article second|3|0"];
        let after =
            ["after author Søren Bramer|9|2", "after article first|10|2", "after article second|11|2"];
        assert_eq!(*observed.lock().unwrap(), [before, after].concat(), "{transport}");
    }
}

#[tokio::test]
async fn work_that_is_rolled_back_calls_no_after_hook() {
    let server = HookServer::accepting().await;
    let rules = [rule("article", "create", "after", SPEC_QUERY)];
    let blog = Blog::open(json!({"hooks": [server.hook("article", "create", "after")], "permissionQueries": rules, "twoPhaseCommit": {"enabled": true}})).await;
    assert_eq!(code(&blog.ada(&spec_mutation("Mallory")).await), "permission-error");
    let id = blog.sidecar.query(&ARTICLE.replace("mutation", "prepare T")).await["transactions"]["T"].take();
    assert_eq!(code(&blog.sidecar.query(&format!("rollback(transactionId: {id})")).await), "");

    let mut socket = blog.sidecar.begin(Value::Null).await;
    socket.ask(json!({"type": "savepoint", "payload": {"name": "a"}})).await;
    socket.data(ARTICLE).await;
    socket.ask(json!({"type": "rollback_to", "payload": {"name": "a"}})).await;
    socket.data(&ARTICLE.replace("\"c\"", "\"kept\"")).await;
    socket.commit().await;
    blog.database.wait_for(OUTBOX, "0").await;
    assert_eq!((server.seen("/data/title"), blog.titles().await.as_str()), (vec![json!("kept")], "a b kept"));
}

#[tokio::test]
async fn after_hooks_get_each_row_as_stored_under_its_true_operation() {
    let server = HookServer::accepting().await;
    let blog = Blog::open(json!({"hooks": (["create", "update", "delete"].map(|operation| server.hook("article", operation, "after")))})).await;
    let upsert = r#"insert_article(objects: [{id: 1}, {id: 101, title: "z"}], on_conflict: {constraint: article_pkey, update_columns: [title]})"#;
    blog.ada(&format!("mutation {{ {upsert} {{ affected_rows }} delete_article_by_pk(id: 102) {{ id }} }}"))
        .await;
    server.wait_for_calls(3).await;
    assert_eq!(server.seen("/context/operation"), ["create", "update", "delete"]);
    let row = |id: i32, author: Option<i32>, title: Option<&str>| json!({"id": id, "author_id": author, "title": title, "price": 0});
    assert_eq!(
        server.seen("/data"),
        [row(1, None, None), row(101, Some(101), Some("z")), row(102, Some(102), Some("b"))]
    );
    assert_eq!(server.seen("/context/session/x-hasura-user-id"), ["101"; 3]);
}

#[tokio::test]
async fn a_before_hook_changes_the_input_and_permissions_check_the_result() {
    let server = HookServer::start(|mut body| async move {
        let title = body["data"]["title"].as_str().unwrap_or_default().to_uppercase();
        body["data"]["title"] = title.into();
        (200, json!({"data": body["data"]}).to_string())
    })
    .await;
    let not_spam = r#"{ someAuthorExists(filter: {id: 101, name: {_neq: $input_title}}) }"#;
    let hooks = ["create", "update", "delete"].map(|operation| server.hook("article", operation, "before"));
    let blog = Blog::open(
        json!({"hooks": hooks, "permissionQueries": [rule("article", "create", "before", not_spam)]}),
    )
    .await;
    blog.database.execute("update author set name = 'SPAM' where id = 101").await;

    assert_eq!(blog.ada(ARTICLE).await["data"]["insert_article_one"]["title"], "C");
    assert_eq!(code(&blog.ada(&ARTICLE.replace("\"c\"", "\"spam\"")).await), "permission-error");
    let query = "mutation ($t: String) { update_article_by_pk(pk_columns: {id: 101}, _set: {title: $t}, _inc: {price: 2}) { title price } }";
    let response = blog.sidecar.request(&ADA, json!({"query": query, "variables": {"t": "new"}})).await;
    assert_eq!(response["data"]["update_article_by_pk"], json!({"title": "NEW", "price": 2}));
    blog.ada("mutation { delete_article_by_pk(id: 102) { id } }").await;

    assert_eq!(server.seen("/data")[2..], [json!({"id": 101, "title": "new"}), json!({"id": 102})]);
    assert_eq!(server.seen("/context/arguments/_inc")[2], json!({"price": 2}));
    assert_eq!(blog.titles().await, "C NEW");
}

#[tokio::test]
async fn a_refusal_or_any_failure_of_a_before_hook_fails_the_mutation() {
    let server = HookServer::start(|body| async move {
        match body["data"]["title"].as_str().unwrap() {
            "slow" => std::future::pending().await,
            "status" => (500, String::new()),
            reply => (200, reply.to_owned()),
        }
    })
    .await;
    let mut hook = server.hook("article", "create", "before");
    hook["timeout"] = "3s".into();
    let unreachable = json!({"table": "author", "operation": "create", "url": format!("http://user:hunter2@127.0.0.1:{}/", free_port())});
    let blog = Blog::open(json!({"hooks": [hook, unreachable], "transactions": {"idleTimeout": "1s"}})).await;
    let query = "mutation ($t: String) { insert_article_one(object: {title: $t}) { id } }";
    for (title, expected) in [
        (r#"{"error": "too rude"}"#, "too rude"),
        (r#"{"error": {"message": "too rude"}}"#, "too rude"),
        (r#"{"data": {"nope": 1}}"#, "no such column"),
        (r#"{"data": {"price": true}}"#, "expected a value of type Int"),
        ("<html>", "not a JSON object"),
        ("status", "answered 500"),
        ("slow", "no answer in time"),
    ] {
        let response = blog.sidecar.request(&[], json!({"query": query, "variables": {"t": title}})).await;
        assert!(code(&response) == "hook-rejected" && response.to_string().contains(expected), "{response}");
    }
    let response = blog.ada(&spec_mutation("Eve")).await;
    assert!(code(&response) == "hook-rejected" && !response.to_string().contains("hunter2"), "{response}");

    // The wait for a hook is not idleness, to us or to Postgres.
    let mut socket = blog.sidecar.socket().await;
    for message in [
        json!({"type": "init"}),
        json!({"type": "savepoint", "payload": {"name": "a"}}),
        json!({"type": "execute", "payload": {"query": {"query": query, "variables": {"t": "slow"}}}}),
        json!({"type": "rollback_to", "payload": {"name": "a"}}),
    ] {
        socket.send(message).await;
    }
    for expected in ["initialised", "savepoint_set", "error", "rolled_back_to"] {
        assert_eq!(socket.receive().await["type"], expected);
    }
    assert_eq!(blog.titles().await, "a b");
}

#[tokio::test]
async fn one_request_calls_a_before_hook_once_and_holds_no_connection_meanwhile() {
    let database = Database::new(BLOG).await;
    let observer = database.clone();
    let server = HookServer::start(move |_| {
        let observer = observer.clone();
        async move {
            let open = "select count(*) from pg_stat_activity where datname = current_database()
                        and application_name like 'graphql-tx%' and state = 'idle in transaction'";
            (200, json!({"data": {"title": observer.text(open).await}}).to_string())
        }
    })
    .await;
    let sidecar =
        launch(&database.url(), json!({"hooks": [server.hook("article", "update", "before")]})).start().await;
    let mut rival = database.connect().await;
    rival.execute("begin; update article set price = 1").await;
    let request = json!({"query": r#"mutation @isolation(level: SERIALIZABLE) { update_article_by_pk(pk_columns: {id: 101}, _set: {title: "x"}) { title } }"#});
    let (response, ()) = tokio::join!(sidecar.request(&[("idempotency-key", "k")], request.clone()), async {
        database.wait_until_blocked(1).await;
        rival.execute("commit").await;
    });
    assert_eq!(response["data"]["update_article_by_pk"]["title"], "0");
    assert!(sidecar.logs().contains("serialization-failure"));
    assert_eq!(sidecar.request(&[("idempotency-key", "k")], request).await, response);
    assert_eq!(server.received().len(), 1);
}

#[tokio::test]
async fn calls_are_signed_and_carry_the_trace() {
    let server = HookServer::accepting().await;
    let database = Database::new(BLOG).await;
    let hooks = ["before", "after"].map(|when| server.hook("article", "create", when));
    let sidecar = launch(&database.url(), json!({"hooks": hooks}))
        .arguments(&["--hook-secret", "sesame"])
        .start()
        .await;
    let traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    sidecar.request(&[("traceparent", traceparent)], json!({"query": ARTICLE})).await;
    server.wait_for_calls(2).await;
    for Received { headers, text, .. } in server.received() {
        assert_eq!(headers["traceparent"], traceparent);
        let (time, signature) =
            headers["x-graphql-tx-signature"].to_str().unwrap()[2..].split_once(",v1=").unwrap();
        let tag = ring::hmac::sign(
            &ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"sesame"),
            format!("{time}.{text}").as_bytes(),
        );
        assert_eq!(signature, tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>());
    }
}

#[tokio::test]
async fn a_kill_between_commit_and_delivery_loses_no_event() {
    let hanging = Arc::new(AtomicBool::new(true));
    let hangs = hanging.clone();
    let server = HookServer::start(move |_| {
        let hangs = hangs.load(Ordering::Relaxed);
        async move { if hangs { std::future::pending().await } else { (200, String::new()) } }
    })
    .await;
    let blog = Blog::open(json!({"hooks": [server.hook("article", "create", "after")]})).await;
    assert_eq!(code(&blog.ada(&spec_mutation("Eve")).await), "");
    server.wait_for_calls(1).await;
    let launch = blog.sidecar.launch.clone();
    drop(blog.sidecar);
    hanging.store(false, Ordering::Relaxed);

    let _replicas = (launch.start().await, launch.start().await);
    blog.database.wait_for(OUTBOX, "0").await;
    assert_eq!(server.seen("/data/title"), ["first", "first", "second"]);
    assert_eq!(server.seen("/context/eventId")[0], server.seen("/context/eventId")[1]);
}

#[tokio::test]
async fn a_failing_event_becomes_a_dead_letter_that_can_be_retried_at_a_corrected_url() {
    let (broken, mended) =
        (HookServer::start(|_| async { (503, String::new()) }).await, HookServer::accepting().await);
    let mut hook = broken.hook("article", "create", "after");
    hook["maxAttempts"] = 2.into();
    let database = Database::new(BLOG).await;
    let launch = launch(&database.url(), json!({"hooks": [hook], "hookGracePeriod": "1s"}))
        .file("revision-file", "broken");
    let blog = Blog { sidecar: launch.start().await, database };
    blog.ada(ARTICLE).await;
    blog.sidecar.wait_for_metric(r#"graphql_tx_outbox_events{state="dead"}"#, 1).await;
    assert_eq!(broken.seen("/context/attempt"), [1, 2]);

    let run = async |arguments: &[&str]| run_on(BINARY, &blog.database, arguments).await;
    let id = broken.seen("/context/eventId")[0].as_str().unwrap().to_owned();
    assert!(
        run(&["outbox", "list"])
            .await
            .output()
            .contains(&format!("{id}  default   article  create     2         it answered 503"))
    );
    launch.write(
        "config",
        json!({"hooks": [mended.hook("article", "create", "after")], "hookGracePeriod": "1s"}),
    );
    launch.write("revision-file", "mended");
    eventually("the edit is in force", async || blog.sidecar.status().await["revision"] == "mended").await;
    assert_eq!(run(&["outbox", "retry", &id]).await.whole(), (Some(0), "retrying 1\n".to_owned()));
    blog.database.wait_for(OUTBOX, "0").await;
    assert_eq!(mended.seen("/context/eventId"), [id.as_str()]);
    let gone = run(&["outbox", "discard", &id]).await.whole();
    assert_eq!(gone, (Some(1), format!("error: no dead letter has the id {id}\n")));
}
