//! Seeded property tests: text stays data, and a role's filter holds on every path.

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, blog_metadata, permission};

fn samples<T>(strategy: impl Strategy<Value = T>, count: usize) -> Vec<T> {
    let mut runner = TestRunner::deterministic();
    (0..count).map(|_| strategy.new_tree(&mut runner).expect("a sample").current()).collect()
}

/// Rich in what means something to SQL, arrays, rows and JSON. Postgres has no NUL.
fn awkward(most: usize) -> impl Strategy<Value = String> {
    let syntax = prop::sample::select(vec![
        "'", "\"", "\\", "$1", "--", ";", "{", "}", "(", ")", ",", "NULL", " ", "\n",
    ]);
    let piece = prop_oneof![3 => syntax.prop_map(str::to_owned), 1 => "[^\\x00]"];
    prop::collection::vec(piece, 0..most).prop_map(|pieces| pieces.concat())
}

#[tokio::test]
async fn any_text_in_a_value_or_a_session_variable_stays_data() {
    let sql = "create table item (note text, owner text, tags text[], doc jsonb)";
    let table = json!({
        "table": "item",
        "object_relationships": [{"name": "same", "using": {"manual_configuration": {"remote_table": "item", "column_mapping": {"note": "note"}}}}],
        "select_permissions": [permission("user", json!({"columns": "*", "filter": {"owner": "X-Hasura-User-Id"}}))],
        "insert_permissions": [permission("user", json!({"check": {}, "set": {"owner": "X-Hasura-User-Id"}}))],
        "delete_permissions": [permission("user", json!({"filter": {"owner": "X-Hasura-User-Id"}}))],
    });
    let mut served = TestApi::with(sql, json!({"version": 2, "tables": [table]}), Value::Null).await;
    let mut statements = std::collections::BTreeSet::new();
    for text in samples(awkward(12), 200) {
        served.act_as("user", &text);
        let query = format!(
            "mutation ($text: String!, $doc: jsonb) {{
                insert_item_one(object: {{note: {literal}, tags: [$text], doc: $doc}}) {{ note owner tags doc same {{ note }} }}
                delete_item(where: {{note: {{_in: [$text], _eq: {literal}}}, doc: {{_has_key: $text}}}}) {{ affected_rows }} }}",
            literal = json!(text)
        );
        let row = json!({"note": text, "owner": text, "tags": [text], "doc": {&text: text}, "same": {"note": text}});
        let data = served.data_with(&query, json!({"text": text, "doc": row["doc"]})).await;
        assert_eq!(data, json!({"insert_item_one": row, "delete_item": {"affected_rows": 1}}));
        statements.extend(served.connection.sent.iter().map(|statement| statement.sql.clone()));
    }
    assert_eq!(statements.len(), 3, "the SQL does not depend on the text");
}

#[tokio::test]
async fn any_text_in_a_name_stays_a_name() {
    let names: Vec<_> =
        samples(awkward(10), 30).into_iter().enumerate().map(|(at, text)| format!("{text}{at}x")).collect();
    let create = |name: &String| {
        let name = format!("\"{}\"", name.replace('"', "\"\""));
        format!(
            "create schema {name}; create type {name}.kind as enum ('a');
                 create table {name}.{name} ({name} int default 7, kind {name}.kind, unique ({name}));"
        )
    };
    let entry = |(at, name): (usize, &String)| json!({"table": {"schema": name, "name": name}, "configuration": {"custom_name": format!("t{at}"), "custom_column_names": {name: "n"}}});
    let metadata = json!({"version": 2, "tables": names.iter().enumerate().map(entry).collect::<Vec<_>>()});
    let mut served =
        TestApi::with(&names.iter().map(create).collect::<String>(), metadata, Value::Null).await;
    let sdl = served.sdl();
    for at in 0..names.len() {
        let constraint = sdl
            .split_once(&format!("enum t{at}_constraint {{"))
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap();
        let insert = format!(
            "mutation {{ insert_t{at}(objects: [{{n: 1}}, {{kind: a}}], on_conflict: {{constraint: {constraint}, update_columns: n}}) {{ affected_rows }}
                         update_t{at}(where: {{n: {{_eq: 1}}}}, _inc: {{n: 1}}) {{ affected_rows }} }}"
        );
        served.data(&insert).await;
        assert_eq!(served.column(&format!("{{ t{at}(order_by: {{n: asc}}) {{ n }} }}")).await, json!([2, 7]));
    }
}

/// Filters on articles, or with `on_authors` on authors, that wander between the two.
fn filter(on_authors: bool, depth: u32) -> BoxedStrategy<Value> {
    let operator = prop::sample::select(vec!["_eq", "_neq", "_gt", "_lte"]);
    let leaf = (operator, 0..5).prop_map(|(operator, id)| json!({"id": {operator: id}}));
    if depth == 0 {
        return leaf.boxed();
    }
    let (same, other) = (filter(on_authors, depth - 1), filter(!on_authors, depth - 1));
    let counted = (other.clone(), 0..3).prop_map(move |(inner, count)| match on_authors {
        true => json!({"articles_aggregate": {"count": {"filter": inner, "predicate": {"_eq": count}}}}),
        false => json!({"author": inner}),
    });
    prop_oneof![
        leaf,
        counted,
        other.prop_map(move |inner| json!({if on_authors { "articles" } else { "author" }: inner})),
        same.clone().prop_map(|inner| json!({"_not": inner})),
        prop::collection::vec(same.clone(), 0..3).prop_map(|parts| json!({"_or": parts})),
        prop::collection::vec(same, 0..3).prop_map(|parts| json!({"_and": parts})),
    ]
    .boxed()
}

#[tokio::test]
async fn a_role_reads_what_admin_would_if_the_rows_outside_its_filter_did_not_exist() {
    let reads = |filter| json!({"select_permissions": [permission("user", json!({"columns": "*", "filter": filter, "allow_aggregations": true}))]});
    let metadata = blog_metadata(
        reads(json!({"id": {"_neq": "X-Hasura-User-Id"}})),
        reads(json!({"_or": [{"published": true}, {"author_id": 3}]})),
    );
    let more = "insert into article (author_id, title) values (3, 'four'), (2, 'five');";
    let mut user = TestApi::with(&format!("{BLOG}{more}"), metadata, Value::Null).await;
    user.act_as("user", "2");
    let without_hidden = "set session_replication_role = replica; delete from author where id = 2; delete from article where id in (2, 5)";
    let mut admin = TestApi::new(&format!("{BLOG}{more}{without_hidden}")).await;
    let query = "query ($authors: author_bool_exp, $articles: article_bool_exp, $id: Int!) {
        author(where: $authors, order_by: [{articles_aggregate: {count: desc}}, {id: asc}]) {
            id articles(where: $articles, order_by: {id: asc}) { id } articles_aggregate { aggregate { count max { id } } } }
        article(where: $articles, order_by: [{author: {karma: desc}}, {id: asc}]) { id author { id } }
        article_aggregate(where: $articles) { aggregate { sum { id } } }
        author_by_pk(id: $id) { id } article_by_pk(id: $id) { id } }";
    for (authors, articles, id) in samples((filter(true, 3), filter(false, 3), 1..6), 150) {
        let variables = json!({"authors": authors, "articles": articles, "id": id});
        assert_eq!(
            user.data_with(query, variables.clone()).await,
            admin.data_with(query, variables.clone()).await,
            "{variables}"
        );
    }
}
