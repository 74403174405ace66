//! The engine's entry point.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use graphql_tx_config::{Limits, Settings};

use crate::access::{self, Access};
use crate::catalog::{Catalog, OWN_SCHEMA, Scope, Watch};
use crate::collections::Grants;
use crate::guards::Guards;
use crate::introspection::Index;
use crate::model::{self, Model};
use crate::plan::{Allowance, PlanCache};
use crate::problem::Problems;
use crate::schema::Schema;
use crate::{Cursor, Database, Error, LiveQuery, Metadata, Operation, Problem, Request, Session};

/// Everything that is served for one state of the database, the metadata and the settings.
pub struct Api {
    roles: Roles,
    database_roles: BTreeSet<String>,
    limits: Limits,
    plans: PlanCache,
    problems: Problems,
    watch: Watch,
}

impl Api {
    /// Reads the catalog, and the rows of enum tables.
    pub async fn load(
        database: &mut impl Database,
        metadata: Option<&Metadata>,
        settings: &Settings,
    ) -> Result<Self, Error> {
        let whole_schemas = || Scope { schemas: settings.schemas.clone(), function_names: Vec::new() };
        let mut scope = metadata.map_or_else(whole_schemas, Metadata::scope);
        scope.schemas.retain(|schema| schema != OWN_SCHEMA);
        let mut watch = Watch::start(database, scope).await?;
        let catalog = Catalog::read(database, watch.scope()).await?;

        let mut problems = metadata.map(|metadata| metadata.problems.clone()).unwrap_or_default();
        let tracked = model::track(&catalog, metadata, &mut problems);
        let enums = model::read_enums(database, &mut watch, &catalog, &tracked, &mut problems).await?;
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
        Index::new(&self.roles.schemas[self.roles.find(session)]).sdl()
    }

    /// Validates a request and binds its variables. Needs no connection.
    pub fn plan(&self, request: &Request, session: &Session) -> Result<Operation, Error> {
        self.plan_within(&mut Allowance::new(&request.variables), request, session)
    }

    pub(crate) fn plan_within(
        &self,
        allowance: &mut Allowance,
        request: &Request,
        session: &Session,
    ) -> Result<Operation, Error> {
        let number = self.roles.find(session);
        let schema = &self.roles.schemas[number];
        let plan = self.plans.plan(number, schema, request, &self.limits)?;
        let has_database_role = self.database_roles.contains(&session.role);
        Operation::bind(plan, schema, request, session, &self.limits, has_database_role, allowance)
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

/// Who gets which schema.
struct Roles {
    schemas: Vec<Arc<Schema>>,
    /// The numbers of a role's schemas, without and with its backend-only permissions.
    by_name: HashMap<String, [usize; 2]>,
    has_metadata: bool,
}

impl Roles {
    const EVERYTHING: usize = 0;
    const NOTHING: usize = 1;

    fn new(
        model: Arc<Model>,
        metadata: Option<&Metadata>,
        settings: &Settings,
        problems: &mut Problems,
    ) -> Self {
        let everything = Access::everything(&model);
        let guards = Arc::new(Guards::load(&model, metadata, settings, problems));
        let mut schemas = Vec::new();
        let mut add = |access| {
            schemas.push(Arc::new(Schema::new(model.clone(), access, guards.clone())));
            schemas.len() - 1
        };
        add(Access { collections: Grants::Everything, ..everything.clone() });
        add(Access::nothing(&model));

        let ruled =
            metadata.map(|it| access::roles(&model, it, settings.infer_function_permissions, problems));
        let mut ruled = ruled.unwrap_or_default();
        // Postgres's grants and policies decide for these, unless the metadata has rules for them too.
        for role in settings.auth.database_roles.keys() {
            ruled.entry(role.clone()).or_insert_with(|| match metadata {
                Some(metadata) => everything.clone().limited(role, metadata),
                None => everything.clone(),
            });
        }

        for (role, collections) in Grants::by_role(&settings.collections.access) {
            let access = ruled.entry(role.to_owned()).or_insert_with(|| match metadata {
                Some(metadata) => Access::nothing(&model).limited(role, metadata),
                None => Access::nothing(&model),
            });
            access.collections = collections;
        }
        let number = |(role, access): (String, Access)| {
            let frontend = access.for_frontend().map(&mut add);
            let backend = add(access);
            (role, [frontend.unwrap_or(backend), backend])
        };
        let by_name = ruled.into_iter().map(number).collect();
        Self { schemas, by_name, has_metadata: metadata.is_some() }
    }

    fn find(&self, session: &Session) -> usize {
        if session.is_admin() || (session.trusted && !self.has_metadata) {
            return Self::EVERYTHING;
        }
        let backend = session.trusted && session.backend_only;
        self.by_name.get(&session.role).map_or(Self::NOTHING, |numbers| numbers[usize::from(backend)])
    }
}
