//! What a subscription outlives, and what ends it.

use std::time::Duration;

use graphql_tx_testkit::jwt::{self, SHARED_KEY};
use graphql_tx_testkit::{Database, eventually};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn updates_resume_after_a_restart_and_polling_stops_with_the_last_subscriber() {
    let database = counting_database(NOTES).await;
    let sidecar = launch(&database, polling()).start().await;
    let mut client = Client::subscribe(&sidecar, json!({}), BODIES).await;
    client.data().await;

    database.server.crash();
    assert_eq!(Client::subscribe(&sidecar, json!({}), BODIES).await.error().await, "database-unavailable");
    database.server.resume();
    database.execute("delete from note where id = 1").await;
    assert_eq!(client.data().await, bodies(&["two"]));

    drop(client);
    wait_for_subscriptions(&sidecar, 0).await;
    eventually("twenty poll intervals pass without a poll", async || {
        let before = refreshes(&database).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        before > 0 && refreshes(&database).await == before
    })
    .await;
}

#[tokio::test]
async fn it_follows_new_permissions_and_ends_when_they_forbid_it() {
    let database = Database::new(NOTES).await;
    let launch = launch(&database, never_polling()).metadata(user_reads(json!({}), json!("*")));
    let sidecar = launch.start().await;
    let mut client = Client::subscribe(&sidecar, user("ada"), BODIES).await;
    assert_eq!(client.data().await, bodies(&["one", "two"]));
    launch.write("metadata", own_notes());
    assert_eq!(client.data().await, bodies(&["one"]));
    launch.write("metadata", user_reads(json!({}), json!(["id"])));
    assert_eq!(client.error().await, "validation-failed");
    wait_for_subscriptions(&sidecar, 0).await;
}

#[tokio::test]
async fn it_outlives_a_migration_that_leaves_it_valid() {
    let (database, sidecar) = start(NOTES, polling()).await;
    let document = r#"subscription { note(where: {id: {_eq: "1"}}) { id body } }"#;
    let mut client = Client::subscribe(&sidecar, json!({}), document).await;
    assert_eq!(client.data().await["note"][0]["id"], 1);
    database.execute("alter table note alter id type text").await;
    assert_eq!(client.data().await["note"][0]["id"], "1");
    database.execute("alter table note drop body").await;
    assert_eq!(client.error().await, "validation-failed");
}

#[tokio::test]
async fn it_ends_when_its_token_expires() {
    let database = Database::new(NOTES).await;
    let launch = launch(&database, never_polling()).metadata(own_notes());
    let sidecar = launch.arguments(&["--jwt-secret", &jwt::secret(SHARED_KEY)]).start().await;
    let headers = json!({"Authorization": jwt::bearer(SHARED_KEY, "ada", 6)});
    let mut current = Client::subscribe(&sidecar, headers.clone(), BODIES).await;
    let mut legacy = Client::connect(&sidecar, LEGACY, headers).await;
    legacy.start("1", BODIES, json!({})).await;
    assert_eq!([current.data().await, legacy.data().await], [bodies(&["one"]), bodies(&["one"])]);
    assert_eq!(legacy.error().await, "invalid-jwt");
    assert_eq!([current.close_code().await, legacy.close_code().await], [4403, 4403]);
    wait_for_subscriptions(&sidecar, 0).await;
}

#[tokio::test]
async fn a_shutdown_waits_for_a_mutation_and_for_no_subscription() {
    let settings = json!({"transactions": {"drainTimeout": "10m", "lockTimeout": "1m"}});
    let (database, mut sidecar) = start(NOTES, settings).await;
    let mut uninitialised = Client::open(&sidecar, LEGACY).await;
    let mut subscriber = Client::subscribe(&sidecar, json!({}), BODIES).await;
    subscriber.data().await;
    let mut blocker = database.connect().await;
    blocker.execute("begin; select from note for update").await;
    let mut writer = Client::subscribe(&sidecar, json!({}), &set_body(1, "last")).await;

    database.wait_until_blocked(1).await;

    sidecar.signal("TERM");
    assert_eq!(uninitialised.error().await, "shutting-down");
    assert_eq!(subscriber.close_code().await, 1001);
    blocker.execute("rollback").await;
    assert_eq!(writer.data().await, json!({"update_note_by_pk": {"id": 1}}));
    assert_eq!(writer.close_code().await, 1001);
    assert!(sidecar.exit_status().await.success());
}
