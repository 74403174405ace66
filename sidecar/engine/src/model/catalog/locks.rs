//! The reads of a load that must lock a user's table or view. They pass over what is locked instead of
//! waiting.

use std::collections::{HashMap, HashSet};

use serde::de::DeserializeOwned;

use super::encoding::fetch_json;
use crate::base::{Code, Database, Error, Statement, decode};

/// A lock can be taken just after `pg_locks` was read. After this many timeouts, all the rest counts as
/// locked.
const MAX_TIMEOUTS: usize = 3;

const VIEW_COMMANDS: &str =
    "SELECT coalesce(json_object_agg(id, pg_relation_is_updatable(id::oid, true)), '{}')::text
    FROM json_array_elements_text($1::json) id";

pub(crate) struct LockAvoidingReader<'d, D> {
    database: &'d mut D,
    /// `None` until `pg_locks` has been read, and again after a timeout.
    blocked: Option<HashSet<u32>>,
    timeouts: usize,
}

impl<'d, D: Database> LockAvoidingReader<'d, D> {
    pub fn new(database: &'d mut D) -> Self {
        Self { database, blocked: None, timeouts: 0 }
    }

    /// The JSON that a statement reads from one relation. `None` if that is locked.
    pub async fn read<T: DeserializeOwned>(
        &mut self,
        relation: u32,
        statement: &Statement,
    ) -> Result<Option<T>, Error> {
        if self.unblocked(&[relation]).await?.is_empty() {
            return Ok(None);
        }
        self.fetch(statement).await
    }

    /// The bits of `pg_relation_is_updatable` for each of the views that is not locked.
    pub async fn view_commands(&mut self, views: &[u32]) -> Result<HashMap<u32, u8>, Error> {
        loop {
            let free = self.unblocked(views).await?;
            if free.is_empty() {
                return Ok(HashMap::new());
            }
            if let Some(commands) =
                self.fetch(&Statement::new(VIEW_COMMANDS).bind(serde_json::json!(free))).await?
            {
                return Ok(commands);
            }
        }
    }

    async fn unblocked(&mut self, relations: &[u32]) -> Result<Vec<u32>, Error> {
        if relations.is_empty() || self.timeouts == MAX_TIMEOUTS {
            return Ok(Vec::new());
        }
        let blocked = match &mut self.blocked {
            Some(known) => known,
            unknown => {
                let answer = self.database.fetch(&Statement::new(include_str!("blocked.sql"))).await?;
                unknown.insert(decode(answer.as_deref())?)
            }
        };
        Ok(relations.iter().copied().filter(|relation| !blocked.contains(relation)).collect())
    }

    async fn fetch<T: DeserializeOwned>(&mut self, statement: &Statement) -> Result<Option<T>, Error> {
        match fetch_json(self.database, statement).await {
            // Reading several views can deadlock with a migration that locks them in another order.
            Err(error) if matches!(error.code, Code::LockTimeout | Code::DeadlockDetected) => {
                self.timeouts += 1;
                self.blocked = None;
                Ok(None)
            }
            answer => answer.map(Some),
        }
    }
}
