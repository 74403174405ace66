//! Queries: filters, ordering, aggregates and the GraphQL language.

use graphql_tx_engine::{Code, OperationKind};
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, assert_mentions};

#[tokio::test]
async fn many_root_fields_at_any_depth_are_one_statement_with_keys_in_selection_order() {
    let mut blog = TestApi::new(BLOG).await;
    let query = "{ z: author_by_pk(id: 2) { name __typename articles { title author { id } } }
                   __typename a: article_aggregate { aggregate { count } } none: author_by_pk(id: 9) { id } }";
    assert_eq!(
        blog.run(query, Value::Null).await.unwrap(),
        concat!(
            r#"{"z":{"name":"Bo","__typename":"author","articles":[{"title":"three","author":{"id":2}}]},"#,
            r#""__typename":"query_root","a":{"aggregate":{"count":3}},"none":null}"#
        )
    );
    assert_eq!(blog.connection.sent.len(), 1);
}

#[tokio::test]
async fn filters_choose_the_rows_they_describe() {
    let mut blog = TestApi::new(BLOG).await;
    for (filter, names) in [
        ("{}", json!(["Ada", "Bo", "Cy"])),
        ("{_or: []}", json!([])),
        (r#"{karma: {_gte: "2", _neq: 3}}"#, json!(["Cy"])),
        ("{id: {_in: []}}", json!([])),
        ("{id: {_nin: [1, 3]}}", json!(["Bo"])),
        (r#"{name: {_nilike: "a%", _nregex: "y$"}}"#, json!(["Bo"])),
        (r#"{name: {_nsimilar: "(A|B)%"}}"#, json!(["Cy"])),
        ("{_not: {articles: {}}}", json!(["Cy"])),
        ("{articles: {meta: {_is_null: true}}}", json!(["Ada"])),
        (r#"{articles: {meta: {_has_key: "n"}}}"#, json!(["Bo"])),
        (r#"{articles: {meta: {_contains: {tags: ["b"]}}}}"#, json!(["Ada"])),
        (r#"{articles: {meta: {_jsonb_path_match: "$.n == 1"}}}"#, json!(["Bo"])),
        ("{articles_aggregate: {count: {predicate: {_gt: 1}}}}", json!(["Ada"])),
        (
            "{articles_aggregate: {count: {filter: {published: {_eq: true}}, predicate: {_eq: 1}}}}",
            json!(["Ada", "Bo"]),
        ),
        ("{articles_aggregate: {bool_and: {arguments: published, predicate: {_eq: true}}}}", json!(["Bo"])),
    ] {
        let query = format!("{{ author(where: {filter}, order_by: {{id: asc}}) {{ name }} }}");
        assert_eq!(blog.column(&query).await, names, "{filter}");
    }
}

#[tokio::test]
async fn rows_are_ordered_and_paged() {
    let mut blog = TestApi::new(BLOG).await;
    for (query, expected) in [
        (r#"author(order_by: {karma: desc}, offset: "1", limit: 1) { name }"#, json!(["Cy"])),
        ("author(order_by: {articles_aggregate: {count: asc}}) { name }", json!(["Cy", "Bo", "Ada"])),
        ("author(order_by: {articles_aggregate: {max: {id: desc_nulls_last}}}) { id }", json!([2, 1, 3])),
        ("article(order_by: [{author: {karma: asc}}, {id: desc}, {title: null}]) { id }", json!([3, 2, 1])),
        ("article(distinct_on: author_id, order_by: [{author_id: asc}, {id: desc}]) { id }", json!([2, 3])),
        (r#"article(order_by: {id: asc}) { meta(path: "$.tags[1]") }"#, json!(["b", null, null])),
    ] {
        assert_eq!(blog.column(&format!("{{ {query} }}")).await, expected, "{query}");
    }
}

#[tokio::test]
async fn aggregates_cover_the_chosen_rows() {
    let mut blog = TestApi::new(BLOG).await;
    let query = "{ article_aggregate(order_by: {id: asc}, limit: 2) {
        aggregate { count authors: count(columns: author_id, distinct: true) metas: count(columns: [meta])
                    sum { id } max { title __typename } }
        nodes { id } }
        only_names: article_aggregate { aggregate { __typename } } }";
    let aggregate = json!({
        "count": 2, "authors": 1, "metas": 1, "sum": {"id": 3}, "max": {"title": "two", "__typename": "article_max_fields"}
    });
    assert_eq!(
        blog.data(query).await,
        json!({
            "article_aggregate": {"aggregate": aggregate, "nodes": [{"id": 1}, {"id": 2}]},
            "only_names": {"aggregate": {"__typename": "article_aggregate_fields"}}
        })
    );
}

#[tokio::test]
async fn the_protocol_s_example_works_with_its_extra_braces() {
    let mut served =
        TestApi::new("create table test (id int, name text); insert into test values (1, 'Clarke')").await;
    let query = "{query q($id: Int){test(where: {id: {_eq: $id}}){id name}}}";
    assert_eq!(
        served.data_with(query, json!({"id": 1})).await,
        json!({"test": [{"id": 1, "name": "Clarke"}]})
    );
    assert_eq!(served.data("{query: test {id}}").await, json!({"query": [{"id": 1}]}));
}

#[tokio::test]
async fn fragments_directives_and_defaults_shape_the_answer() {
    let mut blog = TestApi::new(BLOG).await;
    let query = "query ($id: Int! = 1, $more: Boolean!, $unused: String) @cached {
        author_by_pk(id: $id) { id @skip(if: $more) ...More @include(if: $more) ... on author { name } } }
        fragment More on author { karma name }  fragment Unused on article { id }";
    assert_eq!(
        blog.data_with(query, json!({"more": false})).await,
        json!({"author_by_pk": {"id": 1, "name": "Ada"}})
    );
    assert_eq!(
        blog.data_with(query, json!({"more": true, "id": 2})).await,
        json!({"author_by_pk": {"karma": 1, "name": "Bo"}})
    );
}

#[tokio::test]
async fn invalid_documents_are_refused() {
    let mut blog = TestApi::new(BLOG).await;
    for query in [
        "",
        "{",
        "type T { a: Int }",
        "{ nothing }",
        "{ author }",
        "{ author { id { x } } }",
        "{ author { id id: name } }",
        "{ author(limit: 1) { id } author(limit: 2) { id } }",
        "{ author(limit: 1, limit: 1) { id } }",
        r#"{ author(limit: "1") { id } }"#,
        "{ author(first: 1) { id } }",
        r#"{ author(order_by: {id: "asc"}) { id } }"#,
        "{ author(where: {id: {_eq: 1}, id: {_eq: 2}}) { id } }",
        "{ author(where: {id: null}) { id } }",
        "{ author(where: {id: {_in: [null]}}) { id } }",
        "{ author(where: {articles_aggregate: {bool_or: {arguments: [], predicate: {_eq: true}}}}) { id } }",
        "{ author(where: {articles_aggregate: {bool_or: {arguments: null, predicate: {_eq: true}}}}) { id } }",
        "{ author_by_pk { id } }",
        "{ author_by_pk(id: $id) { id } }",
        "query ($id: Int) { author_by_pk(id: $id) { id } }",
        "query ($id: Int!) { __typename }",
        "query ($id: Int = 1) { author(where: {id: {_in: $id}}) { id } }",
        r#"query ($id: String = "1") { author(where: {id: {_eq: $id}}) { id } }"#,
        "{ author { ... on article { id } } }",
        "{ author { ...Missing } }",
        "{ author @unknown { id } }",
        "{ author { __schema { types { name } } } }",
        "{ __schema { nothing } }",
        "query A { __typename } query B { __typename }",
        "subscription { author { id } article { id } }",
    ] {
        assert_eq!(blog.refusal(query).await, Code::ValidationFailed, "{query}");
    }
    let error =
        blog.run("{ author { articles(where: {id: {_eq: null}}) { id } } }", Value::Null).await.unwrap_err();
    assert_eq!(error.path, "$.selectionSet.author.selectionSet.articles.args.where.id._eq");
}

#[tokio::test]
async fn introspection_mixes_with_data_and_shows_comments() {
    let mut blog = TestApi::new(&format!("{BLOG} comment on table author is 'Who ''wrote'' it'")).await;
    let query = "query ($name: String!, $id: Int!) { author_by_pk(id: $id) { name }
        __type(name: $name) { ...About } __schema { subscriptionType { name } } }
        fragment About on __Type { description }";
    for (name, about) in [("author", json!({"description": "Who 'wrote' it"})), ("nothing", Value::Null)] {
        assert_eq!(
            blog.data_with(query, json!({"name": name, "id": 1})).await,
            json!({"author_by_pk": {"name": "Ada"}, "__type": about, "__schema": {"subscriptionType": {"name": "subscription_root"}}})
        );
    }
    assert_mentions(
        &blog.sdl(),
        &[
            "author_by_pk(id: Int!): author\n",
            "update_article_many(updates: [article_updates!]!): [article_mutation_response]\n",
            "update_columns: [author_update_column!]! = []",
            "articles_aggregate: article_aggregate_bool_exp\n",
            "cursor: [author_stream_cursor_input]!",
            "directive @lock(",
        ],
    );
}

#[tokio::test]
async fn a_subscription_gives_its_current_result() {
    let mut blog = TestApi::new(BLOG).await;
    let stream =
        |cursor: &str| format!("subscription {{ author_stream(batch_size: 2, cursor: {cursor}) {{ id }} }}");
    assert_eq!(
        blog.plan(&stream("{initial_value: {id: 0}}"), Value::Null).unwrap().kind(),
        OperationKind::Subscription
    );
    assert_eq!(blog.column(&stream("{initial_value: {id: null}}")).await, json!([1, 2]));
    assert_eq!(blog.column(&stream("{initial_value: {karma: 3}, ordering: DESC}")).await, json!([3, 2]));
    assert_eq!(blog.refusal(&stream("{initial_value: {id: 1, karma: 1}}")).await, Code::ValidationFailed);
}

#[tokio::test]
async fn subscribers_can_share_a_read_that_uses_no_column_of_its_rows() {
    let all = json!({"name": "all", "using": {"manual_configuration": {"remote_table": "article", "column_mapping": {}}}});
    let metadata =
        json!({"tables": [{"table": "author", "array_relationships": [all]}, {"table": "article"}]});
    let mut blog = TestApi::with(BLOG, metadata, Value::Null).await;
    let query = "subscription ($id: Int!) { author(limit: 2) { all(where: {id: {_eq: $id}}) { id } } }";
    let each = |id: i32| json!({"author": [{"all": [{"id": id}]}, {"all": [{"id": id}]}]});
    assert_eq!(blog.poll(query, &[json!({"id": 1}), json!({"id": 2})]).await, [each(1), each(2)]);
}
