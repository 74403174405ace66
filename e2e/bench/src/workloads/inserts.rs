//! Inserts over HTTP. PostGraphile has no bulk or nested insert, so it gets one request with a field for each row.

use std::sync::LazyLock;

use super::{Workload, joined};
use crate::load::Transport;
use crate::wire::Exchange;

const RESET: &[&str] = &["truncate post, reply restart identity"];
const BULK_ROWS: u32 = 100;
const REPLIES: u32 = 5;

pub fn single() -> Workload {
    Workload {
        name: "insert",
        reset: RESET,
        count_saved: Some("select count(*) from post"),
        pgbench: Some(
            "\\set n random(1, 1000000)
             insert into post (title, rating) values ('post', :n) returning rating",
        ),
        postgraphile: Some(|_, n| {
            let document = "mutation($row:PostInput!){r:createPost(input:{post:$row}){post{rating}}}";
            let data = format!(r#"{{"r":{{"post":{{"rating":{n}}}}}}}}}"#);
            vec![Exchange::post(document, &format!(r#"{{"row":{}}}"#, post(n)), &data)]
        }),
        sidecar: vec![("HTTP", Transport::Http, |_, n| {
            let document = "mutation($row:post_insert_input!){r:insert_post_one(object:$row){rating}}";
            let data = format!(r#"{{"r":{{"rating":{n}}}}}}}"#);
            vec![Exchange::post(document, &format!(r#"{{"row":{}}}"#, post(n)), &data)]
        })],
    }
}

/// A post with 5 replies.
pub fn nested() -> Workload {
    Workload {
        name: "nested-insert",
        reset: RESET,
        count_saved: Some("select count(*) from post having count(*) * 5 = (select count(*) from reply)"),
        pgbench: Some(
            "with new as (insert into post (title, rating) values ('post', 1) returning post_id)
             insert into reply (post_id, body) select post_id, 'reply-' || n from new, generate_series(1, 5) n",
        ),
        postgraphile: Some(|_, n| {
            static DOCUMENT: LazyLock<String> = LazyLock::new(|| field_for_each_row(1, REPLIES));
            let replies = joined(1..1 + REPLIES, |at| format!(r#""v{at}":{{"postId":{n},"body":"reply-{at}"}}"#));
            let variables = format!(r#"{{"v0":{{"postId":{n},"title":"post-{n}","rating":{n}}},{replies}}}"#);
            vec![Exchange::post(&DOCUMENT, &variables, &all_created(1 + REPLIES))]
        }),
        sidecar: vec![("HTTP", Transport::Http, |_, n| {
            let replies = joined(1..1 + REPLIES, |at| format!(r#"{{"body":"reply-{at}"}}"#));
            let row = format!(r#"{{"title":"post-{n}","rating":{n},"replies":{{"data":[{replies}]}}}}"#);
            vec![insert_posts(&row, 1 + REPLIES)]
        })],
    }
}

/// 100 rows.
pub fn bulk() -> Workload {
    Workload {
        name: "bulk-insert",
        reset: RESET,
        count_saved: Some("select count(*) / 100 from post having count(*) % 100 = 0"),
        pgbench: Some(
            "insert into post (title, rating) select 'post-' || n, n from generate_series(1, 100) n",
        ),
        postgraphile: Some(|_, _| {
            static DOCUMENT: LazyLock<String> = LazyLock::new(|| field_for_each_row(BULK_ROWS, 0));
            let variables = joined(0..BULK_ROWS, |at| format!(r#""v{at}":{}"#, post(at)));
            vec![Exchange::post(&DOCUMENT, &format!("{{{variables}}}"), &all_created(BULK_ROWS))]
        }),
        sidecar: vec![("HTTP", Transport::Http, |_, _| vec![insert_many(BULK_ROWS)])],
    }
}

pub fn insert_many(rows: u32) -> Exchange {
    insert_posts(&joined(0..rows, post), rows)
}

fn insert_posts(rows: &str, affected: u32) -> Exchange {
    let document = "mutation($rows:[post_insert_input!]!){r:insert_post(objects:$rows){affected_rows}}";
    let data = format!(r#"{{"r":{{"affected_rows":{affected}}}}}}}"#);
    Exchange::post(document, &format!(r#"{{"rows":[{rows}]}}"#), &data)
}

fn post(n: u32) -> String {
    format!(r#"{{"title":"post-{n}","rating":{n}}}"#)
}

fn field_for_each_row(posts: u32, replies: u32) -> String {
    let table = |at| if at < posts { ("Post", "post") } else { ("Reply", "reply") };
    let variables = joined(0..posts + replies, |at| format!("$v{at}:{}Input!", table(at).0));
    let fields = joined(0..posts + replies, |at| {
        let (name, key) = table(at);
        format!("r{at}:create{name}(input:{{{key}:$v{at}}}){{c:clientMutationId}}")
    });
    format!("mutation({variables}){{{fields}}}")
}

fn all_created(rows: u32) -> String {
    format!("{{{}}}}}", joined(0..rows, |at| format!(r#""r{at}":{{"c":null}}"#)))
}
