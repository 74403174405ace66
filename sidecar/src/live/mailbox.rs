//! Holds the next update for one subscription. A newer update replaces one that has not been read.

use std::sync::Arc;

use graphql_tx_engine::Error;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Clone)]
pub(super) enum Update {
    Result {
        text: Arc<str>,
        digest: i64,
    },
    /// There is no result yet, for a reason that may pass. The group goes on trying.
    Trouble(Arc<Error>),
    Failure(Arc<Error>),
    /// The group has ended, because the schema or the permissions have changed.
    Outdated,
}

#[derive(Default)]
pub(super) struct Mailbox {
    update: Mutex<Option<Update>>,
    posted: Notify,
}

impl Mailbox {
    pub fn post(&self, update: Update) {
        *self.update.lock() = Some(update);
        self.posted.notify_one();
    }

    pub async fn take(&self) -> Update {
        loop {
            if let Some(update) = self.update.lock().take() {
                return update;
            }
            self.posted.notified().await;
        }
    }
}
