//! Settings that cannot work are reported, and the rest is served.

use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, assert_mentions};

fn inconsistent(api: &TestApi) -> Vec<&str> {
    api.api
        .problems()
        .iter()
        .filter(|problem| problem.inconsistent)
        .map(|problem| &*problem.message)
        .collect()
}

#[tokio::test]
async fn a_missing_schema_is_reported_until_it_is_created() {
    let mut blog = TestApi::with(BLOG, Value::Null, json!({"schemas": ["public", "shop"]})).await;
    assert_eq!(inconsistent(&blog), [r#"schema "shop" is left out: the database has no such schema"#]);
    assert_eq!(blog.column("{ author { id } }").await, json!([1, 2, 3]));
    blog.database.execute("create schema shop").await;
    assert!(blog.is_stale().await);
    blog.reload().await;
    assert_eq!(blog.problems(), "");
}

#[tokio::test]
async fn a_user_without_grants_is_reported_until_it_has_some() {
    let mut blog =
        TestApi::new(&format!("{BLOG} create role newcomer noinherit; create role librarian")).await;
    blog.connection.execute("set session authorization newcomer").await;
    blog.reload().await;
    assert_mentions(&inconsistent(&blog).concat(), &["no grants on public.article, public.author"]);
    for (change, is_inconsistent) in [
        ("grant select (id) on author to librarian", true),
        ("grant librarian to newcomer", false),
        ("revoke usage on schema public from public", true),
    ] {
        blog.database.execute(change).await;
        assert!(blog.is_stale().await, "{change}");
        blog.reload().await;
        assert_eq!(!inconsistent(&blog).is_empty(), is_inconsistent, "{change}");
    }
}

#[tokio::test]
async fn an_origin_that_no_browser_sends_is_reported() {
    let good = [
        "*",
        "null",
        "https://App.test/",
        "http://localhost:3000",
        "https://*.app.test",
        "http://[::1]:8080",
        "http://[::1]",
        "tauri://localhost",
    ];
    let bad = [
        "app.test",
        "*.app.test",
        "https://app.test/login",
        "https://app.test:443",
        "http://localhost:*",
        "https://app-*.test",
        "https://*",
        " https://app.test",
        "https://a.test,https://b.test",
        "https://bücher.test",
        "wss://app.test",
        "",
    ];
    let blog = TestApi::with(
        BLOG,
        Value::Null,
        json!({"cors": {"allowedOrigins": ([&good[..], &bad[..]].concat())}}),
    )
    .await;
    let reported: Vec<_> =
        inconsistent(&blog).iter().map(|message| message.split('"').nth(1).unwrap()).collect();
    assert_eq!(reported, bad);
}
