//! Notices a migration without a trigger in the user's database.

use std::sync::{Mutex, PoisonError};

use super::CatalogScope;
use crate::base::{Database, Error};

pub(crate) struct CatalogWatch {
    scope: CatalogScope,
    fingerprint: String,
    /// The last snapshot that was passed to `confirm`.
    confirmed: Mutex<String>,
}

/// What has happened in the database since the last look.
pub(crate) enum Activity {
    NoCommit,
    /// Transactions have committed, up to this snapshot, and left the catalog as it was.
    Commits(String),
    Migration,
}

impl CatalogWatch {
    /// Takes the fingerprint. It must precede the reading of the catalog, so that no migration is missed.
    pub async fn start(database: &mut impl Database, scope: CatalogScope) -> Result<Self, Error> {
        let (_, fingerprint) = snapshot_and_fingerprint(database, &scope, String::new()).await?;
        Ok(Self { scope, fingerprint, confirmed: Mutex::default() })
    }

    pub fn scope(&self) -> &CatalogScope {
        &self.scope
    }

    pub async fn look(&self, database: &mut impl Database) -> Result<Activity, Error> {
        let confirmed = self.confirmed.lock().unwrap_or_else(PoisonError::into_inner).clone();
        Ok(match snapshot_and_fingerprint(database, &self.scope, confirmed).await? {
            (_, fingerprint) if fingerprint.is_empty() => Activity::NoCommit,
            (snapshot, fingerprint) if fingerprint == self.fingerprint => Activity::Commits(snapshot),
            _ => Activity::Migration,
        })
    }

    /// Records that the commits up to this snapshot changed nothing that is served.
    pub fn confirm(&self, snapshot: String) {
        *self.confirmed.lock().unwrap_or_else(PoisonError::into_inner) = snapshot;
    }
}

async fn snapshot_and_fingerprint(
    database: &mut impl Database,
    scope: &CatalogScope,
    known: String,
) -> Result<(String, String), Error> {
    let statement = scope.statement(include_str!("fingerprint.sql")).bind(known);
    let answer = database.fetch(&statement).await?.unwrap_or_default();
    let (snapshot, fingerprint) = answer.split_once(' ').unwrap_or_default();
    Ok((snapshot.to_owned(), fingerprint.to_owned()))
}
