//! When a live query sends a result, and when it does not.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_commit_wakes_subscribers_and_nothing_else_shows() {
    let (_database, sidecar) = start(NOTES, never_polling()).await;
    let mut client = Client::subscribe(&sidecar, json!({}), BODIES).await;
    assert_eq!(client.data().await, bodies(&["one", "two"]));

    let mut open = sidecar.begin(json!({})).await;
    open.data(&set_body(1, "uncommitted")).await;
    succeed(&sidecar, &set_body(2, "two")).await;
    succeed(&sidecar, &set_body(2, "second")).await;
    assert_eq!(client.data().await, bodies(&["one", "second"]));

    open.abort().await;
    let mut open = sidecar.begin(json!({})).await;
    open.data(&set_body(2, "committed")).await;
    open.commit().await;
    assert_eq!(client.data().await, bodies(&["one", "committed"]));
}

#[tokio::test]
async fn a_prepared_transaction_shows_once_it_is_committed() {
    let mut settings = never_polling();
    settings["twoPhaseCommit"] = json!({"enabled": true});
    let (_database, sidecar) = start(NOTES, settings).await;
    let prepare =
        "mutation { prepare_transaction { transactionId mutation { delete_note_by_pk(id: 1) { id } } } }";
    let id = succeed(&sidecar, prepare).await["prepare_transaction"]["transactionId"].take();
    let mut client = Client::subscribe(&sidecar, json!({}), BODIES).await;
    assert_eq!(client.data().await, bodies(&["one", "two"]));
    succeed(&sidecar, &format!("mutation {{ commit_transaction(transactionId: {id}) }}")).await;
    assert_eq!(client.data().await, bodies(&["two"]));
}

#[tokio::test]
async fn other_writers_are_found_by_polling() {
    let (database, sidecar) = start(NOTES, polling()).await;
    let mut client = Client::subscribe(&sidecar, json!({}), BODIES).await;
    client.data().await;
    database.execute("delete from note where id = 2").await;
    assert_eq!(client.data().await, bodies(&["one"]));
    assert_eq!(database.text("select count(*) from pg_trigger").await, "0");
}

#[tokio::test]
async fn a_newcomer_gets_the_present_result_and_not_the_last_one_sent() {
    let (database, sidecar) = start(NOTES, never_polling()).await;
    let mut first = Client::subscribe(&sidecar, json!({}), BODIES).await;
    first.data().await;
    database.execute("delete from note where id = 2").await;
    assert_eq!(Client::subscribe(&sidecar, json!({}), BODIES).await.data().await, bodies(&["one"]));
    assert_eq!(first.data().await, bodies(&["one"]));
}

#[tokio::test]
async fn a_commit_reaches_through_relationships_views_and_triggers() {
    let more = "create table tag (note_id int references note, name text);
        create view tag_count as select count(*) as tags from tag;
        create table log (entry text);
        create function log() returns trigger language plpgsql
            as 'begin insert into log values (new.name); return new; end';
        create trigger log after insert on tag for each row execute function log()";
    let (_database, sidecar) = start(&format!("{NOTES} {more}"), never_polling()).await;
    let mut clients = Vec::new();
    for (selection, expected) in [
        ("note_by_pk(id: 1) { tags { name } }", json!({"note_by_pk": {"tags": [{"name": "red"}]}})),
        ("tag_count { tags }", json!({"tag_count": [{"tags": 1}]})),
        ("log_aggregate { aggregate { count } }", json!({"log_aggregate": {"aggregate": {"count": 1}}})),
    ] {
        let mut client =
            Client::subscribe(&sidecar, json!({}), &format!("subscription {{ {selection} }}")).await;
        client.data().await;
        clients.push((client, expected));
    }
    succeed(&sidecar, r#"mutation { insert_tag_one(object: {note_id: 1, name: "red"}) { name } }"#).await;
    for (mut client, expected) in clients {
        assert_eq!(client.data().await, expected);
    }
}

#[tokio::test]
async fn a_slow_reader_skips_to_the_latest_result_and_holds_up_nobody() {
    const VERSIONS: u32 = 60;
    let view = "create view padded as select body, repeat('x', 1000000) as padding from note where id = 1";
    let (_database, sidecar) = start(&format!("{NOTES} {view}"), never_polling()).await;
    let document = "subscription { padded { body padding } }";
    let mut slow = Client::subscribe(&sidecar, json!({}), document).await;
    let mut quick = Client::subscribe(&sidecar, json!({}), document).await;
    quick.data().await;
    for version in 1..=VERSIONS {
        succeed(&sidecar, &set_body(1, &version.to_string())).await;
        assert_eq!(quick.data().await["padded"][0]["body"], version.to_string());
    }
    let (last, mut received) = (VERSIONS.to_string(), 1);
    while slow.data().await["padded"][0]["body"] != last {
        received += 1;
    }
    assert!(received < VERSIONS / 2, "{received} results were kept for the slow reader");
}

#[tokio::test]
async fn a_locked_table_holds_up_only_its_own_subscribers() {
    let settings = json!({"transactions": {"lockTimeout": "5m", "statementTimeout": "5m"}});
    let (database, sidecar) = start(&format!("{NOTES} create table draft (id int)"), settings).await;
    let mut migration = database.connect().await;
    migration.execute("begin; lock table draft").await;
    let mut waiting = Vec::new();
    for alias in ["a", "b", "c", "d"] {
        waiting.push(
            Client::subscribe(&sidecar, json!({}), &format!("subscription {{ draft {{ {alias}: id }} }}"))
                .await,
        );
    }
    wait_for_subscriptions(&sidecar, 4).await;
    let mut other = Client::subscribe(&sidecar, json!({}), BODIES).await;
    assert_eq!(other.data().await, bodies(&["one", "two"]));

    migration.execute("commit").await;
    for client in &mut waiting {
        assert_eq!(client.data().await, json!({"draft": []}));
    }
}
