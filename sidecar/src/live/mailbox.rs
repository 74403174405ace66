//! Where a group leaves news for one subscription. The newest replaces whatever has not been read.

use std::sync::Arc;

use graphql_tx_engine::Error;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Clone)]
pub(super) enum News {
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
    news: Mutex<Option<News>>,
    posted: Notify,
}

impl Mailbox {
    pub fn post(&self, news: News) {
        *self.news.lock() = Some(news);
        self.posted.notify_one();
    }

    pub async fn take(&self) -> News {
        loop {
            if let Some(news) = self.news.lock().take() {
                return news;
            }
            self.posted.notified().await;
        }
    }
}
