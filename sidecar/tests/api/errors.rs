//! An error says where the fault is and what would be right, and reveals nothing that the role cannot see.

use serde_json::{Value, json};

use crate::fixture::{BLOG, TestApi, assert_mentions, blog_metadata, permission};

async fn blog() -> TestApi {
    let names =
        ["user", "blind"].map(|role| permission(role, json!({"columns": ["id", "name"], "filter": {}})));
    let mut metadata = blog_metadata(json!({"select_permissions": names}), json!({}));
    metadata["graphql_schema_introspection"] = json!({"disabled_for_roles": ["blind"]});
    metadata["sources"][0]["tables"]
        .as_array_mut()
        .expect("a list")
        .push(json!({"table": "mood", "is_enum": true}));
    let moods = "create table mood (name text primary key); insert into mood values ('glad'), ('sad');
        alter table author add mood text references mood";
    TestApi::with(&format!("{BLOG}{moods}"), metadata, Value::Null).await
}

fn error(blog: &TestApi, query: &str) -> Value {
    blog.plan(query, json!({"mood": "mad"})).err().expect(query).to_json()
}

#[tokio::test]
async fn it_points_at_the_fault_and_suggests_what_is_right() {
    let blog = blog().await;
    // The mark ^ is where the error points.
    for (marked, help) in [
        ("# é\r\n{ author {\n  id ^nmae } }", r#"has no field "nmae"; did you mean "name"?"#),
        ("{ ^authorByPk(id: 1) { id } }", r#"did you mean "author_by_pk"?"#),
        (" {query { author { ^nam } }}", r#"did you mean "name"?"#),
        ("{ author(^limt: 1) { id } }", r#"did you mean "limit"?"#),
        ("{ author(where: {id: {^eq: 1}}) { id } }", r#"did you mean "_eq"?"#),
        ("{ author(order_by: {id: ^up}) { id } }", "the choices are asc, asc_nulls_first,"),
        ("{ author(where: {mood: {_eq: ^mad}}) { id } }", "the choices are glad, sad"),
        (
            "query ($mood: mood_enum) { author(where: {mood: {_eq: ^$mood}}) { id } }",
            "the choices are glad, sad",
        ),
        ("mutation { insert_author_one(object: ^{karm: 1}) { id } }", r#"did you mean "karma"?"#),
        ("query (^$id: Int!) { author_by_pk(id: $id) { id } }", "needs a value"),
        ("{ author { ...^Gone } }", "is not defined"),
        ("{ author { id }^", r#"expected "}", but found the end of the document"#),
        ("{ author(limit: 1 ^{ id } }", r#"expected ")", but found {"#),
        ("{ author { ^} }", "expected a field inside { }"),
    ] {
        let before = marked.split('^').next().unwrap();
        let place = json!([{"line": before.lines().count(), "column": 1 + before.lines().last().unwrap().chars().count()}]);
        let error = error(&blog, &marked.replace('^', ""));
        assert_mentions(error["message"].as_str().unwrap(), &[help]);
        assert_eq!(error["locations"], place, "{marked}");
    }
}

#[tokio::test]
async fn it_names_the_role_and_suggests_only_what_the_role_may_learn() {
    let mut blog = blog().await;
    for (role, query, message) in [
        ("user", "{ author { karma } }", r#"the type author has no field "karma" for the role "user""#),
        ("user", "{ author { karmas } }", r#"the type author has no field "karmas" for the role "user""#),
        (
            "user",
            "{ author { nmae } }",
            r#"the type author has no field "nmae" for the role "user"; did you mean "name"?"#,
        ),
        ("user", "mutation { x }", r#"there are no mutations for the role "user""#),
        ("blind", "{ author { nmae } }", r#"the type author has no field "nmae" for the role "blind""#),
        (
            "stranger",
            "{ author { id } }",
            r#"the type query_root has no field "author" for the role "stranger""#,
        ),
    ] {
        blog.act_as(role, "1");
        assert_eq!(error(&blog, query)["message"], message);
    }
    for (role, choices) in [("user", Some("id, name")), ("blind", None)] {
        blog.act_as(role, "1");
        let error = error(&blog, "{ author(distinct_on: karma) { id } }");
        assert_eq!(error["message"].as_str().unwrap().split("the choices are ").nth(1), choices);
    }
}
