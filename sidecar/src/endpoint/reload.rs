//! Keeps what is served in step with the files and the database. A bad edit keeps the last good state.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use graphql_tx_engine::{Api, Code, Database, Error, Metadata, Statement};
use tokio::time::Instant;

use super::Endpoint;
use crate::generation::Generation;
use crate::identity::Authenticator;
use crate::inputs::flags::ServeFlags;
use crate::inputs::{Inputs, Stamps};
use crate::postgres::Postgres;
use crate::store::Tables;

/// How often files are looked at, and how soon an unreachable database is tried again.
const TICK: Duration = Duration::from_millis(250);

pub struct Reloader {
    flags: ServeFlags,
    inputs: Inputs,
    /// The files as they were when last read, and as they were one tick ago.
    read: Stamps,
    seen: Stamps,
    revision: Option<String>,
    /// An error only until there has been good metadata.
    metadata: Result<Option<Metadata>, String>,
    /// Whether the schema in use was built from the current settings and metadata.
    api_is_current: bool,
    /// The time zone and the date order that were last logged.
    logged_temporal: Option<(String, String)>,
    logged_notices: HashSet<String>,
}

impl Reloader {
    /// Reads the files for the first time. Bad metadata is no reason to exit: the app must still start.
    pub fn start(flags: ServeFlags) -> Result<(Self, Arc<Endpoint>), String> {
        let mut inputs = Inputs::default();
        let revision = read_revision(&flags, &mut inputs);
        let generation = read_generation(&flags, &mut inputs, None)?;
        let metadata = inputs.metadata(&flags.api);
        let endpoint = Endpoint::new(flags.name.clone(), flags.advertise, generation);
        if let Err(error) = &metadata {
            tracing::error!(error, "the metadata cannot be read; nothing is served until it can");
            endpoint.health.lock().status.reload_error = Some(error.clone());
        }
        let read = inputs.stamps();
        Ok((
            Self {
                flags,
                inputs,
                seen: read.clone(),
                read,
                revision,
                metadata,
                api_is_current: false,
                logged_temporal: None,
                logged_notices: HashSet::new(),
            },
            endpoint,
        ))
    }

    pub async fn run(mut self, endpoint: Arc<Endpoint>) {
        while endpoint.supervisor.catch_panic("reload", self.watch(&endpoint)).await.is_none() {
            // The panic may have lost an edit, so the files are read again.
            self.read.push(None);
            endpoint.started.cancel();
        }
    }

    async fn watch(&mut self, endpoint: &Endpoint) {
        let mut next_poll = Instant::now();
        loop {
            let edited = self.reread_if_edited(endpoint).await;
            if edited.is_some() || Instant::now() >= next_poll {
                let generation = edited.unwrap_or_else(|| Generation::clone(&endpoint.generation.load()));
                let interval = generation.settings.schema_poll_interval.get();
                let reachable = self.publish(endpoint, generation).await;
                next_poll = Instant::now() + if reachable { interval } else { TICK };
            }
            endpoint.started.cancel();
            tokio::time::sleep_until(next_poll.min(Instant::now() + TICK)).await;
        }
    }

    async fn reread_if_edited(&mut self, endpoint: &Endpoint) -> Option<Generation> {
        let stamps = self.inputs.stamps();
        // An editor that has emptied a file and not yet filled it must not switch off its guards.
        let settled = stamps == std::mem::replace(&mut self.seen, stamps.clone());
        if !settled || stamps == self.read {
            return None;
        }
        let current = endpoint.generation.load_full();
        let previous = std::mem::take(&mut self.inputs);
        let revision = read_revision(&self.flags, &mut self.inputs);
        let mut generation = read_generation(&self.flags, &mut self.inputs, Some(&current));
        let metadata = self.inputs.metadata(&self.flags.api);
        // An edit that came while we were reading is read at a later tick.
        self.read = if previous.stamps() == stamps { self.inputs.stamps() } else { Stamps::new() };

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

        // Settings and metadata are taken separately, so that bad metadata does not hold back a rotated password.
        let generation = generation.unwrap_or_else(|_| Generation::clone(&current));
        if metadata != self.metadata && (metadata.is_ok() || self.metadata.is_err()) {
            self.metadata = metadata;
            self.api_is_current = false;
        }
        self.api_is_current &=
            generation.settings == current.settings && Arc::ptr_eq(&generation.postgres, &current.postgres);
        Some(generation)
    }

