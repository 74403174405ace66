//! The types of an extension that is not on the search path.

use serde_json::{Value, json};

use crate::fixture::{TestApi, permission};

const LOGINS: &str = "
    create schema ext; create extension citext schema ext; create extension ltree schema ext; create extension hstore schema ext;
    create domain address as ext.citext;
    create table login (id int, mail address primary key, alias ext.citext, note text, path ext.ltree, tags ext.hstore);
    create table visit (id int, mail ext.citext references login);
    insert into login values (1, 'ann', 'ANN', 'ANN', 'a.b', 'k=>1'), (2, 'Bob', 'x', 'Bob', 'c', '');
    insert into visit values (5, 'ANN')";

#[tokio::test]
async fn every_operator_is_the_extensions_own() {
    let mut logins = TestApi::new(LOGINS).await;
    for filter in [
        r#"mail: {_eq: "ANN", _in: ["Ann"], _lt: "B", _lte: "ANN", _gte: "ANN", _gt: "A"}"#,
        r#"mail: {_neq: "bob"}"#,
        r#"mail: {_nin: ["bob"]}"#,
        r#"mail: {_like: "A%", _ilike: "A%", _similar: "A(N|M)%", _regex: "^A", _iregex: "^A"}"#,
        r#"mail: {_nlike: "b%"}"#,
        r#"mail: {_nsimilar: "b%"}"#,
        r#"mail: {_nregex: "^b"}"#,
        r#"path: {_eq: "a.b", _in: ["a.b"], _descendant: "a", _ancestor_any: ["a.b.c"]}"#,
        r#"path: {_matches: "a.*", _matches_any: ["a.*"], _matches_fulltext: "b"}"#,
        r#"tags: {_eq: "k=>1"}"#,
        "visits: {}",
    ] {
        let query = format!("{{ login(where: {{{filter}}}) {{ id }} }}");
        assert_eq!(logins.column(&query).await, json!([1]), "{filter}");
        let polled = logins.poll(&format!("subscription {query}"), &[json!({}), json!({})]).await;
        assert_eq!(polled[1], json!({"login": [{"id": 1}]}), "{filter}");
    }
    let query =
        r#"{ login_by_pk(mail: "ANN") { visits { id } } login_aggregate { aggregate { max { mail } } } }"#;
    assert_eq!(
        logins.data(query).await,
        json!({"login_by_pk": {"visits": [{"id": 5}]}, "login_aggregate": {"aggregate": {"max": {"mail": "Bob"}}}})
    );
}

#[tokio::test]
async fn a_permission_hides_what_it_would_with_the_extension_on_the_path() {
    for (filter, ids) in [
        (json!({"mail": {"_nin": ["ANN"]}}), [2]),
        (json!({"mail": {"_nin": ["X-Hasura-User-Id"]}}), [2]),
        (json!({"mail": {"_cne": "alias"}}), [2]),
        (json!({"mail": {"_cne": "note"}}), [1]),
    ] {
        let rule = permission("user", json!({"columns": "*", "filter": filter}));
        let metadata = json!({"tables": [{"table": "login", "select_permissions": [rule]}]});
        let mut logins = TestApi::with(LOGINS, metadata, Value::Null).await;
        logins.act_as("user", "Ann");
        assert_eq!(logins.column("{ login { id } }").await, json!(ids), "{filter}");
    }
}

#[tokio::test]
async fn min_and_max_are_offered_exactly_where_they_work() {
    let mut table = TestApi::new(
        "create type mood as enum ('sad', 'glad');
         create table t (span int4range, spot point, page xml, mac macaddr, words tsvector, spots point[], docs json[],
             wait interval, net cidr, mood mood, names varchar[], day date, spans int4range[]);
         insert into t (spots, docs, names, spans) select '{}', '{}', '{a}', '{empty}' from generate_series(1, 2)",
    )
    .await;
    let offered = table.data(r#"{ __type(name: "t_max_fields") { fields { name } } }"#).await;
    let offered: Vec<_> =
        offered["__type"]["fields"].as_array().unwrap().iter().filter_map(|it| it["name"].as_str()).collect();
    assert_eq!(offered, ["day", "mood", "names", "net", "spans", "wait"]);
    let fields = offered.join(" ");
    let extremes = table
        .data(&format!("{{ t_aggregate {{ aggregate {{ min {{ {fields} }} max {{ {fields} }} }} }} }}"))
        .await;
    assert_eq!(extremes["t_aggregate"]["aggregate"]["min"]["names"], json!(["a"]));
}
