//! Runs one batch of a group, and halves a batch that fails until the cohort that causes it is found.

use std::sync::Arc;
use std::time::Instant;

use graphql_tx_engine::{ChangedResult, CohortInput, Error, OperationKind};

use super::cohorts::Batch;
use super::group::{Group, Key};

use crate::postgres::{Begin, Isolation, Lane, Postgres};
use crate::telemetry::metrics;

/// Fails only for a reason that concerns the whole group.
pub(super) async fn refresh(group: &Group, postgres: &Arc<Postgres>) -> Result<(), Error> {
    let Batch { inputs, horizon } = group.cohorts.lock().next_batch();
    let mut parts = vec![inputs.as_slice()];
    while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
        let error = match fetch_changes(&group.key, postgres, part).await {
            Ok(answer) => {
                group.cohorts.lock().deliver(part, horizon, &ChangedResult::read_all(&answer)?);
                continue;
            }
            Err(error) if error.retryable => return Err(error),
            Err(error) => error,
        };
        if part.len() == inputs.len() {
            // A statement that fails even with no values is wrong for the whole group.
            fetch_changes(&group.key, postgres, &[]).await?;
        }
        match part {
            [culprit] => group.cohorts.lock().fail(&culprit.values, &Arc::new(error)),
            _ => parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2))),
        }
    }
    Ok(())
}

async fn fetch_changes(key: &Key, postgres: &Arc<Postgres>, inputs: &[CohortInput]) -> Result<String, Error> {
    let (started, statement) = (Instant::now(), key.statement.bind(inputs));
    let begin = Begin {
        isolation: Some(Isolation::ReadCommitted),
        read_only: true,
        session_variables: key.session_variables.as_deref(),
        role: key.database_role.as_deref(),
        // All groups share a few connections, which one locked table must not take.
        lock_timeout: Some(Begin::NO_WAIT),
        ..Begin::default()
    };
    let answer = postgres.fetch_in_transaction(Lane::Read, &begin, &statement).await?;
    metrics::observe_operation(OperationKind::Subscription, started.elapsed());
    Ok(answer.unwrap_or_default())
}
