//! The SQL that each request in this folder gives, kept beside it so that a change shows in review.
//!
//! A request runs as admin unless its first line is `# role: NAME`. `INSTA_UPDATE=always` rewrites the files.

use std::fmt::Write;
use std::path::Path;

use graphql_tx_engine::{ChangedResult, CohortInput, Cursor, Database, Request, Session, Statement};
use serde_json::Value;

use crate::fixture::TestApi;

const SCHEMA: &str = concat!(
    include_str!("schema.sql"),
    "create schema graphql_tx;",
    include_str!("../../../migrations/0003_collections.sql")
);

#[tokio::test]
async fn each_request_gives_the_sql_that_is_kept_beside_it() {
    let parse = |text| serde_json::from_str::<Value>(text).unwrap();
    let mut test =
        TestApi::with(SCHEMA, parse(include_str!("metadata.json")), parse(include_str!("settings.json")))
            .await;
    assert_eq!(test.problems(), "");
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/api/golden");
    let mut requests: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    requests.retain(|path| path.extension().is_some_and(|extension| extension == "graphql"));
    assert!(!requests.is_empty());
    for path in requests {
        let statements = statements(&mut test, &std::fs::read_to_string(&path).unwrap()).await;
        let text: String = statements.iter().map(readable).collect();
        insta::with_settings!({snapshot_path => "", prepend_module_to_snapshot => false, omit_expression => true}, {
            insta::assert_snapshot!(path.file_stem().unwrap().to_str().unwrap(), text);
        });
    }
}

/// Runs the request, and leaves the database as it was.
async fn statements(test: &mut TestApi, query: &str) -> Vec<Statement> {
    test.session = Session::admin();
    if let Some(role) = query.lines().next().and_then(|line| line.strip_prefix("# role: ")) {
        test.act_as(role, "1");
    }
    test.connection.execute("begin; select setval('author_id_seq', 2), setval('article_id_seq', 2)").await;
    test.connection.sent.clear();
    if query.starts_with("subscription") {
        if let Some(cursor) = poll(test, query, None).await {
            poll(test, query, Some(&cursor)).await;
        }
    } else {
        let operation = test.plan(query, Value::Null).expect(query);
        for check in operation.run(&mut test.connection).await.expect(query).checks {
            check.run(&mut test.connection).await.expect(query);
        }
    }
    test.connection.execute("rollback").await;
    std::mem::take(&mut test.connection.sent)
}

/// Polls a subscription for one cohort and then for two, and returns the next cursor if it is a stream.
async fn poll(test: &mut TestApi, query: &str, cursor: Option<&Cursor>) -> Option<Cursor> {
    let request = Request { query: query.to_owned(), ..Request::default() };
    let live = test.api.watch(&request, &test.session, cursor).expect(query);
    let cohorts = [None, Some(0)].map(|known| CohortInput { values: live.values.clone(), known });
    test.connection.fetch(&live.statement.bind(&cohorts[..1])).await.expect(query);
    let answer = test.connection.fetch(&live.statement.bind(&cohorts)).await.expect(query)?;
    Cursor::split_off(ChangedResult::read_all(&answer).expect("a poll's answer")[0].result)
        .map(|(_, cursor)| cursor)
}

/// The statement with each clause on its own line, indented by its depth in parentheses, then its parameters.
fn readable(statement: &Statement) -> String {
    const CLAUSES: [&str; 10] = [
        "(SELECT ",
        " SELECT ",
        " FROM ",
        " WHERE ",
        " ORDER BY ",
        " LIMIT ",
        " SET ",
        " ON CONFLICT ",
        " RETURNING ",
        " FOR ",
    ];
    let (mut text, mut depth) = (String::new(), 0);
    // The closing comment has the ids of types, which differ between databases.
    let sql = statement.sql.split(" /* ").next().unwrap_or_default();
    for (at, character) in sql.char_indices() {
        if !text.ends_with("DISTINCT") && CLAUSES.iter().any(|clause| sql[at..].starts_with(clause)) {
            text.truncate(text.trim_end().len());
            _ = write!(text, "\n{}", "  ".repeat(depth));
        }
        depth = depth + usize::from(character == '(') - usize::from(character == ')');
        text.push(character);
    }
    for (at, param) in statement.params.iter().enumerate() {
        let typed = statement.typed.iter().find(|(position, _)| *position == at);
        let ty = typed.map(|(_, ty)| format!(" as {}", ty.name)).unwrap_or_default();
        _ = write!(text, "\n-- ${}{ty} = {}", at + 1, param.as_deref().unwrap_or("NULL"));
    }
    text + if statement.plan_each_time { "\n-- planned each time\n\n" } else { "\n\n" }
}
