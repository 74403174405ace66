//! Delivers the outbox, at least once. Replicas share the work through leases, which a dead one stops renewing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use graphql_tx_config::Hook;
use graphql_tx_engine::Error;
use serde_json::{Map, Value};
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;
use uuid::Uuid;

use super::{Call, after_hooks};
use crate::background::FailureLog;
use crate::commits::CommitListener;
use crate::generation::{CurrentGeneration, Generation};
use crate::postgres::{Housekeeping, Lane};
use crate::shutdown::Shutdown;
use crate::store::outbox::queue::{self, Event, Failure, Lease};
use crate::store::{Store, Tables};

const POLL: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_secs(5);
const RENEW_EVERY: Duration = Duration::from_secs(1);
const MAX_LEASES: usize = 64;
/// Deliveries are recorded at least this often, which bounds how many are repeated after a crash.
const RECORD_EVERY: Duration = Duration::from_millis(500);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

struct Deliverer {
    generation: CurrentGeneration,
    store: Arc<Store>,
    /// One task for each lease.
    tasks: JoinSet<()>,
    leases: HashMap<Id, Uuid>,
    renewed: Instant,
}

pub async fn run(
    generation: CurrentGeneration,
    store: Arc<Store>,
    mut commits: CommitListener,
    shutdown: Shutdown,
) {
    let mut deliverer = Deliverer {
        generation,
        store,
        tasks: JoinSet::new(),
        leases: HashMap::new(),
        renewed: Instant::now(),
    };
    let mut failures = FailureLog::new("could not read the outbox");
    while !shutdown.draining.is_cancelled() {
        commits.drain().for_each(drop);
        failures.note(deliverer.take_work().await);
        let mut ended = tokio::select! {
            () = async { while !commits.next().await.has_events {} } => None,
            () = tokio::time::sleep(POLL) => None,
            Some(ended) = deliverer.tasks.join_next_with_id() => Some(ended),
        };
        while let Some(task) = ended.take().or_else(|| deliverer.tasks.try_join_next_with_id()) {
            deliverer.leases.remove(&task.map_or_else(|error| error.id(), |(id, ())| id));
        }
    }
    // What does not finish before the exit is delivered again by another replica.
    deliverer.tasks.detach_all();
}

impl Deliverer {
    async fn take_work(&mut self) -> Result<(), Error> {
        let generation = self.generation.load_full();
        let mut database = Housekeeping(&generation.postgres, Lane::Read);
        if !self.leases.is_empty() && self.renewed.elapsed() >= RENEW_EVERY {
            self.renewed = Instant::now();
            queue::renew(&mut database, &self.leases.values().copied().collect::<Vec<_>>(), LEASE).await?;
        }
        let (hooks, room) = (after_hooks(&generation.settings), MAX_LEASES - self.tasks.len());
        if hooks.is_empty() || room == 0 {
            return Ok(());
        }
        self.store.ensure(&generation.postgres, Tables::HookEvents).await?;
        for lease in queue::lease(&mut database, &self.store.endpoint, &hooks, room, LEASE).await? {
            let Some(hook) = hooks.iter().find(|hook| lease.is_for(hook)) else { continue };
            let id = lease.id;
            self.leases
                .insert(self.tasks.spawn(deliver(generation.clone(), Hook::clone(hook), lease)).id(), id);
        }
        Ok(())
    }
}

/// Stops at the first failure, so that no event overtakes an earlier one.
async fn deliver(generation: Arc<Generation>, hook: Hook, lease: Lease) {
    let (started, mut delivered, mut failure) = (Instant::now(), Vec::new(), None);
    for event in &lease.events {
        if let Err(cause) = call(&hook, event, generation.secrets.hook.as_deref()).await {
            let has_attempts_left = event.failures + 1 < hook.max_attempts;
            let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(event.failures)).min(LONGEST_PAUSE);
            tracing::warn!(event = %event.id, cause, dead = !has_attempts_left, "an after hook failed");
            failure = Some(Failure { event: event.id, cause, again_in: has_attempts_left.then_some(pause) });
            break;
        }
        delivered.push(event.id);
        if started.elapsed() >= RECORD_EVERY {
            break;
        }
    }
    let mut database = Housekeeping(&generation.postgres, Lane::Read);
    if let Err(error) = lease.finish(&mut database, &delivered, failure.as_ref()).await {
        tracing::warn!(event = %lease.id, %error, "could not record a delivery; the event will be delivered again");
    }
}

async fn call(hook: &Hook, event: &Event, secret: Option<&str>) -> Result<(), String> {
    let mut context: Map<String, Value> = serde_json::from_str(&event.context).unwrap_or_default();
    context.extend([
        ("eventId".to_owned(), event.id.to_string().into()),
        ("attempt".to_owned(), (event.failures + 1).into()),
    ]);
    let (traceparent, tracestate) = (event.traceparent.as_deref(), event.tracestate.as_deref());
    let call = Call { hook, data: &event.data, context: &context, secret, traceparent, tracestate };
    let status = call.send().await?.status();
    if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
}
