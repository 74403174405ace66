//! The engine's entry point, which takes a load or a request through the phases.

mod cache;
mod enums;
mod parts;
mod roles;

use std::collections::BTreeSet;
use std::sync::Arc;

use graphql_tx_config::{Limits, Settings};

use self::cache::PlanCache;
pub use self::parts::{Part, PartKind, PlannedRequest, Section};
use self::roles::Roles;
use crate::base::{Database, Error, Problem, Problems, Request, Session};
use crate::model;
use crate::model::catalog::{Catalog, CatalogScope, CatalogWatch, OWN_SCHEMA};
use crate::model::metadata::Metadata;
use crate::plan::VariableBudget;
use crate::run::{Cursor, LiveQuery, Operation};
use crate::schema::introspection::TypeIndex;

/// Everything that is served for one state of the database, the metadata and the settings.
pub struct Api {
    roles: Roles,
    database_roles: BTreeSet<String>,
    limits: Limits,
    plans: PlanCache,
    problems: Problems,
    watch: CatalogWatch,
}

impl Api {
    /// Reads the catalog, and the rows of enum tables.
    pub async fn load(
        database: &mut impl Database,
        metadata: Option<&Metadata>,
        settings: &Settings,
    ) -> Result<Self, Error> {
        let whole_schemas = || CatalogScope { schemas: settings.schemas.clone(), function_names: Vec::new() };
        let mut scope = metadata.map_or_else(whole_schemas, Metadata::scope);
        scope.schemas.retain(|schema| schema != OWN_SCHEMA);
        let mut watch = CatalogWatch::start(database, scope).await?;
        let catalog = Catalog::read(database, watch.scope()).await?;

        let mut problems = metadata.map(|metadata| metadata.problems.clone()).unwrap_or_default();
        let tracked = model::track(&catalog, metadata, &mut problems);
        let enums = enums::read(database, &mut watch, &catalog, &tracked, &mut problems).await?;
        let model = Arc::new(model::build(&catalog, &tracked, &enums, metadata, settings, &mut problems));
        Ok(Self {
            roles: Roles::new(model, metadata, settings, &mut problems),
            database_roles: settings.auth.database_roles.keys().cloned().collect(),
            limits: settings.limits.clone(),
            plans: PlanCache::new(),
            problems,
            watch,
        })
    }

    /// Whether a migration or an enum table's rows have changed since `load`. Cheap enough to poll.
    pub async fn is_stale(&self, database: &mut impl Database) -> Result<bool, Error> {
        self.watch.has_changed(database).await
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
        self.plan_within(&mut VariableBudget::new(&request.variables), request, session)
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
        let plan = self.plans.plan(number, &self.roles.schemas[number], request, &self.limits)?;
        LiveQuery::bind(&plan, request, session, cursor)
    }
}
