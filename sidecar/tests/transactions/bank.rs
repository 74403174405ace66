//! The database that most of these tests share the shape of.

use graphql_tx_testkit::{Database, Launch, Link, Sidecar};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_graphql-tx");

pub const SCHEMA: &str = "
    create table account (id int primary key, balance int not null);
    insert into account values (1, 100), (2, 100);
    create table entry (
        id int primary key,
        account_id int references account deferrable initially deferred,
        author text default nullif(current_setting('hasura.user', true), '')::json ->> 'x-hasura-user-id'
    );
    create view session as select
        pg_backend_pid() as pid, current_user::text as role, current_setting('hasura.user', true) as variables,
        current_setting('transaction_isolation') as isolation, current_setting('app.leak', true) as leak;
    create view slow as select 1 as id from pg_sleep(120);
";

pub const BALANCES: &str = "select string_agg(balance::text, ' ' order by id) from account";
pub const ENTRIES: &str = "select string_agg(id::text, ' ' order by id) from entry";

pub struct Bank {
    pub database: Database,
    pub sidecar: Sidecar,
}

impl Bank {
    pub async fn open(settings: Value) -> Self {
        let database = Database::new(SCHEMA).await;
        let sidecar = launch(&database.url(), settings).start().await;
        Self { database, sidecar }
    }

    /// With a link to Postgres that can be broken.
    pub async fn open_over_link(settings: Value) -> (Self, Link) {
        let database = Database::new(SCHEMA).await;
        let link = Link::to(database.server.port).await;
        let sidecar = launch(&link.url(&database.name), settings).start().await;
        (Self { database, sidecar }, link)
    }

    pub async fn balances(&self) -> String {
        self.database.text(BALANCES).await
    }

    pub async fn entries(&self) -> String {
        self.database.text(ENTRIES).await
    }

    /// Whether every account can be locked within `lock_timeout`.
    pub async fn can_lock(&self, lock_timeout: &str) -> bool {
        let sql = format!("set lock_timeout = '{lock_timeout}'; select from account for update");
        self.database.connect().await.try_text(&sql).await.is_ok()
    }
}

pub fn launch(url: &str, settings: Value) -> Launch {
    Launch::new(BINARY, url).config(settings)
}

pub fn deposit(account: i32, amount: i32) -> String {
    format!("mutation {{ {} }}", deposit_field(account, amount))
}

pub fn deposit_field(account: i32, amount: i32) -> String {
    format!("update_account_by_pk(pk_columns: {{id: {account}}}, _inc: {{balance: {amount}}}) {{ balance }}")
}

pub fn add_entry(id: i32) -> String {
    format!("mutation {{ insert_entry_one(object: {{id: {id}}}) {{ id }} }}")
}

/// Fails only when the transaction ends.
pub const ENTRY_OF_NO_ACCOUNT: &str = "mutation { insert_entry_one(object: {id: 9, account_id: 99}) { id } }";

pub const SESSION: &str = "{ session { pid role variables isolation leak } }";
