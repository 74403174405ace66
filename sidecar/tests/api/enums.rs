//! No state of an enum table changes what a request means.

use graphql_tx_engine::Code;
use serde_json::{Value, json};

use crate::fixture::{TestApi, assert_mentions};

const NOT_RED: &str = "query ($hue: HueEnum = RED) { pot(where: {hue: {_neq: $hue}}) { hue } }";

async fn pots() -> TestApi {
    let sql = "create table hue (name text primary key);
        create table pot (id int primary key, hue text references hue);
        insert into hue values ('red'), ('blue');
        insert into pot values (1, 'red'), (2, 'blue')";
    let source = json!({
        "name": "default", "customization": {"naming_convention": "graphql-default"},
        "tables": [{"table": "hue", "is_enum": true}, {"table": "pot"}],
    });
    TestApi::with(sql, json!({"sources": [source]}), Value::Null).await
}

#[tokio::test]
async fn a_bad_edit_is_reported_and_the_enum_keeps_its_meaning() {
    for (edit, report) in [
        (
            "insert into hue values ('sea-green'), ('')",
            "the value \"sea-green\" of enum public.hue is left out",
        ),
        ("insert into hue values ('Red')", "the value \"Red\" of enum public.hue is left out"),
        ("alter table hue add rank int, add note text", ""),
        ("alter table pot drop constraint pot_hue_fkey", "has lost its foreign key"),
        ("alter table hue drop constraint hue_pkey cascade", "keeps its last good values"),
        ("drop table hue cascade", "has lost its foreign key"),
    ] {
        let mut pots = pots().await;
        pots.database.execute(edit).await;
        assert!(pots.is_stale().await, "{edit}");
        for _ in 0..2 {
            pots.reload().await;
            assert_eq!(pots.column(NOT_RED).await, json!(["BLUE"]), "{edit}");
            assert_mentions(&pots.problems(), &[report]);
        }
    }
}

#[tokio::test]
async fn an_emptied_table_keeps_its_values_and_after_a_restart_has_none() {
    let mut pots = pots().await;
    pots.database.execute("truncate hue cascade").await;
    pots.reload().await;
    assert_eq!(pots.column(NOT_RED).await, json!([]));
    assert_mentions(&pots.problems(), &["keeps its last good values: it has no usable row"]);
    pots.restart().await;
    assert_eq!(pots.refusal(NOT_RED).await, Code::ValidationFailed);
    assert_mentions(&pots.sdl(), &["hue: HueEnum"]);
}

#[tokio::test]
async fn a_first_load_leaves_out_bad_and_ambiguous_values() {
    let mut pots = pots().await;
    pots.database.execute("insert into hue values ('sea-green'), ('Blue')").await;
    pots.restart().await;
    assert_eq!(pots.column(NOT_RED).await, json!(["BLUE"]));
    assert_eq!(pots.refusal_with(NOT_RED, json!({"hue": "BLUE"})).await, Code::ValidationFailed);
}
