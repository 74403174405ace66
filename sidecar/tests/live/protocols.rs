//! The messages of the two subscription protocols.

use graphql_tx_testkit::{Database, code};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn queries_mutations_and_subscriptions_run_on_both() {
    let (_database, sidecar) = start(NOTES, never_polling()).await;
    for protocol in [CURRENT, LEGACY] {
        let mut client = Client::connect(&sidecar, protocol, json!({})).await;
        client.start("m", &set_body(1, protocol), json!({})).await;
        assert_eq!(client.data().await, json!({"update_note_by_pk": {"id": 1}}));
        assert_eq!(client.receive().await, json!({"type": "complete", "id": "m"}));

        client.start("m", "query ($id: Int!) { note_by_pk(id: $id) { body } }", json!({"id": 1})).await;
        assert_eq!(client.data().await, json!({"note_by_pk": {"body": protocol}}));
        assert_eq!(client.receive().await["type"], "complete");

        client.start("x", "{ nothing }", json!({})).await;
        assert_eq!(client.error().await, "validation-failed");
        client.start("x", "mutation { insert_note_one(object: {id: 1}) { id } }", json!({})).await;
        assert_eq!(code(&client.receive().await), "constraint-violation");
        assert_eq!(client.receive().await["type"], "complete");

        client.start("s", BODIES, json!({})).await;
        assert_eq!(client.data().await, bodies(&[protocol, "two"]));
        if protocol == LEGACY {
            assert_eq!(
                client.ask(json!({"type": "stop", "id": "s"})).await,
                json!({"type": "complete", "id": "s"})
            );
        } else {
            client.socket.send(json!({"type": "complete", "id": "s"})).await;
        }
        wait_for_subscriptions(&sidecar, 0).await;
    }
}

#[tokio::test]
async fn mutations_run_in_the_order_sent_and_hold_up_no_query() {
    let (database, sidecar) = start(NOTES, never_polling()).await;
    let mut blocker = database.connect().await;
    blocker.execute("begin; select from note where id = 1 for update").await;
    let mut client = Client::connect(&sidecar, CURRENT, json!({})).await;
    client.start("0", &set_body(1, "blocked"), json!({})).await;
    for number in 1..20 {
        client.start(&number.to_string(), &set_body(2, &number.to_string()), json!({})).await;
    }
    client.start("q", "{ note(order_by: {id: asc}) { body } }", json!({})).await;
    assert_eq!(client.data().await, bodies(&["one", "two"]));
    assert_eq!(client.receive().await["id"], "q");

    blocker.execute("rollback").await;
    for number in 0..20 {
        assert_eq!(client.receive().await["id"], number.to_string());
        assert_eq!(client.receive().await["type"], "complete");
    }
    assert_eq!(database.text("select body from note order by id").await, "blocked\n19");
}

#[tokio::test]
async fn a_lost_client_takes_its_mutation_with_it() {
    let (database, sidecar) = start(NOTES, never_polling()).await;
    let mut blocker = database.connect().await;
    blocker.execute("begin; select from note where id = 1 for update").await;
    let client = Client::subscribe(&sidecar, json!({}), &set_body(1, "lost")).await;

    database.wait_until_blocked(1).await;
    drop(client);
    database.wait_until_blocked(0).await;
    blocker.execute("rollback").await;
    assert_eq!(database.text("select body from note where id = 1 for update").await, "one");
}

