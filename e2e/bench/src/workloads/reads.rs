//! Reads over HTTP.

use fastrand::Rng;

use super::{Workload, joined};
use crate::load::Transport;
use crate::wire::Exchange;

pub fn by_key() -> Workload {
    fn read(random: &mut Rng, document: &str) -> Vec<Exchange> {
        let id = random.u32(0..50_000);
        let data = format!(r#"{{"r":{{"id":{id},"author":{},"title":"article-{id}"}}}}}}"#, id / 5);
        vec![Exchange::post(document, &format!(r#"{{"id":{id}}}"#), &data)]
    }
    Workload {
        name: "read",
        reset: &[],
        count_saved: None,
        pgbench: Some(
            "\\set id random(0, 49999)
             select article_id, author_id, title from article where article_id = :id",
        ),
        postgraphile: Some(|random, _| {
            read(
                random,
                "query($id:Int!){r:articleByArticleId(articleId:$id){id:articleId author:authorId title}}",
            )
        }),
        sidecar: vec![("HTTP", Transport::Http, |random, _| {
            read(
                random,
                "query($id:Int!){r:article_by_pk(article_id:$id){id:article_id author:author_id title}}",
            )
        })],
    }
}

/// An author, the author's 5 articles, and the 2 comments of each.
pub fn nested() -> Workload {
    /// `open` and `close` are what the contender puts around a list.
    fn read(random: &mut Rng, document: &str, [open, close]: [&str; 2]) -> Vec<Exchange> {
        let id = random.u32(0..10_000);
        let articles = joined(id * 5..id * 5 + 5, |article| {
            let comments = joined(article * 2..article * 2 + 2, |n| format!(r#"{{"body":"comment-{n}"}}"#));
            format!(r#"{{"title":"article-{article}","comments":{open}{comments}{close}}}"#)
        });
        let data = format!(r#"{{"r":{{"name":"author-{id}","articles":{open}{articles}{close}}}}}}}"#);
        vec![Exchange::post(document, &format!(r#"{{"id":{id}}}"#), &data)]
    }
    Workload {
        name: "nested-read",
        reset: &[],
        count_saved: None,
        pgbench: Some(
            "\\set id random(0, 9999)
             select json_build_object('name', name, 'articles', (
                 select json_agg(json_build_object('title', title, 'comments', (
                     select json_agg(json_build_object('body', body) order by comment_id)
                     from comment where comment.article_id = article.article_id
                 )) order by article_id)
                 from article where article.author_id = author.author_id
             )) from author where author_id = :id",
        ),
        postgraphile: Some(|random, _| {
            let document = "query($id:Int!){r:authorByAuthorId(authorId:$id){name \
                articles:articlesByAuthorId{nodes{title comments:commentsByArticleId{nodes{body}}}}}}";
            read(random, document, [r#"{"nodes":["#, "]}"])
        }),
        sidecar: vec![("HTTP", Transport::Http, |random, _| {
            let document = "query($id:Int!){r:author_by_pk(author_id:$id){name \
                articles(order_by:{article_id:asc}){title comments(order_by:{comment_id:asc}){body}}}}";
            read(random, document, ["[", "]"])
        })],
    }
}
