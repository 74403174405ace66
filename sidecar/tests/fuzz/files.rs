//! Damaged settings and metadata are refused or reported, and never cause a panic.

use std::collections::HashMap;

use graphql_tx_config::{Settings, files};
use graphql_tx_engine::{Api, Code, Database, Error, Metadata, Request, Session, Statement};
use serde_json::{Value, json};
use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::{SCHEMA, cases, mutate};

const SETTINGS: &str = "
schemas: [public]
pool: {maxConnections: 10, acquireTimeout: 1m30s}
transactions: {idleTimeout: &a 500ms, lockTimeout: *a, maxRetries: 3}
cors:
  allowedOrigins: ['https://*.example.com']
hooks:
  - {table: public.note, operation: create, when: before, url: 'http://127.0.0.1:3000/check'}
";

#[test]
fn settings_that_are_accepted_can_be_written_and_read_again() {
    let utf16: Vec<u8> =
        "\u{FEFF}".encode_utf16().chain(SETTINGS.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let tree = files::parse_document(SETTINGS).unwrap();
    let mut accepted = 0;
    for mut random in cases(3000) {
        let bytes = match random.u8(0..3) {
            0 => mutate::bytes(&mut random, &utf16),
            1 => mutate::text(&mut random, SETTINGS).into_bytes(),
            _ => mutate::json(&mut random, &tree).to_string().into_bytes(),
        };
        let document = files::decode(&bytes).and_then(|text| files::parse_document(&text));
        let Some(settings) = document.ok().and_then(|document| Settings::from_value(document).ok()) else {
            continue;
        };
        let written = files::to_yaml(&serde_json::to_value(&settings).unwrap()).unwrap();
        assert_eq!(
            Settings::from_value(files::parse_document(&written).unwrap()).ok(),
            Some(settings),
            "{written}"
        );
        accepted += 1;
    }
    assert!(accepted > 100, "only {accepted} cases were accepted");
}

/// Caches the result of each statement, since the catalog does not change in these tests.
struct Catalog {
    wire: PgConnection,
    answers: HashMap<String, Option<String>>,
}

impl Database for Catalog {
    async fn fetch(&mut self, statement: &Statement) -> Result<Option<String>, Error> {
        let key = format!("{statement:?}");
        if let Some(answer) = self.answers.get(&key) {
            return Ok(answer.clone());
        }
        let query = sqlx::query_scalar(AssertSqlSafe(statement.sql.clone()));
        let query = statement.params.iter().fold(query, |query, param| query.bind(param.clone()));
        let answer = query.fetch_optional(&mut self.wire).await;
        let answer = answer.map_err(|error| Error::new(Code::Unexpected, error.to_string()))?.flatten();
        Ok(self.answers.entry(key).or_insert(answer).clone())
    }
}

fn good_metadata() -> Value {
    let own = json!({"_or": [{"author": {"id": {"_eq": "X-Hasura-User-Id"}}},
                             {"_exists": {"_table": "author", "_where": {"name": {"_in": ["Ada"]}}}}]});
    let note = json!({
        "table": {"schema": "public", "name": "note"},
        "configuration": {"custom_root_fields": {"select_by_pk": "one"}, "custom_column_names": {"body": "text"}},
        "object_relationships": [{"name": "author", "using": {"foreign_key_constraint_on": "author_id"}}],
        "select_permissions": [{"role": "user", "permission": {"columns": ["id", "body"], "filter": own, "limit": 5}}],
        "insert_permissions": [{"role": "user", "permission": {"columns": "*", "check": {}, "set": {"author_id": "X-Hasura-User-Id"}}}],
    });
    let mapping = json!({"remote_table": "note", "column_mapping": {"id": "author_id"}});
    let author = json!({"table": "author", "array_relationships": [{"name": "notes", "using": {"manual_configuration": mapping}}]});
    json!({
        "version": 3,
        "sources": [{"name": "default", "kind": "postgres", "tables": [note, author]}],
        "inherited_roles": [{"role_name": "editor", "role_set": ["user"]}],
        "api_limits": {"depth_limit": {"global": 5, "per_role": {"user": 4}}},
    })
}

#[tokio::test]
async fn metadata_that_is_accepted_gives_every_role_a_valid_schema() {
    let database = graphql_tx_testkit::Database::new(SCHEMA).await;
    let mut catalog =
        Catalog { wire: PgConnection::connect(&database.url()).await.unwrap(), answers: HashMap::new() };
    let (good, mut planned) = (good_metadata(), 0);
    for mut random in cases(400) {
        let export = mutate::json(&mut random, &good);
        let Ok(metadata) = Metadata::from_json(export.clone()) else { continue };
        let Ok(api) = Api::load(&mut catalog, Some(&metadata), &Settings::default()).await else { continue };
        let role = mutate::pick(&mut random, &["admin", "user", "editor"]).to_string();
        let variables = [("x-hasura-user-id".to_owned(), "1".to_owned())].into();
        let session = Session { role, variables, ..Session::admin() };
        let sdl = api.sdl(&session).unwrap();
        let parsed = apollo_compiler::Schema::parse_and_validate(sdl, "schema");
        assert!(parsed.is_ok(), "{export} gave {}", parsed.unwrap_err().errors);
        let request = Request { query: "{ note { id text } }".to_owned(), ..Request::default() };
        planned += usize::from(api.plan(&request, &session).is_ok());
    }
    assert!(planned > 100, "only {planned} cases could be queried");
}
