//! Everything that a reload can replace, as one consistent value.

use std::sync::Arc;

use arc_swap::ArcSwap;
use graphql_tx_config::Settings;
use graphql_tx_engine::{Api, Error};

use crate::identity::Authenticator;
use crate::inputs::Secrets;
use crate::postgres::Postgres;

/// A transaction keeps the generation that it began with.
#[derive(Clone)]
pub struct Generation {
    pub settings: Arc<Settings>,
    pub secrets: Secrets,
    pub authenticator: Arc<Authenticator>,
    pub postgres: Arc<Postgres>,
    /// The schema, or the reason why there is none yet.
    pub api: Result<Arc<Api>, Error>,
}

/// The generation that new requests get. The reloader swaps it.
pub type CurrentGeneration = Arc<ArcSwap<Generation>>;
