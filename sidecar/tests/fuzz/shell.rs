//! Damaged scripts for `graphql-tx shell`.

use graphql_tx_testkit::{Database, run};

use crate::{BINARY, assert_no_crash, assert_unharmed, cases, launch, mutate};

/// Each document inserts one row, and the savepoint undoes none.
const SCRIPT: &str = r#"\set text "a;#}"
BEGIN ISOLATION LEVEL REPEATABLE READ; savepoint a; rollback to a # why
fragment F on line { id }
mutation ($text: String) { insert_line_one(object: {text: $text}) { ...F } }
commit
begin
mutation { insert_line_one(object: {text: """ } \""" é """}) { id } } # }
abort
mutation { insert_line_one(object: {text: "\"{"}) { id } };
"#;

/// How many results the shell's output calls committed.
fn committed_in(output: &str) -> usize {
    let (mut committed, mut pending) = (0, None);
    for line in output.lines() {
        match line {
            "BEGIN" => pending = Some(0),
            "COMMIT" => committed += pending.take().expect("a transaction is open"),
            "ROLLBACK" => pending = None,
            _ if line.starts_with('{') => *pending.as_mut().unwrap_or(&mut committed) += 1,
            _ => {}
        }
    }
    committed
}

#[tokio::test]
async fn a_damaged_script_saves_exactly_what_it_says_it_committed() {
    let database = Database::new("create table line (id serial primary key, text text)").await;
    let sidecar = launch(&database).start().await;
    let shell = async |script: &[u8]| run(BINARY, &["shell", "--url", &sidecar.address], &[], script).await;
    let mut rows = committed_in(&shell(SCRIPT.as_bytes()).await.output());
    assert_eq!(rows, 2);
    for mut random in cases(100) {
        let script = match random.u8(0..4) {
            0 => mutate::bytes(&mut random, SCRIPT.as_bytes()),
            _ => mutate::text(&mut random, SCRIPT).into_bytes(),
        };
        let (ran, script) = (shell(&script).await, String::from_utf8_lossy(&script));
        assert_no_crash(&ran, &script);
        rows += committed_in(&ran.stdout);
        assert_eq!(
            database.text("select count(*) from line").await,
            rows.to_string(),
            "{script:?} gave {ran:?}"
        );
    }
    assert!(rows > 10, "only {rows} rows were committed");
    assert_unharmed(&sidecar, &[]).await;
}
