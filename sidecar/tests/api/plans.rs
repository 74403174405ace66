//! The plan cache, and what an operation tells the runtime.

use std::sync::Arc;

use graphql_tx_engine::{Code, Needs, Request, TwoPhase, Verdict};
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, assert_mentions};

#[tokio::test]
async fn a_plan_is_reused_for_new_values_and_never_for_a_new_shape() {
    let mut blog = TestApi::new(BLOG).await;
    let query = "query ($where: author_bool_exp, $by: order_by = asc, $limit: Int) {
        author(where: $where, order_by: {id: $by}, limit: $limit) { id } }";
    let cases = [
        (json!({}), json!([1, 2, 3])),
        (json!({"where": null, "by": "desc", "limit": 2}), json!([3, 2])),
        (json!({"where": null, "by": "asc", "limit": null}), json!([1, 2, 3])),
        (json!({"where": {"id": {"_in": [1]}}}), json!([1])),
        (json!({"where": {"id": {"_in": [2, 3]}}}), json!([2, 3])),
        (json!({"where": {"karma": {"_in": [1]}}}), json!([2])),
        (json!({"where": {"_or": [{"id": {"_eq": 1}}]}}), json!([1])),
        (json!({"where": {"_or": [{"id": {"_eq": 2}}, {"id": {"_eq": 3}}]}}), json!([2, 3])),
        (json!({"where": {"_or": {"id": {"_eq": 3}}}}), json!([3])),
        (json!({"where": {"id": {"_is_null": true}}}), json!([])),
        (json!({"where": {"id": {"_is_null": false}}}), json!([1, 2, 3])),
    ];
    let mut texts = Vec::new();
    for (variables, ids) in cases.iter().chain(&cases) {
        let rows = blog.data_with(query, variables.clone()).await["author"].take();
        assert_eq!(
            rows.as_array().unwrap().iter().map(|row| row["id"].clone()).collect::<Value>(),
            *ids,
            "{variables}"
        );
        texts.push(blog.connection.sent[0].sql.clone());
    }
    assert!(Arc::ptr_eq(&texts[3], &texts[4]));
    assert!(texts.iter().zip(&texts[cases.len()..]).all(|(first, again)| Arc::ptr_eq(first, again)));
    for filter in [json!({"id": {"_in": null}}), json!({"_or": null}), json!({"id": {"_is_null": null}})] {
        assert_eq!(blog.refusal_with(query, json!({"where": filter})).await, Code::ValidationFailed);
    }
}

#[tokio::test]
async fn an_insert_s_statement_is_the_same_for_any_number_of_rows() {
    let mut blog = TestApi::new(BLOG).await;
    let insert =
        "mutation ($rows: [author_insert_input!]!) { insert_author(objects: $rows) { returning { id } } }";
    blog.data_with(insert, json!({"rows": [{"name": "a"}]})).await;
    let first = blog.connection.sent[0].sql.clone();
    blog.data_with(insert, json!({"rows": [{"name": "b"}, {"name": "c"}]})).await;
    assert!(Arc::ptr_eq(&first, &blog.connection.sent[0].sql));
}

#[tokio::test]
async fn an_operation_says_what_it_needs_reads_and_writes() {
    let mut blog = TestApi::new(&format!(
        "{BLOG} create view shown as select * from author;
         create table guarded (article_id int references article on delete cascade);
         alter table guarded enable row level security"
    ))
    .await;
    let tables_read = |query: &str| {
        let request = Request { query: query.to_owned(), ..Request::default() };
        blog.api.watch(&request, &blog.session, None).ok()?.statement.tables().map(<[_]>::to_vec)
    };
    for (query, needs, tables) in [
        ("{ __typename __schema { queryType { name } } }", Needs::Nothing, Some(0)),
        ("{ author(where: {articles: {}}) { id } }", Needs::Connection, Some(2)),
        ("{ shown { id } }", Needs::Transaction, None),
        ("{ article(order_by: {guardeds_aggregate: {count: asc}}) { id } }", Needs::Transaction, None),
        ("mutation { delete_author_by_pk(id: 3) { id } }", Needs::Transaction, None),
    ] {
        let operation = blog.plan(query, Value::Null).unwrap();
        assert_eq!(
            (operation.needs(), tables_read(query).map(|read| read.len())),
            (needs, tables),
            "{query}"
        );
    }
    let authors = tables_read("{ author { id } }");
    for (field, written) in [("delete_author_by_pk(id: 3)", authors), ("delete_article_by_pk(id: 3)", None)] {
        let operation = blog
            .plan(&format!("mutation @isolation(level: SERIALIZABLE) {{ {field} {{ id }} }}"), Value::Null)
            .unwrap();
        assert_eq!(operation.isolation(), Some("SERIALIZABLE"));
        assert_eq!(operation.run(&mut blog.connection).await.unwrap().written, written);
    }
}

#[tokio::test]
async fn two_phase_fields_are_planned_for_the_runtime() {
    let mut blog = TestApi::with(BLOG, Value::Null, json!({"twoPhaseCommit": {"enabled": true}})).await;
    let prepare = "p: prepare_transaction { transactionId mutation { delete_author_by_pk(id: 3) { name } } }";
    let operation = blog.plan(&format!("mutation {{ {prepare} }}"), Value::Null).unwrap();
    assert_eq!((operation.two_phase(), operation.keys()), (Some(&TwoPhase::Prepare), vec!["p"]));
    assert_eq!(
        operation.run(&mut blog.connection).await.unwrap().data,
        r#"{"delete_author_by_pk":{"name":"Cy"}}"#
    );
    assert_eq!(operation.two_phase_data(&["\"x\"".into()]), r#"{"p":{"transactionId":"x","mutation":null}}"#);

    let decide = r#"mutation ($a: ID!, $b: String!) { c: commit_transaction(transactionId: $a) r: rollback_transaction(transactionId: $b) }"#;
    let operation = blog.plan(decide, json!({"a": "1", "b": "2"})).unwrap();
    let decisions = vec![(Verdict::Commit, "1".into()), (Verdict::Rollback, "2".into())];
    assert_eq!(operation.two_phase(), Some(&TwoPhase::Decide(decisions)));
    assert_eq!(operation.two_phase_data(&["{}".into(), "true".into()]), r#"{"c":{},"r":true}"#);

    for other in [
        "delete_author_by_pk(id: 1) { id }",
        r#"commit_transaction(transactionId: "1")"#,
        "prepare_transaction { transactionId }",
    ] {
        assert_eq!(blog.refusal(&format!("mutation {{ {prepare} {other} }}")).await, Code::ValidationFailed);
    }
    assert_mentions(&blog.sdl(), &["type graphql_Prepare {", "commit_transaction(transactionId: ID!): json"]);
}
