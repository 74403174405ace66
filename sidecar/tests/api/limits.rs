//! Requests that are too large are refused, and those just within the bounds fit a 2 MiB stack.

use graphql_tx_engine::Code;
use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi};

fn wrap(open: &str, core: &str, close: &str, times: usize) -> String {
    format!("{}{core}{}", open.repeat(times), close.repeat(times))
}

#[tokio::test]
async fn each_setting_bounds_what_it_names() {
    let limits = json!({"limits": {"maxTokens": 60, "maxDepth": 3, "maxFields": 6}});
    let mut blog = TestApi::with(BLOG, Value::Null, limits).await;
    let ids = |count| format!("{{ author(where: {{id: {{_in: [{}]}}}}) {{ id }} }}", "1 ".repeat(count));
    for (within, beyond) in [
        (ids(30), ids(60)),
        ("{ author { articles { id } } }".into(), "{ author { articles { author { id } } } }".into()),
        (
            "{ author { ...F ...F } } fragment F on author { id name }".into(),
            "{ author { ...F ...F ...F } } fragment F on author { id name }".into(),
        ),
    ] {
        blog.data(&within).await;
        assert_eq!(blog.refusal(&beyond).await, Code::LimitExceeded, "{beyond}");
    }
    blog.data("{ __type(name: \"author\") { fields { type { ofType { name } } } } }").await;
}

#[tokio::test]
async fn explosions_and_deep_nesting_are_refused() {
    let mut blog = TestApi::new(BLOG).await;
    let fragments = |count: usize, body: &dyn Fn(usize) -> String| {
        let chain: String =
            (0..count).map(|n| format!("fragment F{n} on author {{ {} }} ", body(n + 1))).collect();
        format!("{{ author {{ ...F0 }} }} {chain} fragment F{count} on author {{ id }}")
    };
    let repeated: String = (0..500).map(|n| format!("a{n}: author {{ ...F }} ")).collect();
    let unused: String = (0..2000).map(|n| format!("$v{n}: String ")).collect();
    let types: String = (0..100).map(|n| format!("t{n}: __type(name: \"x\") {{ name }} ")).collect();
    let counted = "{articles_aggregate: {count: {predicate: {_gt: 0, _lt: 9, _neq: 5}, filter: {author: ";
    for query in [
        format!("{{ author(where: {}) {{ id }} }}", wrap(counted, "{}", "}}}}", 25)),
        fragments(60, &|next| format!("...F{next} ...F{next}")),
        fragments(20_000, &|next| format!("...F{next}")),
        format!("query ({unused}) {{ {types} }}"),
        wrap("{ a ", "", "}", 50_000),
        format!("{{ author {} }}", wrap("{ ... ", "{ id }", "}", 50_000)),
        format!("{{ author(where: {}) {{ id }} }}", wrap("{_not: ", "{}", "}", 50_000)),
        format!("{{ author(where: {}) {{ id }} }}", wrap("[", "", "]", 50_000)),
        format!("query ($a: {}) {{ __typename }}", wrap("[", "Int", "]", 50_000)),
        format!(
            "{{ __schema {{ {} }} }}",
            (0..600).map(|n| format!("t{n}: types {{ name }} ")).collect::<String>()
        ),
        format!(
            "{{ {repeated} }} fragment F on author {{ articles(where: {{id: {{_in: [{}]}}}}) {{ id }} }}",
            "1 ".repeat(5000)
        ),
    ] {
        assert_eq!(blog.refusal(&query).await, Code::LimitExceeded, "{query:.80}");
    }
}

#[tokio::test]
async fn what_a_short_document_would_copy_many_times_is_refused() {
    let mut blog = TestApi::new(BLOG).await;
    let aliased = |bytes| format!("{{ {}: __typename }}", "a".repeat(bytes));
    assert_eq!(blog.data(&aliased(8192)).await["a".repeat(8192)], "query_root");
    assert_eq!(blog.refusal(&aliased(8193)).await, Code::LimitExceeded);

    let text = json!({"t": "x".repeat(1 << 20)});
    let filter = "query ($t: String!) { author(where: {name: {_in: [USES]}}) { id } }";
    let insert = "mutation ($t: String!) { insert_article(objects: {meta: [USES]}) { affected_rows } }";
    for query in [filter, insert] {
        let used = |times| blog.plan(&query.replace("USES", &"$t ".repeat(times)), text.clone()).err();
        assert_eq!(used(3), None);
        assert_eq!(used(130).map(|error| error.code), Some(Code::LimitExceeded));
    }
}

/// Comparing each argument with every other would take minutes here.
#[tokio::test]
async fn fields_with_one_key_are_compared_quickly_in_any_order_of_arguments() {
    let mut blog = TestApi::new(BLOG).await;
    let query =
        "{ author(limit: 1, order_by: {id: desc}) { id } author(order_by: {id: desc}, limit: 1) { name } }";
    assert_eq!(blog.data(query).await, json!({"author": [{"id": 3, "name": "Cy"}]}));
    let arguments: String = (0..50_000).map(|n| format!("a{n}: 1 ")).collect();
    let field = format!("author({arguments}) {{ id }}");
    let query = format!("{{ {field} {} }} fragment F on query_root {{ {field} }}", "...F ".repeat(1000));
    assert_eq!(blog.refusal(&query).await, Code::ValidationFailed);
}

/// A test's thread has the same 2 MiB as a worker of the runtime.
#[tokio::test]
async fn the_deepest_requests_that_are_allowed_fit_the_stack() {
    let sql = "create table node (id serial primary key, up_id int references node)";
    let mut served = TestApi::with(sql, Value::Null, json!({"limits": {"maxDepth": 100}})).await;
    let deep = |key: &str, core: Value, times| (0..times).fold(core, |inner, _| json!({key: inner}));

    let filter = wrap("{up: ", "$where", "}", 26);
    let query = format!(
        "query ($where: node_bool_exp) {{ node {} }}",
        wrap("{ nodes ", &format!("(where: {filter}) {{ id }}"), "}", 98)
    );
    assert!(served.plan(&query, json!({"where": deep("up", json!({}), 125)})).is_ok());
    let query = format!(
        "query ($by: node_order_by) {{ node(order_by: {}) {{ id }} }}",
        wrap("{up: ", "$by", "}", 120)
    );
    assert!(served.plan(&query, json!({"by": deep("up", json!({"id": "asc"}), 125)})).is_ok());

    let chain = (0..62).fold(json!({}), |inner, _| json!({"up": {"data": inner}}));
    let object = wrap("{up: {data: ", "$row", "}}", 62);
    let insert = format!(
        "mutation ($row: node_insert_input!) {{ insert_node(objects: {object}) {{ affected_rows }} }}"
    );
    assert_eq!(served.data_with(&insert, json!({"row": chain})).await["insert_node"]["affected_rows"], 125);
}
