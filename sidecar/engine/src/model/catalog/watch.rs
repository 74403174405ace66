//! Notices a migration, or a change to an enum table, without a trigger in the user's database.

use std::sync::{Mutex, PoisonError};

use super::CatalogScope;
use crate::base::{Database, Error, Statement};

pub(crate) struct CatalogWatch {
    scope: CatalogScope,
    fingerprint: String,
    /// Statements that read enum tables, each with what it returned.
    rows: Vec<(Statement, Option<String>)>,
    /// The last snapshot in which nothing had changed.
    verified: Mutex<String>,
}

impl CatalogWatch {
    /// Takes the fingerprint. It must precede the reading of the catalog, so that no migration is missed.
    pub async fn start(database: &mut impl Database, scope: CatalogScope) -> Result<Self, Error> {
        let (_, fingerprint) = look(database, &scope, String::new()).await?;
        Ok(Self { scope, fingerprint, rows: Vec::new(), verified: Mutex::default() })
    }

    pub fn scope(&self) -> &CatalogScope {
        &self.scope
    }

    /// Runs a statement, and from now on counts another result as a change.
    pub async fn fetch(
        &mut self,
        database: &mut impl Database,
        statement: Statement,
    ) -> Result<Option<String>, Error> {
        let result = database.fetch(&statement).await?;
        self.rows.push((statement, result.clone()));
        Ok(result)
    }

    pub async fn has_changed(&self, database: &mut impl Database) -> Result<bool, Error> {
        let verified = self.verified.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let (snapshot, fingerprint) = look(database, &self.scope, verified).await?;
        if fingerprint.is_empty() {
            return Ok(false);
        }
        if fingerprint != self.fingerprint {
            return Ok(true);
        }
        for (statement, result) in &self.rows {
            if database.fetch(statement).await? != *result {
                return Ok(true);
            }
        }
        *self.verified.lock().unwrap_or_else(PoisonError::into_inner) = snapshot;
        Ok(false)
    }
}

async fn look(
    database: &mut impl Database,
    scope: &CatalogScope,
    known: String,
) -> Result<(String, String), Error> {
    let statement = scope.statement(include_str!("fingerprint.sql")).bind(known);
    let answer = database.fetch(&statement).await?.unwrap_or_default();
    let (snapshot, fingerprint) = answer.split_once(' ').unwrap_or_default();
    Ok((snapshot.to_owned(), fingerprint.to_owned()))
}
