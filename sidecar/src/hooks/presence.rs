//! Keeps declaring this replica's after hooks, and looks after the events whose hook or writer has gone.

use std::sync::Arc;
use std::time::Duration;

use graphql_tx_engine::Error;
use tokio::time::{Instant, sleep};

use super::after_hooks;
use crate::background::FailureLog;
use crate::generation::{CurrentGeneration, Generation};
use crate::postgres::{Housekeeping, Lane};
use crate::store::outbox::handover;
use crate::store::{Store, Tables};

/// A replica can miss all but one of these before its hooks count as gone.
const DECLARATIONS_PER_GRACE_PERIOD: u32 = 6;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const SHORT_PAUSE: Duration = Duration::from_millis(500);

pub async fn run(generation: CurrentGeneration, store: Arc<Store>) {
    let mut failures = FailureLog::new("could not declare the after hooks");
    // Since when every declaration has worked. After an outage, the other replicas need time to declare again.
    let mut present_since = None;
    loop {
        let generation = generation.load_full();
        let grace = generation.settings.hook_grace_period.get();
        let mut pause = (grace / DECLARATIONS_PER_GRACE_PERIOD).min(LONGEST_PAUSE);
        if after_hooks(&generation.settings).is_empty() {
            (present_since, pause) = (None, SHORT_PAUSE);
        } else {
            let may_judge = present_since.get_or_insert_with(Instant::now).elapsed() >= grace;
            let result = declare_and_tidy(&generation, &store, may_judge).await;
            if result.is_err() {
                (present_since, pause) = (None, SHORT_PAUSE);
            }
            failures.note(result);
        }
        drop(generation);
        sleep(pause).await;
    }
}

async fn declare_and_tidy(generation: &Generation, store: &Store, may_judge: bool) -> Result<(), Error> {
    let (hooks, grace) = (after_hooks(&generation.settings), generation.settings.hook_grace_period.get());
    let (database, endpoint) = (&mut Housekeeping(&generation.postgres, Lane::Read), &store.endpoint);
    store.ensure(&generation.postgres, Tables::HookEvents).await?;
    handover::declare(database, endpoint, &hooks, grace).await?;
    if may_judge {
        handover::settle_orphans(database, endpoint, grace).await?;
    }
    handover::revive_orphans(database, endpoint, &hooks).await?;
    handover::adopt_older_events(database, endpoint, &hooks, may_judge.then_some(grace)).await
}
