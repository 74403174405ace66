//! The SQL of typical operations, for review whenever it changes.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::fixture::{BLOG, Served, blog_metadata, permission};

async fn statements(served: &mut Served, queries: &[&str]) -> String {
    let mut text = String::new();
    for query in queries {
        served.data(query).await;
        _ = writeln!(text, "# {query}");
        for statement in &served.connection.sent {
            _ = writeln!(text, "{}\n-- {}", statement.sql, json!(statement.params));
        }
        text.push('\n');
    }
    text
}

#[tokio::test]
async fn reads() {
    let queries = [
        "{ author_by_pk(id: 1) { id name } }",
        "{ author(where: {id: {_in: [1, 2]}}, order_by: {name: desc}, limit: 5) { articles { title } } }",
        "{ article_aggregate(distinct_on: author_id) { aggregate { count avg { id } } } }",
        "{ article(order_by: {author: {name: asc}}) @lock(wait: SKIP_LOCKED) { id } }",
    ];
    insta::assert_snapshot!(statements(&mut Served::new(BLOG).await, &queries).await);
}

#[tokio::test]
async fn writes() {
    let queries = [
        r#"mutation { insert_author(objects: [{name: "Di"}, {name: "Ed", karma: 1}]) { returning { id } } }"#,
        r#"mutation { insert_author_one(object: {name: "Fay", articles: {data: {title: "t"}}}) { articles { id } } }"#,
        "mutation { update_author_by_pk(pk_columns: {id: 1}, _inc: {karma: 1}) { karma } }",
        "mutation { delete_article(where: {published: {_eq: false}}) { affected_rows } }",
    ];
    insta::assert_snapshot!(statements(&mut Served::new(BLOG).await, &queries).await);
}

#[tokio::test]
async fn permissions() {
    let own = json!({"author_id": "X-Hasura-User-Id"});
    let article = json!({
        "select_permissions": [permission("user", json!({"columns": "*", "filter": {"author": {"karma": {"_gt": 0}}}, "limit": 10}))],
        "insert_permissions": [permission("user", json!({"check": {"published": false}, "set": own}))],
        "update_permissions": [permission("user", json!({"columns": ["title"], "filter": own}))],
    });
    let mut blog = Served::with(BLOG, blog_metadata(json!({}), article), Value::Null).await;
    blog.act_as("user", "1");
    let queries = [
        "{ article { id } }",
        r#"mutation { insert_article_one(object: {id: 1, title: "t"}, on_conflict: {constraint: article_pkey, update_columns: title}) { id } }"#,
    ];
    insta::assert_snapshot!(statements(&mut blog, &queries).await);
}
