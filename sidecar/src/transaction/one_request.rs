//! A request that is a whole transaction by itself, as over HTTP or a subscription socket.

use std::time::{Duration, Instant};

use graphql_tx_engine::{Code, Database, Error, Needs, Operation, OperationKind, Request, Statement};
use tracing::Instrument;
use uuid::Uuid;

use super::{Began, Options, Transaction};
use crate::endpoint::Caller;
use crate::postgres::{Begin, Isolation, Lane};
use crate::store::idempotency::Key;
use crate::telemetry::{self, metrics};

const FIRST_PAUSE: Duration = Duration::from_millis(4);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// What a transport can carry beside the request.
#[derive(Clone, Copy, Default)]
pub struct Extras<'a> {
    pub idempotency_key: Option<&'a str>,
    pub isolation: Option<Isolation>,
    /// The request's place in its batch.
    pub index: usize,
}

/// Runs a planned request, and returns the JSON of its data.
pub async fn run(
    caller: &Caller,
    request: &Request,
    operation: &Operation,
    extras: Extras<'_>,
) -> Result<String, Error> {
    caller.endpoint.refuse_if_draining()?;
    let options = Options { isolation: extras.isolation, ..Options::default() };
    match operation.kind() {
        OperationKind::Query => read(caller, operation, &options).await,
        OperationKind::Mutation => {
            let key = extras.idempotency_key.map(|key| Key::new(caller, key, Some(request))).transpose()?;
            let key = key.map(|key| key.part(extras.index));
            with_retries(caller, || write(caller, operation, &options, key.clone())).await
        }
        OperationKind::Subscription => Err(Error::new(
            Code::NotSupported,
            "a subscription needs a WebSocket with the subprotocol graphql-transport-ws or graphql-ws",
        )),
    }
}

pub fn data_response(data: &str) -> String {
    ["{\"data\":", data, "}"].concat()
}

async fn write(
    caller: &Caller,
    operation: &Operation,
    options: &Options,
    key: Option<Key>,
) -> Result<String, Error> {
    let mut transaction = match Transaction::begin(caller.clone(), Lane::Plain, options, key).await? {
        Began::New(transaction) => transaction,
        Began::Repeat(first) => return first.response.clone().ok_or_else(|| first.refusal()),
    };
    let data = transaction.run(operation).await?;
    transaction.commit(Some(&data)).await?;
    Ok(data)
}

/// Runs a transaction again after a conflict with another, pausing a random time so that the two part.
async fn with_retries<T, Attempt>(caller: &Caller, attempt: impl Fn() -> Attempt) -> Result<T, Error>
where
    Attempt: Future<Output = Result<T, Error>>,
{
    let limits = &caller.settings().transactions;
    let (started, mut pause, mut retries) = (Instant::now(), FIRST_PAUSE, 0);
    loop {
        match attempt().await {
            Err(Error { code: Code::SerializationFailure | Code::DeadlockDetected, .. })
                if retries < limits.max_retries && started.elapsed() < limits.max_duration.get() => {}
            result => return result,
        }
        let share = f64::from(Uuid::new_v4().as_bytes()[0]) / 255.0;
        tokio::time::sleep(pause.mul_f64(share)).await;
        (pause, retries) = ((pause * 2).min(LONGEST_PAUSE), retries + 1);
    }
}

async fn read(caller: &Caller, operation: &Operation, options: &Options) -> Result<String, Error> {
    let (started, span) = (Instant::now(), telemetry::read_span(&caller.trace, operation.name()));
    let postgres = &caller.served.postgres;
    let output = async {
        match operation.needs() {
            Needs::Nothing => operation.run(&mut NoDatabase).await,
            Needs::Connection if caller.database_role().is_none() && options.isolation.is_none() => loop {
                let mut connection = postgres.acquire(Lane::Plain).await?;
                match operation.run(&mut connection).await {
                    Err(_) if connection.died_in_pool() => {}
                    output => break output,
                }
            },
            Needs::Connection | Needs::Transaction => {
                let variables = caller.session().variables_json();
                let begin = Begin {
                    isolation: options.isolation.unwrap_or_default(),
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
