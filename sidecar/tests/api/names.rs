//! The schema that is read from a database with no metadata.

use graphql_tx_engine::Code;
use serde_json::{Value, json};

use crate::fixture::{TestApi, assert_mentions};

#[tokio::test]
async fn odd_names_are_changed_and_reported() {
    let mut served = TestApi::new(
        r#"create table "my item" ("unit price" int, unit_price int, "größe" int, "2nd" int, "__x" int, "a""b" int,
                                   "null" int, _and int, t0 int, sku text constraint "uq-sku" unique);
           create table bare ()"#,
    )
    .await;
    let query = r#"mutation { insert_my_item_one(on_conflict: {constraint: uq_sku},
        object: {unit_price_2: 1, unit_price: 2, gr__e: 3, _2nd: 4, _x: 5, a_b: 6, _null: 7, _and_2: 8, t0: 9}) { a_b } }"#;
    assert_eq!(served.data(query).await, json!({"insert_my_item_one": {"a_b": 6}}));
    assert_eq!(served.database.text(r#"table "my item""#).await, "1|2|3|4|5|6|7|8|9|");
    assert_mentions(
        &served.problems(),
        &["my item", "unit price", "größe", "2nd", "__x", r#"a\"b"#, "uq-sku"],
    );
    assert_mentions(&served.sdl(), &["type my_item {", "type bare {"]);
}

#[tokio::test]
async fn long_names_stay_whole() {
    let (table, alias) = ("t".repeat(63), "a".repeat(69));
    let mut served =
        TestApi::new(&format!("create table {table} (x int, y int); insert into {table} values (1, 2)"))
            .await;
    assert_eq!(
        served.data(&format!("{{ {table}_aggregate {{ nodes {{ {alias}1: x {alias}2: y }} }} }}")).await,
        json!({format!("{table}_aggregate"): {"nodes": [{format!("{alias}1"): 1, format!("{alias}2"): 2}]}})
    );
}

#[tokio::test]
async fn colliding_names_have_one_outcome_whatever_the_order_of_creation() {
    let tables = ["sale", "sale_sum", "sale_aggregate", "shop.cart", "shop_cart", "public.uuid", "order_by"];
    let mut outcomes = Vec::new();
    for tables in [tables.to_vec(), tables.into_iter().rev().collect()] {
        let create = |table: &&str| {
            format!("create table {table} (n int, id pg_catalog.uuid, name text default '{table}');")
        };
        let sql = format!("create schema shop; {}", tables.iter().map(create).collect::<String>());
        let mut served = TestApi::with(&sql, Value::Null, json!({"schemas": ["public", "shop"]})).await;
        for table in ["sale", "sale_sum", "sale_aggregate", "shop_cart", "uuid", "order_by"] {
            served.data(&format!("mutation {{ insert_{table}(objects: {{}}) {{ affected_rows }} }}")).await;
            let names = served.column(&format!("{{ {table}(order_by: {{n: asc}}) {{ name }} }}")).await;
            assert_eq!(names[0].as_str().unwrap().trim_start_matches("public."), table);
        }
        outcomes.push((served.sdl(), served.problems()));
    }
    assert_eq!(outcomes[0], outcomes[1]);
    assert_mentions(
        &outcomes[0].1,
        &[
            "table shop.cart is left out: the name shop_cart belongs to table public.shop_cart",
            "sale_aggregate of table public.sale is left out: the name sale_aggregate belongs to table public.sale_aggregate",
            "table public.uuid gets the type name uuid_2: the name uuid belongs to the Postgres type uuid",
        ],
    );
}

#[tokio::test]
async fn a_new_foreign_key_never_takes_an_existing_field() {
    let mut served = TestApi::new(
        "create table usr (id int primary key); create table msg (id int, from_id int, to_id int references usr);
         insert into usr values (1), (2); insert into msg values (7, 1, 2)",
    )
    .await;
    let received = "{ usr_by_pk(id: 2) { msgs { to { id } } } }";
    let expected = json!({"usr_by_pk": {"msgs": [{"to": {"id": 2}}]}});
    assert_eq!(served.data(received).await, expected);
    served.database.execute("alter table msg add foreign key (from_id) references usr").await;
    served.reload().await;
    assert_eq!(served.data(received).await, expected);
    let sent = served.data("{ usr_by_pk(id: 1) { msgsByFromId { from { id } } } }").await;
    assert_eq!(sent, json!({"usr_by_pk": {"msgsByFromId": [{"from": {"id": 1}}]}}));
}

#[tokio::test]
async fn the_sidecar_s_own_schema_is_never_served() {
    let sql = "create schema graphql_tx; create table graphql_tx.secret (id int)";
    let tracked = json!({"version": 2, "tables": [{"table": {"schema": "graphql_tx", "name": "secret"}}]});
    for metadata in [Value::Null, tracked] {
        let mut served = TestApi::with(sql, metadata, json!({"schemas": ["graphql_tx"]})).await;
        assert_eq!(served.refusal("{ graphql_tx_secret { id } }").await, Code::ValidationFailed);
        assert_mentions(&served.sdl(), &["no_queries_available"]);
    }
}

#[tokio::test]
async fn migrations_make_the_schema_stale_and_ordinary_work_does_not() {
    let mut served =
        TestApi::new("create table item (id int primary key); create type mood as enum ('ok')").await;
    let mut other = served.database.connect().await;
    for harmless in [
        "insert into item values (1); analyze item",
        "create temp table scratch (id serial primary key)",
        "truncate item",
        "create schema elsewhere; create table elsewhere.item (id int)",
        "begin; alter table item add column uncommitted int",
        "rollback",
    ] {
        other.execute(harmless).await;
        assert!(!served.is_stale().await, "{harmless}");
    }
    for migration in [
        "alter table item add column note text, add column mood mood",
        "alter table item alter id type bigint",
        "alter table item alter note set default 'a'",
        "alter table item alter note set default 'b'",
        "alter table item add unique (note)",
        "alter table item enable row level security",
        "comment on column item.note is 'why'",
        "alter type mood rename to feeling",
        "create view shown as select 1 as n",
        "alter view shown rename to seen",
        "drop view seen",
    ] {
        other.execute(migration).await;
        assert!(served.is_stale().await && served.is_stale().await, "{migration}");
        served.reload().await;
        assert!(!served.is_stale().await);
    }
    let large = "mutation { insert_item_one(object: {id: 9007199254740993}) { note } }";
    assert_eq!(served.data(large).await, json!({"insert_item_one": {"note": "b"}}));
}

#[tokio::test]
async fn a_unique_index_gives_a_field_for_one_row_beside_the_list() {
    let mut people = TestApi::new(
        "create table person (id int primary key);
         create table passport (id int, person_id int references person); create unique index on passport (person_id) include (id);
         create table visa (id int, person_id int references person); create unique index on visa (person_id) where id > 0;
         create unique index on visa (person_id, abs(id));
         insert into person values (1); insert into passport values (5, 1)",
    )
    .await;
    let data = people.data("{ person { passport { id } passports { id } } }").await;
    assert_eq!(data["person"], json!([{"passport": {"id": 5}, "passports": [{"id": 5}]}]));
    assert_mentions(&people.sdl(), &["Use passport."]);
    assert!(people.plan("{ person { visa { id } } }", Value::Null).is_err());
}

#[tokio::test]
async fn keys_on_partitions_give_a_relationship_if_they_agree() {
    let mut shop = TestApi::new(
        "create table buyer (id int primary key); create table seller (id int primary key);
         create table sale (year int, buyer_id int, party_id int) partition by list (year);
         create schema parts;
         create table parts.old (party_id int references buyer, buyer_id int references buyer, year int);
         alter table sale attach partition parts.old for values in (1);
         create table parts.new partition of sale (buyer_id references buyer, party_id references seller) default;
         insert into buyer values (7); insert into sale values (1, 7), (2, 7)",
    )
    .await;
    let data = shop.data("{ buyer { sales(order_by: {year: asc}) { year buyer { id } } } }").await;
    assert_eq!(
        data["buyer"][0]["sales"],
        json!([{"year": 1, "buyer": {"id": 7}}, {"year": 2, "buyer": {"id": 7}}])
    );
    assert!(!shop.sdl().contains("party:") && !shop.sdl().contains("salesBy"));
}
