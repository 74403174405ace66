//! What roles see and may change.

use graphql_tx_engine::{Code, Needs};
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, assert_mentions, blog_metadata, permission};

const COUNT: &str = "{ author_aggregate { aggregate { count } } }";

async fn blog_with(author: Value, article: Value) -> TestApi {
    let mut blog = TestApi::with(BLOG, blog_metadata(author, article), Value::Null).await;
    blog.act_as("user", "1");
    blog
}

fn reads(rule: Value) -> Value {
    json!({"select_permissions": [permission("user", rule)]})
}

#[tokio::test]
async fn without_metadata_only_trusted_callers_and_database_roles_see_anything() {
    let mut blog =
        TestApi::with(BLOG, Value::Null, json!({"auth": {"databaseRoles": {"clerk": "app_clerk"}}})).await;
    blog.act_as("user", "1");
    assert_eq!(blog.refusal(COUNT).await, Code::ValidationFailed);
    assert!(!blog.sdl().contains("author"));
    blog.session.trusted = true;
    assert_eq!(blog.plan(COUNT, Value::Null).unwrap().needs(), Needs::Connection);
    blog.act_as("clerk", "1");
    assert_eq!(blog.plan(COUNT, Value::Null).unwrap().needs(), Needs::Transaction);
}

#[tokio::test]
async fn statements_ask_for_no_more_columns_than_the_request_does() {
    let mut blog = TestApi::new(BLOG).await;
    let grants =
        "create role narrow; grant select (name), insert (id, name) on author to narrow; set role narrow";
    blog.connection.execute(grants).await;
    blog.data(r#"mutation { insert_author_one(object: {id: 9, name: "Al"}) { name } }"#).await;
    assert_eq!(
        blog.column("{ author(order_by: {name: asc}, limit: 2) { name } }").await,
        json!(["Ada", "Al"])
    );
}

#[tokio::test]
async fn a_restriction_that_is_not_understood_closes_access() {
    for (rule, cause) in [
        (json!({"columns": "*", "filter": {"gone": 1}}), "gone"),
        (json!({"columns": "*", "filter": {"id": {"_near": 1}}}), "_near"),
        (json!({"columns": "*", "filter": {"_exists": {"_table": "gone", "_where": {}}}}), "public.gone"),
        (json!({"columns": "*", "filter": {}, "redact": ["name"]}), "redact"),
        (json!({"columns": "*", "filter": {}, "limit": -1}), "limit"),
        (json!({"columns": "*"}), "filter"),
    ] {
        let mut metadata = blog_metadata(reads(rule), json!({}));
        let open = permission("guest", json!({"columns": "*", "filter": {}}));
        metadata["sources"][0]["tables"][0]["select_permissions"].as_array_mut().unwrap().push(open);
        metadata["inherited_roles"] = json!([{"role_name": "user", "role_set": ["guest"]}]);
        let mut blog =
            TestApi::with(BLOG, metadata, json!({"auth": {"databaseRoles": {"user": "app"}}})).await;
        blog.act_as("user", "1");
        assert_eq!(blog.refusal("{ author { id } }").await, Code::ValidationFailed);
        assert_mentions(&blog.problems(), &[cause]);
    }
}

#[tokio::test]
async fn hidden_columns_and_root_fields_cannot_be_reached() {
    let mut blog = blog_with(
        reads(json!({"columns": ["name"], "filter": {}, "query_root_fields": [], "subscription_root_fields": ["select"]})),
        reads(json!({"columns": ["id"], "filter": {}, "limit": 2, "allow_aggregations": true})),
    )
    .await;
    for query in [
        "{ author { name } }",
        "{ article { title } }",
        "{ article(where: {author: {karma: {_gt: 1}}}) { id } }",
        "{ article(order_by: {title: asc}) { id } }",
        "{ article(distinct_on: title) { id } }",
        "{ article_aggregate { aggregate { max { title } } } }",
        "mutation { delete_article(where: {}) { affected_rows } }",
    ] {
        assert_eq!(blog.refusal(query).await, Code::ValidationFailed, "{query}");
    }
    assert!(!blog.sdl().contains("karma"));
    assert_eq!(
        blog.column("subscription { author(order_by: {name: asc}, limit: 1) { name } }").await,
        json!(["Ada"])
    );
    let limited = blog
        .data("{ article_aggregate(order_by: {id: desc}, limit: 9) { aggregate { count } nodes { id } } }")
        .await;
    assert_eq!(
        limited["article_aggregate"],
        json!({"aggregate": {"count": 3}, "nodes": [{"id": 3}, {"id": 2}]})
    );
}

#[tokio::test]
async fn filters_compare_columns_and_take_lists_from_the_session() {
    for (filter, user_id, names) in [
        (json!({"karma": {"_cgt": "id"}}), "", json!(["Ada"])),
        (json!({"articles": {"id": {"$ceq": ["$", "karma"]}}}), "", json!([])),
        (
            json!({"_exists": {"_table": "article", "_where": {"author_id": {"_ceq": ["$", "karma"]}}}}),
            "",
            json!(["Bo", "Cy"]),
        ),
        (json!({"id": {"_in": "X-Hasura-User-Id"}}), "{1,3}", json!(["Ada", "Cy"])),
        (json!({"name": {"_nin": "X-Hasura-User-Id"}}), r#"["Ada", "Cy"]"#, json!(["Bo"])),
        (json!({"id": {"_in": ["X-Hasura-User-Id", 3]}}), "2", json!(["Bo", "Cy"])),
    ] {
        let mut blog = blog_with(reads(json!({"columns": ["name"], "filter": filter})), json!({})).await;
        blog.act_as("user", user_id);
        assert_eq!(blog.column("{ author(order_by: {name: asc}) { name } }").await, names, "{filter}");
    }
}

#[tokio::test]
async fn every_nested_row_gets_its_presets_and_its_check() {
    let mut blog = blog_with(
        json!({"insert_permissions": [permission("user", json!({"check": {}, "set": {"karma": "x-hasura-user-id"}}))]}),
        json!({"insert_permissions": [permission("user", json!({"check": {"published": false, "author": {"karma": 1}}}))]}),
    )
    .await;
    let insert = |published: bool| {
        format!(
            r#"mutation {{ insert_author(objects: {{name: "Di", articles: {{data: {{title: "t", published: {published}}}}}}}) {{ affected_rows }} }}"#
        )
    };
    assert_eq!(blog.refusal(&insert(true)).await, Code::PermissionError);
    assert_eq!(blog.data(&insert(false)).await["insert_author"]["affected_rows"], 2);
    let preset = r#"mutation { insert_author(objects: {name: "Ed", karma: 9}) { affected_rows } }"#;
    assert_eq!(blog.refusal(preset).await, Code::ValidationFailed);
}

#[tokio::test]
async fn an_upsert_checks_inserted_and_updated_rows_each_by_their_own_rule() {
    let partitioned = "partition by hash (id); create table part partition of item for values with (modulus 1, remainder 0)";
    for storage in ["", partitioned] {
        let table = json!({
            "table": "item",
            "insert_permissions": [permission("user", json!({"check": {"n": {"_lt": 10}}}))],
            "update_permissions": [permission("user", json!({"columns": ["n"], "filter": {}, "check": {"n": {"_gt": 10}}}))],
        });
        let sql = format!("create table item (id int primary key, n int) {storage}");
        let mut served = TestApi::with(&sql, json!({"version": 2, "tables": [table]}), Value::Null).await;
        served.act_as("user", "1");
        let upsert = "mutation ($n: Int) {
            insert_item(objects: {id: 1, n: $n}, on_conflict: {constraint: item_pkey, update_columns: n}) { affected_rows } }";
        for (refused, allowed) in [(json!(20), 5), (Value::Null, 20), (json!(5), 30)] {
            assert_eq!(served.refusal_with(upsert, json!({"n": refused})).await, Code::PermissionError);
            served.data_with(upsert, json!({"n": allowed})).await;
        }
    }
}

#[tokio::test]
async fn backend_only_rules_need_a_trusted_caller_that_asks_for_them() {
    let delete =
        json!({"delete_permissions": [permission("user", json!({"filter": {}, "backend_only": true}))]});
    let mut blog = blog_with(json!({}), delete).await;
    for (trusted, asks) in [(true, true), (true, false), (false, true)] {
        (blog.session.trusted, blog.session.backend_only) = (trusted, asks);
        let plan = blog.plan("mutation { delete_article(where: {}) { affected_rows } }", Value::Null);
        assert_eq!(plan.is_ok(), trusted && asks);
    }
}

#[tokio::test]
async fn an_inherited_role_sees_a_cell_only_where_one_parent_does() {
    let deletes = |role, id: i32| permission(role, json!({"filter": {"id": id}}));
    let author = json!({
        "select_permissions": [
            permission("own", json!({"columns": ["name", "karma"], "filter": {"id": "X-Hasura-User-Id"}})),
            permission("guest", json!({"columns": ["name"], "filter": {}, "allow_aggregations": true})),
        ],
        "delete_permissions": [deletes("own", 1), deletes("guest", 2)],
    });
    let mut metadata =
        blog_metadata(author, json!({"delete_permissions": [deletes("own", 1), deletes("guest", 1)]}));
    let inherits = |role: &str, parents: &[&str]| json!({"role_name": role, "role_set": parents});
    metadata["inherited_roles"] = json!([
        inherits("user", &["both", "guest"]),
        inherits("both", &["own", "guest"]),
        inherits("loop", &["loop", "own"])
    ]);
    let mut blog = TestApi::with(BLOG, metadata, Value::Null).await;
    for role in ["user", "both"] {
        blog.act_as(role, "2");
        assert_eq!(blog.column("{ author(order_by: {name: asc}) { karma } }").await, json!([null, 1, null]));
        assert_eq!(blog.column("{ author(where: {karma: {_gt: 0}}) { name } }").await, json!(["Bo"]));
        assert_eq!(
            blog.column("{ author(distinct_on: karma, order_by: {karma: desc}) { karma } }").await,
            json!([null, 1])
        );
        let sum = blog.data("{ author_aggregate { aggregate { sum { karma } } } }").await;
        assert_eq!(sum["author_aggregate"]["aggregate"]["sum"]["karma"], 1);
    }
    assert_mentions(&blog.sdl(), &["delete_article(", "karma: Int\n"]);
    assert!(!blog.sdl().contains("delete_author("));
    assert_mentions(&blog.problems(), &["parents' permissions differ", "cycle"]);
}

#[tokio::test]
async fn lock_needs_update_permission_and_takes_only_rows_that_it_covers() {
    let all = json!({"columns": "*", "filter": {}});
    let mut author = reads(all.clone());
    author["update_permissions"] =
        json!([permission("user", json!({"columns": ["name"], "filter": {"id": {"_lt": 3}}}))]);
    let mut blog = blog_with(author, reads(all)).await;
    assert_eq!(blog.refusal("{ article @lock { id } }").await, Code::PermissionError);
    assert_eq!(blog.refusal("{ article { author @lock { id } } }").await, Code::ValidationFailed);
    assert_eq!(blog.plan("{ author @lock { id } }", Value::Null).unwrap().needs(), Needs::Transaction);

    let mut other = blog.database.connect().await;
    other.execute("begin; select from author where id = 1 for share").await;
    assert_eq!(blog.column("{ author @lock(wait: SKIP_LOCKED) { id } }").await, json!([2]));
    assert_eq!(blog.column("{ author(order_by: {id: asc}) @lock(mode: SHARE) { id } }").await, json!([1, 2]));
    let refused =
        blog.run("{ author_by_pk(id: 1) @lock(wait: NOWAIT) { id } }", Value::Null).await.unwrap_err();
    assert_mentions(&refused.message, &["could not obtain lock"]);
}
