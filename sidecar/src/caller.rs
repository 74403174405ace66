//! What the later steps of a request know of it: who asks, and the generation that it runs against.

use std::sync::Arc;

use graphql_tx_config::Settings;
use graphql_tx_engine::{Api, Error, PlannedRequest, Request, Session};

use crate::generation::Generation;
use crate::identity::Identity;
use crate::telemetry::TraceContext;

#[derive(Clone)]
pub struct Caller {
    pub generation: Arc<Generation>,
    pub identity: Identity,
    pub trace: TraceContext,
}

impl Caller {
    pub fn session(&self) -> &Session {
        &self.identity.session
    }

    pub fn settings(&self) -> &Settings {
        &self.generation.settings
    }

    pub fn api(&self) -> Result<&Api, Error> {
        self.generation.api.as_deref().map_err(Error::clone)
    }

    pub fn plan(&self, request: &Request) -> Result<PlannedRequest, Error> {
        PlannedRequest::plan(self.api()?, request, self.session(), &self.settings().limits)
    }

    /// The Postgres role that this caller's role is mapped to.
    pub fn database_role(&self) -> Option<&str> {
        self.settings().auth.database_roles.get(&self.session().role).map(String::as_str)
    }

    /// Stands for the role and the session variables, so it stays the same when a token is renewed.
    pub fn fingerprint(&self) -> String {
        crate::store::digest(&[&self.session().role, &self.session().variables_json()])
    }
}
