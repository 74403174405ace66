//! A faulty part that does not misbehave as it says would let other tests pass for nothing.

use std::time::Duration;

use crate::{Cut, Database, Link, Pooler, SqlSession, eventually};

#[tokio::test]
async fn a_killed_pooler_drops_its_clients_and_restarts_on_its_port() {
    let Database { server, name } = Database::new("").await;
    for mut pooler in [
        Pooler::pgbouncer(&server, server.port, "", &["ignore_startup_parameters = extra_float_digits"]),
        Pooler::pgpool(&server, server.port, &[]),
    ] {
        for _ in 0..2 {
            let mut session = SqlSession::connect(&format!("{}?sslmode=disable", pooler.url(&name))).await;
            assert_eq!(session.text("select current_database()").await, name);
            pooler.kill();
            assert!(session.try_text("select 1").await.is_err());
            eventually("nothing listens", async || {
                std::net::TcpStream::connect(("127.0.0.1", pooler.port)).is_err()
            })
            .await;
            pooler.restart();
        }
    }
}

#[tokio::test]
async fn a_cut_spares_unmarked_connections_and_says_its_last_words() {
    let database = Database::new("create table note (text text)").await;
    let link = Link::to(database.server.port).await;
    for (severity, saved) in [("FATAL", "1"), ("ERROR", "2")] {
        let mut session = SqlSession::connect(&link.url(&database.name)).await;
        link.last_words(severity, "58000");
        link.cut_marked_at("marked", "commit", Cut::After);
        session.execute("begin; commit").await;
        session.execute("begin; insert into note values ('marked')").await;
        let error = session.try_text("commit").await.expect_err("it is cut");
        assert!(error.contains("the link lost its server"), "{error}");
        assert_eq!(database.text("select count(*) from note").await, saved);
    }
}

#[tokio::test]
async fn a_link_drops_only_the_named_startup_parameters() {
    let database = Database::new("").await;
    let link = Link::to(database.server.port).await;
    link.drop_startup_parameters(&["application_name"]);
    let url = format!("{}?application_name=mine&options=-c%20work_mem%3D7MB", link.url(&database.name));
    let settings = "select current_setting('application_name'), current_setting('work_mem')";
    assert_eq!(SqlSession::connect(&url).await.text(settings).await, "|7MB");
}

#[tokio::test]
async fn forgotten_connections_are_silent_and_new_ones_work() {
    let database = Database::new("").await;
    let link = Link::to(database.server.port).await;
    let mut old = SqlSession::connect(&link.url(&database.name)).await;
    link.forget_open_connections();
    assert_eq!(SqlSession::connect(&link.url(&database.name)).await.text("select 1").await, "1");
    assert!(tokio::time::timeout(Duration::from_millis(300), old.try_text("select 1")).await.is_err());
}
