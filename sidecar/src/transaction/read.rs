//! A query outside any transaction. It gets a BEGIN only if it needs one, and no log line.

use std::time::Instant;

use graphql_tx_engine::{Error, Needs, Operation, OperationKind};
use tracing::Instrument;

use crate::caller::Caller;
use crate::postgres::{Autocommit, Begin, Isolation, Lane};
use crate::telemetry::{self, metrics};

pub(super) async fn run(
    caller: &Caller,
    operation: &Operation,
    isolation: Option<Isolation>,
) -> Result<String, Error> {
    let (started, span) = (Instant::now(), telemetry::read_span(&caller.trace, operation.name()));
    let postgres = &caller.generation.postgres;
    let output = async {
        let needs = operation.needs();
        if needs == Needs::Nothing || (needs == Needs::Connection && isolation.is_none()) {
            return operation.run(&mut Autocommit(postgres)).await;
        }
        let variables = caller.session().variables_json();
        let begin = Begin {
            isolation,
            session_variables: Some(&variables),
            role: caller.database_role(),
            ..Begin::default()
        };
        let lane = if operation.locks_rows() { Lane::Write } else { Lane::Read };
        let mut connection = postgres.begin(lane, &begin).await?;
        let output = operation.run(&mut connection).await?;
        // A function may have written, so here a lost commit stays `outcome-unknown`.
        connection.commit().await.map(|()| output)
    };
    let output = output.instrument(span.clone()).await;
    metrics::observe_operation(OperationKind::Query, started.elapsed());
    Ok(output.inspect_err(|error| telemetry::mark_failed(&span, error))?.data)
}
