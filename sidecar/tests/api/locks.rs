//! A locked table or view holds up neither a load nor the requests that do not need it.

use graphql_tx_engine::Code;
use serde_json::{Value, json};

use crate::fixture::{TestApi, assert_mentions};

const SHOP: &str = "
    create table hue (name text primary key);
    create table pot (id int primary key, hue text references hue);
    create table item (id int primary key);
    create view items as select * from item;
    create view total as select count(*) from item;
    insert into hue values ('red');
    insert into pot values (1, 'red')";
const RED_POTS: &str = "{ pot(where: {hue: {_eq: red}}) { id } }";

async fn shop() -> TestApi {
    let tables =
        json!([{"table": "hue", "is_enum": true}, {"table": "pot"}, {"table": "items"}, {"table": "total"}]);
    TestApi::with(SHOP, json!({"tables": tables}), Value::Null).await
}

#[tokio::test]
async fn a_reload_keeps_what_was_known_of_locked_relations() {
    let mut shop = shop().await;
    let (sdl, mut migration) = (shop.sdl(), shop.database.connect().await);
    migration.execute("begin; lock table hue, item, total").await;
    shop.database.execute("select txid_current()").await;
    assert!(!shop.is_stale().await);
    shop.reload().await;
    assert_eq!(shop.sdl(), sdl);
    assert_eq!(shop.column(RED_POTS).await, json!([1]));
    assert_mentions(&shop.problems(), &["enum public.hue is locked", "view public.items is locked"]);
    assert!(shop.api.problems().iter().all(|problem| !problem.inconsistent));
    assert!(!shop.is_stale().await);

    migration.execute("rollback").await;
    assert!(shop.is_stale().await);
    shop.reload().await;
    assert_eq!((shop.problems(), shop.is_stale().await), (String::new(), false));
}

#[tokio::test]
async fn a_first_load_serves_the_rest_and_asks_for_a_retry_of_what_is_locked() {
    let mut shop = shop().await;
    let mut migration = shop.database.connect().await;
    migration.execute("begin; lock table hue, item").await;
    shop.connection.sent.clear();
    shop.restart().await;
    let waited = |sql: &str| sql.contains("\"hue\"") || sql.contains("pg_relation_is_updatable(");
    assert!(!shop.connection.sent.iter().any(|statement| waited(&statement.sql)));
    assert_eq!(shop.column("{ pot { hue } }").await, json!(["red"]));
    for waiting in [RED_POTS, "mutation { insert_items(objects: {id: 1}) { affected_rows } }"] {
        assert_eq!(shop.refusal(waiting).await, Code::LockTimeout);
    }
    migration.execute("commit").await;
    assert!(shop.is_stale().await);
    shop.reload().await;
    assert_eq!(shop.column(RED_POTS).await, json!([1]));
    assert!(!shop.sdl().contains("insert_total"));
}

#[tokio::test]
async fn a_wait_that_pg_locks_did_not_foretell_fails_no_load() {
    let mut shop = shop().await;
    shop.database
        .execute(
            "do $$ begin create role policed; exception when duplicate_object then null; end $$;
             grant select on all tables in schema public to policed;
             alter table hue enable row level security;
             create policy listed on hue using (not exists (select from item))",
        )
        .await;
    shop.connection.execute("set role policed").await;
    let mut migration = shop.database.connect().await;
    migration.execute("begin; lock table item").await;
    shop.restart().await;
    assert_mentions(&shop.problems(), &["enum public.hue is locked"]);
    assert!(!shop.is_stale().await);
}
