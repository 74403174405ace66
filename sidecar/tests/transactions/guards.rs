//! Permission queries.

use graphql_tx_testkit::{Database, code};
use serde_json::{Value, json};

use crate::bank::launch;
use crate::blog::{ADA, BLOG, Blog, SPEC_QUERY, TITLES, as_ada, rule, spec_mutation};

const OWN_ARTICLE: &str = "{ someArticleExists(filter: {id: $node_id, author: {id: $user_id}}) }";

impl Blog {
    async fn with_rules(rules: &[Value]) -> Self {
        Self::open(json!({"permissionQueries": rules})).await
    }

    /// Each is mutation fields, and whether Ada may run them.
    async fn assert_allowed(&self, cases: &[(&str, bool)]) {
        for (fields, allowed) in cases {
            let response = self.ada(&format!("mutation {{ {fields} }}")).await;
            assert_eq!(
                code(&response),
                if *allowed { "" } else { "permission-error" },
                "{fields}: {response}"
            );
        }
    }
}

#[tokio::test]
async fn the_specifications_query_needs_to_run_after_the_writes() {
    let before = Blog::with_rules(&[rule("article", "create", "before", SPEC_QUERY)]).await;
    assert_eq!(code(&before.ada(&spec_mutation("Søren Bramer")).await), "permission-error");

    let after = Blog::with_rules(&[rule("article", "create", "after", SPEC_QUERY)]).await;
    assert_eq!(code(&after.ada(&spec_mutation("Mallory")).await), "permission-error");
    assert_eq!(after.database.text("select count(*) from author").await, "2");
    assert_eq!(code(&after.ada(&spec_mutation("Søren Bramer")).await), "");
    assert_eq!(after.titles().await, "a b first second");
    assert_eq!(code(&after.sidecar.query(&spec_mutation("by an admin")).await), "");
}

