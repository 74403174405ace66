//! What all the transactions of this process share.

use std::sync::Arc;

use graphql_tx_engine::{Error, Request};

use super::OpenTransactions;
use crate::caller::Caller;
use crate::commits::CommitFeed;
use crate::shutdown::Shutdown;
use crate::store::idempotency::Key;
use crate::store::{Owner, Store};

pub struct TransactionManager {
    pub open: OpenTransactions,
    pub commits: CommitFeed,
    pub(super) store: Arc<Store>,
    pub(super) shutdown: Shutdown,
}

impl TransactionManager {
    pub fn new(store: Arc<Store>, shutdown: Shutdown) -> Arc<Self> {
        Arc::new(Self { open: OpenTransactions::default(), commits: CommitFeed::default(), store, shutdown })
    }

    /// Scopes a client's idempotency key to its identity, and to its request if it is the only one.
    pub(super) fn key(&self, caller: &Caller, text: &str, request: Option<&Request>) -> Result<Key, Error> {
        Key::new(self.owner(caller), text, request, caller.settings().idempotency.retention.get())
    }

    pub(super) fn owner(&self, caller: &Caller) -> Owner {
        Owner { endpoint: self.store.endpoint.clone(), identity: caller.fingerprint() }
    }
}
