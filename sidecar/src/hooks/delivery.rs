//! Delivers the outbox, at least once. Replicas share the work through leases, which a dead one stops renewing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use graphql_tx_config::When;
use graphql_tx_engine::Error;
use serde_json::{Map, Value};
use tokio::task::{Id, JoinSet};
use tokio::time::Instant;
use uuid::Uuid;

use super::Call;
use crate::background::FailureLog;
use crate::commits::CommitListener;
use crate::generation::{CurrentGeneration, Generation};
use crate::postgres::Lane;
use crate::shutdown::Shutdown;
use crate::store::Store;
use crate::store::outbox::{self, Event};

const POLL: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_secs(5);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// Each run is one task, which delivers events of one transaction in the order of their writing.
const MAX_RUNS: usize = 16;
const MAX_EVENTS_PER_LEASE: usize = 64;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

struct Deliverer {
    generation: CurrentGeneration,
    store: Arc<Store>,
    runs: JoinSet<()>,
    leased: HashMap<Id, Vec<Uuid>>,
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
        runs: JoinSet::new(),
        leased: HashMap::new(),
        renewed: Instant::now(),
    };
    let mut failures = FailureLog::new("could not read the outbox");
    while !shutdown.draining.is_cancelled() {
        commits.drain().for_each(drop);
        failures.note(deliverer.take_work().await);
        tokio::select! {
            () = async { while !commits.next().await.has_events {} } => {}
            () = tokio::time::sleep(POLL) => {}
            Some(ended) = deliverer.runs.join_next_with_id() => {
                deliverer.leased.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
        }
    }
    // What does not finish before the exit is delivered again by another replica.
    deliverer.runs.detach_all();
}

impl Deliverer {
    async fn take_work(&mut self) -> Result<(), Error> {
        let generation = self.generation.load_full();
        if !generation.settings.hooks.iter().any(|hook| hook.when == When::After) {
            return Ok(());
        }
        self.store.ensure(&generation.postgres).await?;
        let mut connection = generation.postgres.connection(Lane::Plain).await?;
        if !self.leased.is_empty() && self.renewed.elapsed() >= RENEW_EVERY {
            self.renewed = Instant::now();
            outbox::renew(
                &mut connection,
                &self.leased.values().flatten().copied().collect::<Vec<_>>(),
                LEASE,
            )
            .await?;
        }
        while self.runs.len() < MAX_RUNS {
            let events =
                outbox::lease(&mut connection, &self.store.endpoint, MAX_EVENTS_PER_LEASE, LEASE).await?;
            let there_may_be_more = events.len() == MAX_EVENTS_PER_LEASE;
            let mut by_transaction = HashMap::<_, Vec<_>>::new();
            events
                .into_iter()
                .for_each(|event| by_transaction.entry(event.transaction_id).or_default().push(event));
            for events in by_transaction.into_values() {
                let ids = events.iter().map(|event| event.id).collect();
                self.leased.insert(self.runs.spawn(deliver_all(generation.clone(), events)).id(), ids);
            }
            if !there_may_be_more {
                break;
            }
        }
        Ok(())
    }
}

async fn deliver_all(generation: Arc<Generation>, events: Vec<Event>) {
    for event in events {
        if let Err(error) = deliver(&generation, &event).await {
            tracing::warn!(event = %event.id, %error, "could not record a delivery; the event will be delivered again");
        }
    }
}

async fn deliver(generation: &Generation, event: &Event) -> Result<(), Error> {
    let hook = event.hook(generation.settings.hooks.iter().filter(|hook| hook.when == When::After));
    let mut context: Map<String, Value> = serde_json::from_str(&event.context).unwrap_or_default();
    context.extend([
        ("eventId".to_owned(), event.id.to_string().into()),
        ("attempt".to_owned(), (event.failures + 1).into()),
    ]);
    let answer = async {
        let call = Call {
            hook: hook.ok_or("its hook is no longer in the settings")?,
            data: &event.data,
            context: &context,
            secret: generation.secrets.hook.as_deref(),
            traceparent: event.traceparent.as_deref(),
            tracestate: event.tracestate.as_deref(),
        };
        let status = call.send().await?.status();
        if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
    };
    let answer: Result<(), String> = answer.await;

    let mut connection = generation.postgres.connection(Lane::Plain).await?;
    let Err(cause) = answer else { return outbox::delivered(&mut connection, event.id).await };
    let has_attempts_left = hook.is_some_and(|hook| event.failures + 1 < hook.max_attempts);
    let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(event.failures)).min(LONGEST_PAUSE);
    tracing::warn!(event = %event.id, cause, dead = !has_attempts_left, "an after hook failed");
    outbox::failed(&mut connection, event.id, &cause, has_attempts_left.then_some(pause)).await
}
