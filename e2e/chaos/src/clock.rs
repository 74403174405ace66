use std::fmt;
use std::time::{Duration, SystemTime};

use graphql_tx_testkit::PATIENCE;
use tokio::time::{Instant, sleep};

/// It prints as the time of day in UTC, to be looked up in the logs of the sidecars and of Postgres.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(Duration);

impl Moment {
    pub fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub fn plus(self, time: Duration) -> Self {
        Self(self.0 + time)
    }
}

impl fmt::Debug for Moment {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (seconds, thousandths) = (self.0.as_secs(), self.0.subsec_millis());
        write!(
            out,
            "{:02}:{:02}:{:02}.{thousandths:03}",
            seconds / 3600 % 24,
            seconds / 60 % 60,
            seconds % 60
        )
    }
}

/// Whether `condition` came to hold in time. A panic would throw the history of a long run away.
pub async fn comes_true(mut condition: impl AsyncFnMut() -> bool) -> bool {
    let (give_up, mut pause) = (Instant::now() + PATIENCE, Duration::from_millis(10));
    while !condition().await {
        if Instant::now() > give_up {
            return false;
        }
        sleep(pause).await;
        pause = (pause + pause / 8).min(Duration::from_millis(500));
    }
    true
}
