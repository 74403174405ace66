//! The one function that puts text into SQL, checked by Postgres itself.

use graphql_tx_engine::quote_literal;
use graphql_tx_testkit::Database;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;

#[tokio::test]
async fn any_text_comes_back_as_it_went_in() {
    let mut session = Database::new("").await.connect().await;
    let mut runner = TestRunner::deterministic();
    for settings in ["reset all", "set standard_conforming_strings = off; set backslash_quote = off"] {
        session.execute(settings).await;
        for _ in 0..500 {
            let text = r#"(['"\\;$\n\rUux0-9-]|[^\x00]){0,24}"#.new_tree(&mut runner).unwrap().current();
            assert_eq!(session.text(&format!("select {}", quote_literal(&text))).await, text);
        }
    }
    assert!(session.try_text(&format!("select {}", quote_literal("a\0b"))).await.is_err());
}
