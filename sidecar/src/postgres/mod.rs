//! The only module that talks to sqlx.

mod backend;
mod begin;
mod connection;
mod errors;
mod isolation;
mod pool;
mod target;

pub use begin::Begin;
pub use connection::Connection;
pub use isolation::Isolation;
pub use pool::{Autocommit, Lane, Postgres};
pub use target::{Target, TargetParts};

use graphql_tx_engine::{Code, Database, Error, Statement};
use serde::de::DeserializeOwned;

/// Runs a statement that returns JSON, and reads it. No row reads as `null`.
pub async fn fetch_json<T: DeserializeOwned>(
    database: &mut impl Database,
    statement: &Statement,
) -> Result<T, Error> {
    read_json(database.fetch(statement).await?)
}

pub fn read_json<T: DeserializeOwned>(text: Option<String>) -> Result<T, Error> {
    serde_json::from_str(text.as_deref().unwrap_or("null"))
        .map_err(|error| Error::new(Code::Unexpected, format!("Postgres sent an unexpected answer: {error}")))
}