    /// Brings the schema up to date and puts `generation` in force. Says whether Postgres answered.
    async fn publish(&mut self, endpoint: &Endpoint, mut generation: Generation) -> bool {
        let looked = self.refresh_api(&mut generation).await;
        if let (Err(error), false) = (&looked, self.api_is_current) {
            // The old schema may allow what the new settings forbid.
            generation.api = Err(error.clone());
        }
        let problems =
            generation.api.iter().flat_map(|api| api.problems()).filter(|problem| problem.inconsistent);
        let mut problems: Vec<_> = problems.map(|problem| problem.message.clone()).collect();
        if looked.is_ok() && generation.settings.collections.enabled {
            let refusal = endpoint.store.ensure(&generation.postgres, Tables::Collections).await.err();
            problems.extend(refusal.map(|error| format!("collections cannot be stored: {error}")));
        }
        let postgres = generation.postgres.clone();
        endpoint.generation.store(Arc::new(generation));
        self.log_changed_notices(&postgres);

        let status = &mut endpoint.health.lock().status;
        status.revision.clone_from(&self.revision);
        status.problems = problems;
        status.time_zone =
            postgres.time_zone_and_date_order().map(|(zone, _)| zone).or(status.time_zone.take());
        // Waiting behind a lock or behind decisions says nothing against the database, which serves all else.
        if let Err(error @ Error { code: Code::LockTimeout | Code::PoolExhausted, .. }) = &looked {
            tracing::debug!(%error, "could not look for a migration; trying again");
            return false;
        }
        let error = looked.as_ref().err().map(|error| error.message.clone());
        match &error {
            Some(error) if status.database_error.as_ref() != Some(error) => {
                tracing::warn!(error, "cannot read the database; trying again");
            }
            None if status.database_error.is_some() => tracing::info!("the database answers again"),
            _ => {}
        }
        status.database_reachable = looked.is_ok();
        status.database_error = error;
        status.database_max_connections = looked.ok().flatten().or(status.database_max_connections);
        status.database_reachable
    }

    fn log_changed_notices(&mut self, postgres: &Postgres) {
        let temporal = postgres.time_zone_and_date_order();
        if let Some((time_zone, date_order)) = temporal.as_ref().filter(|_| temporal != self.logged_temporal)
        {
            tracing::info!(time_zone, date_order, "sessions use this time zone and date order");
            postgres.time_zone_warning().iter().for_each(|warning| tracing::warn!("{warning}"));
            self.logged_temporal = temporal;
        }
        for notice in
            postgres.notices().into_iter().filter(|notice| self.logged_notices.insert(notice.clone()))
        {
            tracing::warn!("{notice}");
        }
    }

    /// Returns Postgres's `max_connections`.
    async fn refresh_api(&mut self, generation: &mut Generation) -> Result<Option<u32>, Error> {
        let mut connection = generation.postgres.control().await?;
        let max_connections =
            connection.fetch(&Statement::new("select current_setting('max_connections')")).await?;
        match (&self.metadata, &generation.api) {
            (Err(error), _) => {
                generation.api =
                    Err(Error::new(Code::Unexpected, format!("the metadata cannot be read: {error}")));
            }
            (_, Ok(api)) if self.api_is_current && !api.is_stale(&mut connection).await? => {}
            (Ok(metadata), previous) => {
                let api = match previous {
                    Ok(api) => api.reload(&mut connection, metadata.as_ref(), &generation.settings).await?,
                    Err(_) => Api::load(&mut connection, metadata.as_ref(), &generation.settings).await?,
                };
                let known = previous.as_ref().map_or(&[][..], |api| api.problems());
                for problem in api.problems().iter().filter(|problem| !known.contains(problem)) {
                    tracing::warn!(inconsistent = problem.inconsistent, "{}", problem.message);
                }
                tracing::info!("loaded the schema");
                generation.api = Ok(Arc::new(api));
                self.api_is_current = true;
            }
        }
        Ok(max_connections.and_then(|text| text.parse().ok()))
    }
}

/// The revision is read before the other files, so that it is never newer than they are.
fn read_revision(flags: &ServeFlags, inputs: &mut Inputs) -> Option<String> {
    inputs.text(flags.revision_file.as_ref()?).ok()
}

/// Everything but the schema. What has not changed since `current` is kept, with its connections and caches.
fn read_generation(
    flags: &ServeFlags,
    inputs: &mut Inputs,
    current: Option<&Generation>,
) -> Result<Generation, String> {
    // All three are read before any error returns, so that all their files are watched.
    let settings = inputs.settings(&flags.api);
    let secrets = inputs.secrets(&flags.secrets);
    let target = inputs.target(&flags.database, &flags.instance());
    let (mut settings, secrets, target) = (settings?, secrets?, target?);
    settings.console.enabled |= flags.console;

    let authenticator = match current.filter(|it| it.secrets == secrets && it.settings.auth == settings.auth)
    {
        Some(current) => current.authenticator.clone(),
        None => {
            let new = Authenticator::new(secrets.admin.as_deref(), secrets.jwt.as_deref(), &settings.auth)?;
            Arc::new(new.keeping_keys_of(current.map(|it| &*it.authenticator)))
        }
    };
    if !flags.listen.ip().is_loopback() && !authenticator.is_configured() {
        return Err(format!(
            "--listen {} is open to the network, so it needs an admin secret or JWT",
            flags.listen
        ));
    }
    if flags.advertise.is_some() && secrets.peer.is_none() {
        return Err("--advertise needs --peer-secret".to_owned());
    }

    let (postgres, api) = match current {
        Some(current) => (current.postgres.reconfigured(target, &settings), current.api.clone()),
        None => {
            let loading = Error::new(Code::DatabaseUnavailable, "the database has not answered yet");
            (Postgres::new(target, &settings), Err(loading))
        }
    };
    let postgres = postgres.map_err(|error| error.message)?;
    Ok(Generation { settings: Arc::new(settings), secrets, authenticator, postgres, api })
}
