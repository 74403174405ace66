//! Keeps the current generation in step with the files and the database. A bad edit keeps the last good state.

mod files;
mod schema;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use files::{Contents, Files};
use graphql_tx_config::SidecarStatus;
use graphql_tx_engine::{Code, Error, Statement};
use schema::SchemaLoader;
use tokio::time::Instant;

use super::Endpoint;
use crate::generation::Generation;
use crate::inputs::flags::ServeFlags;
use crate::postgres::{Postgres, fetch_json};
use crate::store::Tables;

/// How often files are looked at, and how soon an unreachable database is tried again.
const TICK: Duration = Duration::from_millis(250);

pub struct Reloader {
    files: Files,
    schema: SchemaLoader,
    /// The revision of the last files that were taken whole.
    revision: Option<String>,
    /// The time zone and the date order that were last logged.
    logged_time_settings: Option<(String, String)>,
    logged_notices: HashSet<String>,
}

impl Reloader {
    /// Reads the files for the first time. Bad metadata is no reason to exit: the app must still start.
    pub fn start(flags: ServeFlags) -> Result<(Self, Arc<Endpoint>), String> {
        let (name, advertised, mut files) = (flags.name.clone(), flags.advertise, Files::new(flags));
        let Contents { revision, generation, metadata } = files.read(None);
        let endpoint = Endpoint::new(name, advertised, generation?);
        if let Err(error) = &metadata {
            tracing::error!(error, "the metadata cannot be read; nothing is served until it can");
            endpoint.health.lock().status.reload_error = Some(error.clone());
        }
        let schema = SchemaLoader::new(metadata);
        Ok((
            Self { files, schema, revision, logged_time_settings: None, logged_notices: HashSet::new() },
            endpoint,
        ))
    }

    pub async fn run(mut self, endpoint: Arc<Endpoint>) {
        while endpoint.supervisor.catch_panic("reload", self.watch(&endpoint)).await.is_none() {
            // The panic may have lost an edit.
            self.files.read_again_soon();
            endpoint.started.cancel();
        }
    }

    async fn watch(&mut self, endpoint: &Endpoint) {
        let mut next_poll = Instant::now();
        loop {
            let is_edited = self.files.are_edited();
            if is_edited || Instant::now() >= next_poll {
                let mut generation = Generation::clone(&endpoint.generation.load());
                if is_edited {
                    generation = self.take_edit(endpoint, generation).await;
                }
                let interval = generation.settings.schema_poll_interval.get();
                let has_answered = self.publish(endpoint, generation).await;
                next_poll = Instant::now() + if has_answered { interval } else { TICK };
            }
            endpoint.started.cancel();
            tokio::time::sleep_until(next_poll.min(Instant::now() + TICK)).await;
        }
    }

    /// Returns the generation that the files now describe, or `current` if they are refused.
    async fn take_edit(&mut self, endpoint: &Endpoint, current: Generation) -> Generation {
        let Contents { revision, mut generation, metadata } = self.files.read(Some(&current));
        // Only Postgres knows its zones, and no session could open with one that it does not know.
        if let Some(zone) = generation.as_ref().ok().and_then(|it| it.settings.time_zone.clone())
            && Some(&zone) != current.settings.time_zone.as_ref()
            && let Some(refusal) = current.postgres.refusal_of_time_zone(&zone).await
        {
            generation = Err(format!("timeZone: {refusal}"));
        }
        let error = generation.as_ref().err().or(metadata.as_ref().err()).cloned();
        match &error {
            Some(error) => {
                tracing::error!(error, "an edit was not taken; the last good version stays in force")
            }
            None => {
                tracing::info!("read the changed files");
                self.revision = revision;
            }
        }
        endpoint.health.lock().status.reload_error = error;

        self.schema.set_metadata(metadata);
        let Ok(generation) = generation else { return current };
        if generation.settings != current.settings || !Arc::ptr_eq(&generation.postgres, &current.postgres) {
            self.schema.invalidate();
        }
        generation
    }

    /// Brings the schema up to date and puts `generation` in force. Says whether Postgres answered.
    async fn publish(&mut self, endpoint: &Endpoint, mut generation: Generation) -> bool {
        let postgres = generation.postgres.clone();
        let max_connections = async {
            let mut connection = postgres.control().await?;
            self.schema.refresh(&mut connection, &generation.settings).await?;
            fetch_json(&mut connection, &Statement::new("select current_setting('max_connections')")).await
        };
        let max_connections = max_connections.await;
        generation.api = self.schema.api(max_connections.as_ref().err());

        let problems =
            generation.api.iter().flat_map(|api| api.problems()).filter(|problem| problem.inconsistent);
        let mut problems: Vec<_> = problems.map(|problem| problem.message.clone()).collect();
        if max_connections.is_ok() && generation.settings.collections.enabled {
            let refusal = endpoint.store.ensure(&postgres, Tables::Collections).await.err();
            problems.extend(refusal.map(|error| format!("collections cannot be stored: {error}")));
        }
        endpoint.generation.store(Arc::new(generation));
        self.log_changed_notices(&postgres);

        let status = &mut endpoint.health.lock().status;
        status.revision.clone_from(&self.revision);
        status.problems = problems;
        status.time_zone = self.logged_time_settings.clone().map(|(zone, _)| zone);
        report_database(status, &max_connections);
        max_connections.is_ok()
    }

    fn log_changed_notices(&mut self, postgres: &Postgres) {
        let current = postgres.time_zone_and_date_order();
        if let Some((time_zone, date_order)) =
            current.as_ref().filter(|_| current != self.logged_time_settings)
        {
            tracing::info!(time_zone, date_order, "sessions use this time zone and date order");
            postgres.time_zone_warning().iter().for_each(|warning| tracing::warn!("{warning}"));
            self.logged_time_settings = current;
        }
        for notice in postgres.notices() {
            if self.logged_notices.insert(notice.clone()) {
                tracing::warn!("{notice}");
            }
        }
    }
}

fn report_database(status: &mut SidecarStatus, max_connections: &Result<u32, Error>) {
    match max_connections {
        Ok(count) => {
            if status.database_error.take().is_some() {
                tracing::info!("the database answers again");
            }
            (status.database_reachable, status.database_max_connections) = (true, Some(*count));
        }
        // Waiting behind a lock or behind decisions says nothing against the database, which serves all else.
        Err(error @ Error { code: Code::LockTimeout | Code::PoolExhausted, .. }) => {
            tracing::debug!(%error, "could not look for a migration; trying again");
        }
        Err(Error { message, .. }) => {
            if status.database_error.replace(message.clone()).as_ref() != Some(message) {
                tracing::warn!(error = message, "cannot read the database; trying again");
            }
            status.database_reachable = false;
        }
    }
}