#[tokio::test]
async fn every_row_touched_must_pass_by_whichever_field() {
    for when in ["before", "after"] {
        let own =
            "{ someAuthorExists(filter: {_and: [{id: $node_author_id}, {id: {_eq: $x_hasura_user_id}}]}) }";
        let rules = [
            rule("article", "update", when, own),
            rule("article", "delete", when, own),
            rule("note", "delete", when, own),
        ];
        let blog = Blog::with_rules(&rules).await;
        blog.database.execute("insert into note values ('x', 101), ('x', 101), ('y', 102)").await;
        let on_conflict = "on_conflict: {constraint: article_pkey, update_columns: [title]}";
        let upsert =
            |objects: &str| format!("insert_article(objects: {objects}, {on_conflict}) {{ affected_rows }}");
        blog.assert_allowed(&[
            (r#"update_article(where: {}, _set: {title: "x"}) { affected_rows }"#, false),
            (r#"update_article_by_pk(pk_columns: {id: 102}, _set: {title: "x"}) { id }"#, false),
            (r#"update_article_many(updates: [{where: {id: {_eq: 102}}, _inc: {price: 1}}]) { affected_rows }"#, false),
            ("delete_article(where: {}) { affected_rows }", false),
            ("delete_note(where: {}) { affected_rows }", false),
            (&upsert(r#"[{id: 1, title: "x"}, {id: 102, title: "x"}]"#), false),
            (&format!(r#"insert_author_one(object: {{articles: {{data: [{{id: 102, title: "x"}}], {on_conflict}}}}}) {{ id }}"#), false),
            (&upsert(r#"[{id: 1, title: "new"}, {id: 101, title: "mine"}]"#), true),
            (r#"update_article(where: {author_id: {_eq: 101}}, _inc: {price: 1}) { returning { author { name } } }"#, true),
            (r#"delete_note(where: {text: {_eq: "x"}}) { affected_rows }"#, true),
            ("delete_article_by_pk(id: 999) { id }", true),
        ])
        .await;
        assert_eq!(
            blog.database.text("select id, title, price from article order by id").await,
            "1|new|0\n101|mine|1\n102|b|0"
        );
        assert_eq!(blog.database.text("select text from note").await, "y");
    }
}

#[tokio::test]
async fn an_input_is_the_value_that_the_write_would_leave() {
    let affordable =
        "{ someAuthorExists(filter: {id: {_gte: $input_price}, name: {_in: [\"Ada\", $input_title]}}) }";
    let blog = Blog::with_rules(&[
        rule("article", "create", "before", affordable),
        rule("article", "update", "before", affordable),
    ])
    .await;
    let upsert = |price: i32| {
        let on_conflict = "{constraint: article_pkey, update_columns: [price]}";
        format!(
            "insert_article_one(object: {{id: 101, price: {price}}}, on_conflict: {on_conflict}) {{ id }}"
        )
    };
    blog.assert_allowed(&[
        ("insert_article(objects: [{price: 1}, {price: 102}]) { affected_rows }", false),
        (r#"insert_article_one(object: {price: 102, title: "Bob"}) { id }"#, true),
        ("insert_article_one(object: {}) { id }", false),
        (&upsert(500), false),
        (&upsert(100), true),
        ("update_article_by_pk(pk_columns: {id: 101}, _inc: {price: 2}) { id }", false),
        (r#"update_article_by_pk(pk_columns: {id: 101}, _set: {title: "z"}) { id }"#, true),
    ])
    .await;
}

#[tokio::test]
async fn all_before_queries_run_before_any_write_and_later_fields_are_checked_too() {
    let known_author = "{ someAuthorExists(filter: {id: $input_author_id}) }";
    let blog = Blog::with_rules(&[
        rule("article", "create", "before", known_author),
        rule("article", "update", "before", OWN_ARTICLE),
    ])
    .await;
    let insert_then_update = |id: i32, author: i32| {
        format!(
            "insert_article_one(object: {{id: {id}, author_id: {author}}}) {{ id }}
             update_article_by_pk(pk_columns: {{id: {id}}}, _set: {{title: \"c\"}}) {{ id }}"
        )
    };
    blog.assert_allowed(&[
        (
            "insert_author_one(object: {id: 7}) { id } insert_article_one(object: {author_id: 7}) { id }",
            false,
        ),
        (&insert_then_update(1, 102), false),
        (&insert_then_update(2, 101), true),
    ])
    .await;
    assert_eq!(blog.titles().await, "a b c");
}

#[tokio::test]
async fn a_before_query_sees_the_locked_row_and_the_write_touches_no_other() {
    let blog = Blog::with_rules(&[rule("article", "update", "before", OWN_ARTICLE)]).await;
    let mut rival = blog.database.connect().await;
    for (meanwhile, expected, titles) in [
        (
            "update article set price = 1 where id = 101; insert into article values (1, 102, 'late')",
            "",
            "b late x",
        ),
        (
            "update article set author_id = 102, title = 'a' where id = 101; delete from article where id = 1",
            "permission-error",
            "a b",
        ),
    ] {
        rival.execute(&format!("begin; {meanwhile}")).await;
        let update =
            r#"mutation { update_article(where: {id: {_lt: 102}}, _set: {title: "x"}) { affected_rows } }"#;
        let (response, ()) = tokio::join!(blog.ada(update), async {
            blog.database.wait_until_blocked(1).await;
            rival.execute("commit").await;
        });
        assert_eq!((code(&response), blog.titles().await.as_str()), (expected, titles));
    }
}

#[tokio::test]
async fn an_after_query_spans_executes_and_forgets_what_a_savepoint_undid() {
    let has_article = "{ someAuthorExists(filter: {id: $node_id, articles: {}}) }";
    let blog = Blog::open(json!({"permissionQueries": [rule("author", "create", "after", has_article)], "twoPhaseCommit": {"enabled": true}})).await;
    let author = |id: i32| format!("mutation {{ insert_author_one(object: {{id: {id}}}) {{ id }} }}");
    for ending in ["commit", "prepare"] {
        let mut socket = blog.sidecar.begin(as_ada()).await;
        socket.data(&author(1)).await;
        assert_eq!(code(&socket.ask(json!({"type": ending})).await), "permission-error");
    }

    let mut socket = blog.sidecar.begin(as_ada()).await;
    socket.data(&author(1)).await;
    socket.ask(json!({"type": "savepoint", "payload": {"name": "a"}})).await;
    socket.data(&author(2)).await;
    socket.ask(json!({"type": "rollback_to", "payload": {"name": "a"}})).await;
    socket.data("mutation { insert_article_one(object: {author_id: 1}) { id } }").await;
    socket.commit().await;
    assert_eq!(blog.database.text("select id from author where id < 100").await, "1");
}

#[tokio::test]
async fn rows_are_checked_in_sets() {
    // The view's sequence moves once for each statement that runs the query.
    let database = Database::new(&format!(
        "{BLOG} create sequence runs; create view probe as select nextval('runs') as run"
    ))
    .await;
    let counted = "{ someProbeExists(filter: {run: {_gt: 0}}) someArticleExists(filter: {id: $node_id}) }";
    let sidecar =
        launch(&database.url(), json!({"permissionQueries": [rule("article", "create", "after", counted)]}))
            .start()
            .await;
    let query =
        "mutation ($rows: [article_insert_input!]!) { insert_article(objects: $rows) { affected_rows } }";
    let rows: Vec<_> = (1000..3000).map(|id| json!({"id": id})).collect();
    let response = sidecar.request(&ADA, json!({"query": query, "variables": {"rows": rows}})).await;
    assert_eq!(response["data"]["insert_article"]["affected_rows"], 2000);
    assert_eq!(database.text("select last_value from runs").await, "1");
}

#[tokio::test]
async fn a_query_that_cannot_work_is_reported_with_its_position_and_closes_its_table() {
    let broken = [
        (
            "{\n  someArticleExists(filter: {titel: \"x\"}) }",
            "line 2, column 30: public.article has no field titel",
        ),
        (
            "{ someArticleExists(filter: {id: $nobody}) }",
            "line 1, column 34: the server supplies no variable $nobody",
        ),
        ("{ someArticleExists(filter: {id: $node_nope}) }", "$node_nope names no column"),
        ("{ someArticleExists(filter: {id: {_like: 1}}) }", "no operator \"_like\""),
        ("{ somePostExists }", "line 1, column 3: no table \"Post\" is served"),
        ("{ article { id } }", "some<Table>Exists"),
        ("{ someArticleExists(", "line 1, column"),
    ];
    let blog = Blog::with_rules(&broken.map(|(query, _)| rule("article", "create", "after", query))).await;
    let problems = blog.sidecar.status().await["problems"].take();
    for (at, (_, expected)) in broken.iter().enumerate() {
        let problem = problems[at].as_str().unwrap();
        assert!(
            problem.starts_with(&format!("permissionQueries[{at}]")) && problem.contains(expected),
            "{problem}"
        );
    }
    assert_eq!(code(&blog.ada(&spec_mutation("Eve")).await), "permission-error");
    blog.assert_allowed(&[
        ("delete_article(where: {}) { affected_rows }", false),
        ("insert_author_one(object: {}) { id }", true),
    ])
    .await;
}

#[tokio::test]
async fn queries_add_to_permissions_bind_heirs_and_see_past_them() {
    let database = Database::new(BLOG).await;
    let permission = json!({"columns": ["title"], "check": {"title": {"_neq": "spam"}}, "set": {"author_id": "x-hasura-user-id"}});
    let metadata = json!({
        "version": 3,
        "sources": [{"name": "default", "kind": "postgres", "tables": [
            {"table": "author"},
            {"table": "article", "insert_permissions": [{"role": "user", "permission": permission}]},
        ]}],
        "inherited_roles": [{"role_name": "heir", "role_set": ["user"]}],
    });
    let rules = [rule(
        "article",
        "create",
        "before",
        r#"{ someAuthorExists(filter: {id: $input_author_id, name: "Ada"}) }"#,
    )];
    let sidecar =
        launch(&database.url(), json!({"permissionQueries": rules})).metadata(metadata).start().await;
    for (role, user, title, allowed) in [
        ("user", "101", "c", true),
        ("user", "101", "spam", false),
        ("user", "102", "d", false),
        ("heir", "102", "e", false),
        ("heir", "101", "f", true),
    ] {
        let query =
            format!(r#"mutation {{ insert_article(objects: {{title: "{title}"}}) {{ affected_rows }} }}"#);
        let response = sidecar
            .request(&[("x-hasura-role", role), ("x-hasura-user-id", user)], json!({"query": query}))
            .await;
        assert_eq!(code(&response), if allowed { "" } else { "permission-error" }, "{title}");
    }
    assert_eq!(database.text(TITLES).await, "a b c f");
}

#[tokio::test]
async fn a_row_is_checked_again_after_anything_in_the_mutation_changed_it() {
    let unsealed = r#"{ someArticleExists(filter: {id: $node_id, title: {_neq: "sealed"}, author: {}}) }"#;
    let rules = ["update", "delete"].map(|operation| rule("article", operation, "before", unsealed));
    let sql = "alter table article drop constraint article_author_id_fkey,
            add foreign key (author_id) references author on delete set null;
        create function seal() returns trigger language plpgsql
            as $$ begin update article set title = 'sealed'; return new; end $$;
        create trigger seal after insert on note for each row execute function seal()";
    let blog = Blog::with_rules(&rules).await;
    blog.database.execute(sql).await;
    let upsert = |object: &str, column: &str| {
        let on_conflict = format!("{{constraint: article_pkey, update_columns: {column}}}");
        format!("insert_article_one(object: {{id: 101, {object}}}, on_conflict: {on_conflict}) {{ id }}")
    };
    let seals = [
        r#"update_article_by_pk(pk_columns: {id: 101}, _set: {title: "sealed"}) { id }"#,
        &upsert(r#"title: "sealed""#, "title"),
        "insert_note_one(object: {}) { text }",
        "delete_author_by_pk(id: 101) { id }",
    ];
    let writes = [
        "update_article_by_pk(pk_columns: {id: 101}, _set: {price: 5}) { id }",
        &upsert("price: 5", "price"),
        "delete_article_by_pk(id: 101) { id }",
    ];
    for seal in seals {
        for write in writes {
            blog.assert_allowed(&[(&format!("a: {seal} b: {write}"), false)]).await;
        }
    }
    blog.assert_allowed(&[(&format!("a: {} b: {}", writes[0], writes[2]), true)]).await;
}
