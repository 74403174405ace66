//! The engine's entry points.

use std::sync::Arc;

use graphql_tx_config::Settings;

use crate::{Code, Database, Error, Request, Session};

fn not_built() -> Error {
    Error::new(Code::NotSupported, "the planner is not built yet")
}

/// A Hasura metadata export, version 2 or 3.
#[derive(Clone, Debug, PartialEq)]
pub struct Metadata;

impl Metadata {
    /// Fails only if the document as a whole is not metadata. A bad entry becomes a [`Problem`].
    pub fn from_json(_export: serde_json::Value) -> Result<Self, Error> {
        Ok(Self)
    }
}

/// Something that is not served as the user wrote it.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub message: String,
    /// True if an entry does not fit the database. False for a notice, such as a feature that we do not run.
    pub inconsistent: bool,
}

/// A table that an operation reads or writes. Equal across reloads for the same table.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableId(pub Arc<str>);

/// Everything that is served for one state of the database, the metadata and the settings.
pub struct Api;

impl Api {
    /// Reads the catalog, and the rows of enum tables.
    pub async fn load(
        _database: &mut impl Database,
        _metadata: Option<&Metadata>,
        _settings: &Settings,
    ) -> Result<Self, Error> {
        Ok(Self)
    }

    /// Whether a migration or an enum table's rows have changed since `load`. Cheap enough to poll.
    pub async fn is_stale(&self, _database: &mut impl Database) -> Result<bool, Error> {
        Ok(false)
    }

    pub fn problems(&self) -> &[Problem] {
        &[]
    }

    /// The schema that this session sees.
    pub fn sdl(&self, _session: &Session) -> Result<String, Error> {
        Err(not_built())
    }

    /// Validates a request and binds its variables. Needs no connection.
    pub fn plan(&self, _request: &Request, _session: &Session) -> Result<Operation, Error> {
        Err(not_built())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OperationKind {
    Query,
    Mutation,
    Subscription,
}

/// The least that an operation needs in order to run correctly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// It sends no statement: introspection, for one.
    Nothing,
    /// One read that takes no lock and cannot see `hasura.user`, so it needs no BEGIN.
    Connection,
    /// A transaction, with the session's settings.
    Transaction,
}

/// A planned operation with its variables bound. It can run more than once.
pub struct Operation;

impl Operation {
    pub fn kind(&self) -> OperationKind {
        OperationKind::Query
    }

    pub fn name(&self) -> Option<&str> {
        None
    }

    pub fn needs(&self) -> Needs {
        Needs::Nothing
    }

    /// Sends the statements in order. After an error the caller must roll back.
    pub async fn run(&self, _database: &mut impl Database) -> Result<Output, Error> {
        Err(not_built())
    }
}

#[derive(Debug, Default)]
pub struct Output {
    /// The JSON text of the response's `data`.
    pub data: String,
    /// The tables that were written. `None` if that cannot be told, as when a function ran.
    pub written: Option<Vec<TableId>>,
}
