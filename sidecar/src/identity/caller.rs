//! What the later steps of a request know of it: who asks, and the state of the endpoint that it runs against.

use std::sync::Arc;

use axum::http::HeaderMap;
use graphql_tx_config::Settings;
use graphql_tx_engine::{Api, Error, PlannedRequest, Request, Session};

use super::Identity;
use crate::endpoint::{Endpoint, Served};
use crate::telemetry::TraceContext;

#[derive(Clone)]
pub struct Caller {
    pub endpoint: Arc<Endpoint>,
    pub served: Arc<Served>,
    pub identity: Identity,
    pub trace: TraceContext,
}

impl Endpoint {
    pub async fn identify(self: &Arc<Self>, headers: &HeaderMap) -> Result<Caller, Error> {
        let mut served = self.served.load_full();
        if served.api.is_err() {
            // A request that comes just after start-up waits for the schema instead of failing.
            _ = tokio::time::timeout(served.settings.pool.acquire_timeout.get(), self.started.cancelled())
                .await;
            served = self.served.load_full();
        }
        let identity = served.authenticator.identify(headers).await?;
        Ok(Caller { endpoint: self.clone(), served, identity, trace: TraceContext::from_headers(headers) })
    }
}

impl Caller {
    pub fn session(&self) -> &Session {
        &self.identity.session
    }

    pub fn settings(&self) -> &Settings {
        &self.served.settings
    }

    pub fn api(&self) -> Result<&Api, Error> {
        self.served.api.as_deref().map_err(Error::clone)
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
