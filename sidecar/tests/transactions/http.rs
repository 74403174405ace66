//! GraphQL over HTTP, one request at a time.

use graphql_tx_testkit::{code, eventually};
use serde_json::{Value, json};

use crate::bank::{Bank, add_entry, deposit_field};

#[tokio::test]
async fn root_fields_run_in_order_in_one_transaction() {
    let bank = Bank::open(json!({})).await;
    let twice = format!("a: {} b: {}", deposit_field(1, 1), deposit_field(1, 10));
    let response = bank.sidecar.query(&format!("mutation {{ {twice} }}")).await;
    assert_eq!(response.to_string(), r#"{"data":{"a":{"balance":101},"b":{"balance":111}}}"#);

    let failing =
        format!("mutation {{ {twice} insert_account_one(object: {{id: 1, balance: 0}}) {{ id }} }}");
    assert_eq!(code(&bank.sidecar.query(&failing).await), "constraint-violation");
    assert_eq!(bank.balances().await, "111 100");
}

#[tokio::test]
async fn each_request_of_a_batch_stands_alone() {
    let bank = Bank::open(json!({"limits": {"maxBatch": 3}})).await;
    let batch = json!([{"query": add_entry(1)}, {"query": add_entry(1)}, {"query": "{ entry { id } }"}]);
    let responses = bank.sidecar.request(&[], batch).await;
    assert_eq!(code(&responses[1]), "constraint-violation");
    assert_eq!(responses[2], json!({"data": {"entry": [{"id": 1}]}}));
    assert_eq!(code(&bank.sidecar.request(&[], json!([{}, {}, {}, {}])).await), "limit-exceeded");
}

#[tokio::test]
async fn get_runs_queries_and_never_mutations() {
    let bank = Bank::open(json!({})).await;
    let get = async |parameters: &[(&str, &str)]| {
        let url = reqwest::Url::parse_with_params(&bank.sidecar.url("/v1/graphql"), parameters).unwrap();
        let response = bank.sidecar.http.get(url).send().await.unwrap();
        (response.status().as_u16(), response.json::<Value>().await.unwrap())
    };
    let query =
        [("query", "query ($id: Int!) { account_by_pk(id: $id) { id } }"), ("variables", r#"{"id": 2}"#)];
    assert_eq!(get(&query).await, (200, json!({"data": {"account_by_pk": {"id": 2}}})));
    assert_eq!(get(&[("query", &add_entry(1))]).await.0, 405);
    assert_eq!(bank.entries().await, "");
}

#[tokio::test]
async fn bad_requests_get_a_code_and_a_fitting_status() {
    let bank = Bank::open(json!({"limits": {"maxMessageBytes": 1000}})).await;
    let strict = "application/graphql-response+json";
    for (body, accept, status, expected) in [
        ("{".to_owned(), "*/*", 400, "invalid-json"),
        (r#"{"query": 1}"#.to_owned(), "*/*", 400, "parse-failed"),
        (" ".repeat(5_000_000), "*/*", 413, "limit-exceeded"),
        (r#"{"extensions": {"persistedQuery": {}}}"#.to_owned(), "*/*", 200, "not-supported"),
        (r#"{"query": "subscription { entry { id } }"}"#.to_owned(), "*/*", 200, "not-supported"),
        (r#"{"query": "{ nothing }"}"#.to_owned(), "*/*", 200, "validation-failed"),
        (r#"{"query": "{ nothing }"}"#.to_owned(), strict, 400, "validation-failed"),
        ("\u{FEFF}{\"query\": \"{ __typename }\"}".to_owned(), strict, 200, ""),
    ] {
        let request = bank.sidecar.http.post(bank.sidecar.url("/v1/graphql")).header("accept", accept);
        let response = request.body(body.clone()).send().await.unwrap();
        assert_eq!(response.status(), status, "{body:.60}");
        assert_eq!(code(&response.json().await.unwrap()), expected, "{body:.60}");
    }
}

#[tokio::test]
async fn a_batch_runs_nothing_more_once_its_responses_are_too_large() {
    let bank = Bank::open(json!({})).await;
    bank.database.execute("create view large as select repeat('x', 130 << 20) as text").await;
    eventually("the view is served", async || {
        code(&bank.sidecar.query("{ large(limit: 0) { text } }").await).is_empty()
    })
    .await;
    let large = json!({"query": "{ large { text } }"});
    let batch = json!([large, {"query": add_entry(1)}, large, {"query": add_entry(2)}]);
    let response = bank.sidecar.http.post(bank.sidecar.url("/v1/graphql")).json(&batch).send().await;
    let response = response.unwrap().bytes().await.unwrap();
    assert!(String::from_utf8_lossy(&response[260 << 20..]).contains("limit-exceeded"));
    assert_eq!(bank.entries().await, "1");
}
