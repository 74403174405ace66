//! The engine's entry point, which takes a load or a request through the phases.

mod cache;
mod parts;
mod roles;
mod unusable;
mod watch;

use std::collections::BTreeSet;
use std::sync::Arc;

use graphql_tx_config::{Limits, Settings};

use self::cache::PlanCache;
pub use self::parts::{Part, PartKind, PlannedRequest, Section};
use self::roles::Roles;
use self::watch::DatabaseWatch;
use crate::base::{Database, Error, Problem, Problems, Request, Session};
use crate::model::catalog::{CatalogScope, OWN_SCHEMA};
use crate::model::metadata::Metadata;
use crate::model::{self, Model};
use crate::plan::VariableBudget;
use crate::run::{Cursor, LiveQuery, Operation};
use crate::schema::introspection::TypeIndex;

/// Everything that is served for one state of the database, the metadata and the settings.
pub struct Api {
    model: Arc<Model>,
    roles: Roles,
    database_roles: BTreeSet<String>,
    limits: Limits,
    plans: PlanCache,
    problems: Problems,
    watch: DatabaseWatch,
}

impl Api {
    /// Reads the catalog, and the rows of enum tables. A locked table or view is reported and not waited for.
    /// `database` must stay usable after a statement fails.
    pub async fn load(
        database: &mut impl Database,
        metadata: Option<&Metadata>,
        settings: &Settings,
    ) -> Result<Self, Error> {
        Self::load_after(None, database, metadata, settings).await
    }

    /// Like [`load`](Self::load), but keeps what this one knows of a view or an enum that cannot be read now.
    pub async fn reload(
        &self,
        database: &mut impl Database,
        metadata: Option<&Metadata>,
        settings: &Settings,
    ) -> Result<Self, Error> {
        Self::load_after(Some(self), database, metadata, settings).await
    }

    async fn load_after(
        previous: Option<&Self>,
        database: &mut impl Database,
        metadata: Option<&Metadata>,
        settings: &Settings,
    ) -> Result<Self, Error> {
        let whole_schemas = || CatalogScope { schemas: settings.schemas.clone(), function_names: Vec::new() };
        let mut scope = metadata.map_or_else(whole_schemas, Metadata::scope);
        scope.schemas.retain(|schema| schema != OWN_SCHEMA);
        let mut problems = metadata.map(|metadata| metadata.problems.clone()).unwrap_or_default();
        let (mut watch, catalog) =
            DatabaseWatch::read_catalog(database, scope, previous.map(|api| &api.watch), &mut problems)
                .await?;
        let tracked = model::track(&catalog, metadata, &mut problems);
        unusable::report(&catalog, &tracked, metadata.is_some(), settings, &mut problems);
        let enums = watch.read_enums(database, &catalog, &tracked).await?;
        let previous = previous.map(|api| &*api.model);
        let model =
            Arc::new(model::build(&catalog, &tracked, enums, previous, metadata, settings, &mut problems));
        Ok(Self {
            roles: Roles::new(model.clone(), metadata, settings, &mut problems),
            model,
            database_roles: settings.auth.database_roles.keys().cloned().collect(),
            limits: settings.limits.clone(),
            plans: PlanCache::new(),
            problems,
            watch,
        })
    }

    /// Whether there has been a migration, an enum table has changed, or what was locked can now be read.
    /// Cheap enough to poll.
    pub async fn is_stale(&self, database: &mut impl Database) -> Result<bool, Error> {
        self.watch.is_stale(database).await
    }

    pub fn problems(&self) -> &[Problem] {
        &self.problems.0
    }

    /// The schema that this session sees.
    pub fn sdl(&self, session: &Session) -> Result<String, Error> {
        TypeIndex::new(&self.roles.schemas[self.roles.find(session)]).sdl()
    }

    /// Validates a request and binds its variables. Needs no connection.
    pub fn plan(&self, request: &Request, session: &Session) -> Result<Operation, Error> {
        let planned = self.plan_within(&mut VariableBudget::new(&request.variables), request, session);
        planned.map_err(|error| self.explain(error, Some(&request.query), session))
    }

    fn plan_within(
        &self,
        budget: &mut VariableBudget,
        request: &Request,
        session: &Session,
    ) -> Result<Operation, Error> {
        let number = self.roles.find(session);
        let schema = &self.roles.schemas[number];
        let plan = self.plans.plan(number, schema, request, &self.limits)?;
        let has_database_role = self.database_roles.contains(&session.role);
        Operation::bind(plan, schema, request, session, &self.limits, has_database_role, budget)
    }

    /// Like [`plan`](Self::plan), for a read that is to be repeated. A stream goes on from its cursor.
    pub fn watch(
        &self,
        request: &Request,
        session: &Session,
        cursor: Option<&Cursor>,
    ) -> Result<LiveQuery, Error> {
        let number = self.roles.find(session);
        let plan = self.plans.plan(number, &self.roles.schemas[number], request, &self.limits);
        let query = plan.and_then(|plan| LiveQuery::bind(&plan, request, session, cursor));
        query.map_err(|error| self.explain(error, Some(&request.query), session))
    }

    fn explain(&self, error: Error, document: Option<&str>, session: &Session) -> Error {
        let role = (!session.is_admin()).then_some(session.role.as_str());
        error.explained(document, role, self.roles.schemas[self.roles.find(session)].access.introspection)
    }
}
