//! A query outside any transaction. It gets a BEGIN only if it needs one, and no log line.

use std::time::Instant;

use graphql_tx_engine::{Code, Database, Error, Needs, Operation, OperationKind, Statement};
use tracing::Instrument;

use crate::endpoint::Caller;
use crate::postgres::{Begin, Isolation, Lane};
use crate::telemetry::{self, metrics};

pub(super) async fn run(
    caller: &Caller,
    operation: &Operation,
    isolation: Option<Isolation>,
) -> Result<String, Error> {
    let (started, span) = (Instant::now(), telemetry::read_span(&caller.trace, operation.name()));
    let postgres = &caller.served.postgres;
    let output = async {
        match operation.needs() {
            Needs::Nothing => operation.run(&mut NoDatabase).await,
            Needs::Connection if isolation.is_none() => loop {
                let mut connection = postgres.acquire(Lane::Plain).await?;
                match operation.run(&mut connection).await {
                    Err(_) if connection.died_in_pool() => {}
                    output => break output,
                }
            },
            Needs::Connection | Needs::Transaction => {
                let variables = caller.session().variables_json();
                let begin = Begin {
                    isolation: isolation.unwrap_or_default(),
                    session_variables: Some(&variables),
                    role: caller.database_role(),
                    ..Begin::default()
                };
                let mut connection = postgres.begin(Lane::Plain, &begin).await?;
                let output = operation.run(&mut connection).await?;
                connection.commit().await.map(|()| output)
            }
        }
    };
    let output = output.instrument(span.clone()).await;
    metrics::observe_operation(OperationKind::Query, started.elapsed());
    Ok(output.inspect_err(|error| telemetry::mark_failed(&span, error))?.data)
}

struct NoDatabase;

impl Database for NoDatabase {
    async fn fetch(&mut self, _: &Statement) -> Result<Option<String>, Error> {
        Err(Error::new(Code::Unexpected, "an operation that needed no database sent a statement"))
    }
}
