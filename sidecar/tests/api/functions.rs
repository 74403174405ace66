//! SQL functions as root fields and as computed fields.

use graphql_tx_engine::Code;
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, blog_metadata, permission};

const FUNCTIONS: &str = "
    create function search(words text, least_id int default 0, most_id int default 99) returns setof article
        stable language sql as $$ select * from article where title like words and id between least_id and most_id $$;
    create function me(session json) returns author
        stable language sql as $$ select * from author where id = (session ->> 'x-hasura-user-id')::int $$;
    create function praise(int) returns setof author
        language sql as $$ update author set karma = karma + 1 where id = $1 returning * $$;
    create function score(a author, times int default 1) returns int stable language sql as $$ select a.karma * times $$;
    create function shout(author) returns text stable language sql as $$ select upper($1.name) $$;
    create function drafts(a author) returns setof article
        stable language sql as $$ select * from article where author_id = a.id and not published $$;";

async fn served(settings: Value) -> TestApi {
    let computed =
        ["score", "shout", "drafts"].map(|name| json!({"name": name, "definition": {"function": name}}));
    let authors = |role| {
        permission(role, json!({"columns": ["name", "karma"], "computed_fields": ["shout"], "filter": {}}))
    };
    let mut metadata = blog_metadata(
        json!({"computed_fields": computed, "select_permissions": [authors("user"), authors("editor")]}),
        json!({"select_permissions": [permission("user", json!({"columns": ["id"], "filter": {"published": true}}))]}),
    );
    metadata["sources"][0]["functions"] = json!([
        {"function": "search"},
        {"function": "me", "configuration": {"session_argument": "session"}, "permissions": [{"role": "user"}]},
        {"function": "praise", "permissions": [{"role": "editor"}]},
    ]);
    let served = TestApi::with(&format!("{BLOG}{FUNCTIONS}"), metadata, settings).await;
    assert_eq!(served.problems(), "");
    served
}

#[tokio::test]
async fn arguments_with_defaults_can_be_left_out() {
    let mut blog = served(Value::Null).await;
    assert_eq!(blog.column(r#"{ search(args: {words: "t%", most_id: 2}) { id } }"#).await, json!([2]));
    assert_eq!(blog.refusal("{ search(args: {most_id: 2}) { id } }").await, Code::NotSupported);
    assert!(blog.sdl().contains("score(args: score_author_args): Int"));
}

#[tokio::test]
async fn computed_fields_are_selected_filtered_ordered_and_aggregated() {
    let mut blog = served(Value::Null).await;
    let query = r#"{ author_aggregate(where: {shout: {_neq: "BO"}}, order_by: {drafts_aggregate: {count: desc}}) {
        aggregate { sum { score(args: {times: 10}) } } nodes { score drafts { id } } } }"#;
    let nodes = json!([{"score": 3, "drafts": [{"id": 2}]}, {"score": 2, "drafts": []}]);
    assert_eq!(
        blog.data(query).await["author_aggregate"],
        json!({"aggregate": {"sum": {"score": 50}}, "nodes": nodes})
    );
    let insert = r#"mutation { insert_author_one(object: {name: "Di"}) { shout } }"#;
    assert_eq!(blog.data(insert).await["insert_author_one"]["shout"], "DI");
}

#[tokio::test]
async fn a_function_s_rows_follow_the_role_s_permissions() {
    let mut blog = served(Value::Null).await;
    blog.act_as("user", "1");
    assert_eq!(blog.column(r#"{ search(args: {words: "t%"}) { id } }"#).await, json!([3]));
    assert_eq!(
        blog.data("{ me { shout drafts { id } } }").await["me"],
        json!({"shout": "ADA", "drafts": []})
    );
    assert_eq!(blog.refusal("{ me { score } }").await, Code::ValidationFailed);
    blog.act_as("user", "9");
    assert_eq!(blog.data("{ me { name } }").await, json!({"me": null}));
}

#[tokio::test]
async fn a_mutation_always_needs_a_permission_and_a_query_may() {
    let mut blog = served(json!({"inferFunctionPermissions": false})).await;
    let praise = "mutation { praise(args: {arg_1: 2}) { karma } }";
    blog.act_as("user", "1");
    for query in [praise, r#"{ search(args: {words: "%"}) { id } }"#] {
        assert_eq!(blog.refusal(query).await, Code::ValidationFailed);
    }
    assert_eq!(blog.data("{ me { name } }").await["me"]["name"], "Ada");
    blog.act_as("editor", "1");
    assert_eq!(blog.column(praise).await, json!([2]));
}

#[tokio::test]
async fn a_mutation_function_runs_in_full_and_its_result_shows_its_writes() {
    let sql = format!(
        "{BLOG} create function publish() returns setof author language sql as
            $$ insert into article (author_id, title) values (3, 'new'); select * from author $$"
    );
    let writers = permission("user", json!({"columns": "*", "filter": {"articles": {"title": "new"}}}));
    let mut metadata = blog_metadata(json!({"select_permissions": [writers]}), json!({}));
    metadata["sources"][0]["functions"] = json!([{"function": "publish", "permissions": [{"role": "user"}]}]);
    let mut blog = TestApi::with(&sql, metadata, Value::Null).await;
    blog.act_as("user", "1");
    assert_eq!(blog.column("mutation { publish { id } }").await, json!([3]));
    blog.act_as("admin", "1");
    let titles =
        blog.column("mutation { publish(order_by: {id: desc}, limit: 1) { articles { title } } }").await;
    assert_eq!(titles, json!([[{"title": "new"}, {"title": "new"}]]));
    for nothing in ["limit: 0", "where: {_or: []}", "where: {id: {_in: []}}"] {
        assert_eq!(blog.column(&format!("mutation {{ publish({nothing}) {{ id }} }}")).await, json!([]));
    }
    assert_eq!(blog.database.text("select count(*) from article where title = 'new'").await, "5");
}

#[tokio::test]
async fn a_computed_row_that_is_null_is_no_row() {
    let sql = format!(
        "{BLOG} create function next(a author) returns author stable language sql as 'select * from author where id = a.id + 1'"
    );
    let computed = json!({"computed_fields": [{"name": "next", "definition": {"function": "next"}}]});
    let mut blog = TestApi::with(&sql, blog_metadata(computed, json!({})), Value::Null).await;
    assert_eq!(blog.column("{ author { next { id } } }").await, json!([[{"id": 2}], [{"id": 3}], []]));
    assert_eq!(blog.column("{ author(where: {_not: {next: {}}}) { id } }").await, json!([3]));
}