#[tokio::test]
async fn the_older_protocol_answers_what_it_cannot_read_and_goes_on() {
    let (_database, sidecar) = start(NOTES, json!({"subscriptions": {"keepAliveInterval": "50ms"}})).await;
    let mut client = Client::open(&sidecar, LEGACY).await;
    client.start("early", BODIES, json!({})).await;
    assert_eq!(client.error().await, "access-denied");
    assert_eq!(client.ask(json!({"type": "connection_init"})).await["type"], "connection_ack");
    for _ in 0..3 {
        assert_eq!(client.socket.receive().await, json!({"type": "ka"}));
    }
    for (text, reply) in [
        ("{not json", "connection_error"),
        ("[]", "connection_error"),
        (r#"{"type":"start"}"#, "connection_error"),
        (r#"{"type":"connection_init"}"#, "connection_error"),
        (r#"{"type":"dance","id":"7"}"#, "error"),
        (r#"{"type":"start","id":"7","payload":{"query":7}}"#, "error"),
        (r#"{"type":"start","id":"7","payload":{"query":{"kind":"Document","definitions":[{}]}}}"#, "error"),
    ] {
        client.socket.send_text(text).await;
        assert_eq!(client.receive().await["type"], reply, "{text}");
    }
    client.start("1", BODIES, json!({})).await;
    assert_eq!(client.data().await, bodies(&["one", "two"]));
    client.start("1", "subscription { note_by_pk(id: 1) { id } }", json!({})).await;
    assert_eq!(client.data().await, json!({"note_by_pk": {"id": 1}}));
    wait_for_subscriptions(&sidecar, 1).await;
    client.socket.send(json!({"type": "connection_terminate"})).await;
    assert_eq!(client.close_code().await, 1000);
}

#[tokio::test]
async fn the_newer_protocol_closes_with_its_codes() {
    let (_database, sidecar) = start(NOTES, never_polling()).await;
    let mut silent = Client::open(&sidecar, CURRENT).await;
    let init = json!({"type": "connection_init"});
    let subscribe = json!({"type": "subscribe", "id": "1", "payload": {"query": BODIES}});
    for (messages, expected) in [
        (vec![subscribe.clone()], 4401),
        (vec![init.clone(), init.clone()], 4429),
        (vec![init.clone(), subscribe.clone(), subscribe], 4409),
        (vec![init.clone(), json!({"type": "start", "id": "1"})], 4400),
        (vec![init.clone(), json!({"type": "subscribe", "id": "1"})], 4400),
        (vec![init, Value::Null], 4400),
    ] {
        let mut client = Client::open(&sidecar, CURRENT).await;
        for message in &messages {
            client.socket.send(message.clone()).await;
        }
        assert_eq!(client.close_code().await, expected, "{messages:?}");
    }
    let pong = Client::open(&sidecar, CURRENT).await.ask(json!({"type": "ping", "payload": {"n": 1}})).await;
    assert_eq!(pong, json!({"type": "pong", "payload": {"n": 1}}));
    assert_eq!(silent.close_code().await, 4408);
}

#[tokio::test]
async fn wrong_credentials_close_the_socket() {
    let database = Database::new(NOTES).await;
    let sidecar = launch(&database, json!({})).arguments(&["--admin-secret", "right"]).start().await;
    for protocol in [CURRENT, LEGACY] {
        Client::connect(&sidecar, protocol, json!({"x-hasura-admin-secret": "right"})).await;
        let mut client = Client::open(&sidecar, protocol).await;
        let payload = json!({"headers": {"x-hasura-admin-secret": "wrong"}});
        client.socket.send(json!({"type": "connection_init", "payload": payload})).await;
        if protocol == LEGACY {
            assert_eq!(client.error().await, "access-denied");
        }
        assert_eq!(client.close_code().await, 4403);
    }
}

#[tokio::test]
async fn a_socket_runs_only_so_many_operations() {
    let (_database, sidecar) = start(NOTES, json!({"limits": {"maxOperationsPerSocket": 1}})).await;
    let mut client = Client::subscribe(&sidecar, json!({}), BODIES).await;
    client.data().await;
    client.start("2", BODIES, json!({})).await;
    assert_eq!(client.error().await, "limit-exceeded");
    client.socket.send(json!({"type": "complete", "id": "1"})).await;
    client.start("2", BODIES, json!({})).await;
    assert_eq!(client.data().await, bodies(&["one", "two"]));
}

#[tokio::test]
async fn digits_survive_both_protocols() {
    let (big, long) = ("9007199254740993", "12345678901234567890.0123456789");
    let table = format!(
        "create table n (big bigint, long numeric, doc jsonb);
         insert into n values ({big}, {long}, '[{long}]'), ({big} - 1, {long}, null)"
    );
    let (_database, sidecar) = start(&table, never_polling()).await;
    let variables: Value = format!(r#"{{"big":{big}}}"#).parse().unwrap();
    for protocol in [CURRENT, LEGACY] {
        for kind in ["subscription", "query"] {
            let filter = format!("{{big: {{_eq: $big}}, long: {{_eq: {long}}}}}");
            let mut client = Client::connect(&sidecar, protocol, json!({})).await;
            let document = format!("{kind} ($big: bigint) {{ n(where: {filter}) {{ big long doc }} }}");
            client.start("1", &document, variables.clone()).await;
            let expected = format!(r#"{{"n":[{{"big":{big},"long":{long},"doc":[{long}]}}]}}"#);
            assert_eq!(client.data().await.to_string(), expected);
        }
    }
}
