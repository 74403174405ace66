//! Databases that are not in UTF-8.

use graphql_tx_engine::{Database as _, Statement, quote_literal};
use graphql_tx_testkit::{Database, SqlSession};
use serde_json::{Value, json};

use crate::fixture::{TestApi, assert_mentions};

async fn encoded(encoding: &str, sql: &str) -> TestApi {
    let database = Database::new("").await;
    let (name, mut admin) = (&database.name, SqlSession::connect(&database.server.url("postgres")).await);
    admin.execute(&format!("drop database {name} with (force)")).await;
    admin
        .execute(&format!("create database {name} template template0 encoding '{encoding}' locale 'C'"))
        .await;
    database.execute(sql).await;
    TestApi::over(database, Value::Null, Value::Null).await
}

#[tokio::test]
async fn text_and_json_come_back_as_they_went_in() {
    for (encoding, word) in [("SQL_ASCII", "é😀"), ("LATIN1", "é"), ("EUC_JP", "表"), ("WIN1252", "€")]
    {
        let sql =
            format!("create table note (body text, meta jsonb); comment on table note is 'about {word}'");
        let mut notes = encoded(encoding, &sql).await;
        assert_mentions(&notes.sdl(), &[&format!("about {word}")]);
        let text = format!("{word}\u{1f}");
        let row = json!({"body": text, "meta": {word: text}});
        let insert =
            "mutation ($row: note_insert_input!) { row: insert_note_one(object: $row) { body meta } }";
        assert_eq!(notes.data_with(insert, json!({"row": row})).await["row"], row, "{encoding}");

        let live = "subscription ($meta: jsonb) { note(where: {meta: {_contains: $meta}}) { body meta } }";
        let results = notes.poll(live, &[json!({"meta": row["meta"]}), json!({"meta": {word: 1}})]).await;
        assert_eq!(results, [json!({"note": [row]}), json!({"note": []})], "{encoding}");

        let quoted = Statement::new(format!("select {}", quote_literal(&text)));
        assert_eq!(notes.connection.fetch(&quoted).await.unwrap(), Some(text), "{encoding}");
    }
}

#[tokio::test]
async fn a_comment_that_cannot_be_utf8_stops_no_load() {
    for encoding in ["SQL_ASCII", "WIN1252"] {
        let sql = r#"create table item ("größe" int); insert into item values (1);
            comment on table item is E'a\x81z'; comment on column item."größe" is E'\x81'"#;
        assert_eq!(encoded(encoding, sql).await.column("{ item { gr__e } }").await, json!([1]), "{encoding}");
    }
}
