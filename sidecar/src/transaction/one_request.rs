//! A request that is a whole transaction by itself, as over HTTP or a subscription socket.

use std::time::{Duration, Instant};

use graphql_tx_engine::{Code, Document, Error, Operation, OperationKind, Request};
use uuid::Uuid;

use super::{Began, Options, Transaction, read};
use crate::endpoint::Caller;
use crate::postgres::{Isolation, Lane};
use crate::store::idempotency::Key;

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

/// A request on its way through, with what came beside it.
#[derive(Clone, Copy)]
pub struct OneRequest<'a> {
    pub caller: &'a Caller,
    pub request: &'a Request,
    pub extras: Extras<'a>,
}

impl OneRequest<'_> {
    /// Runs the request's planned document, and returns the JSON of the whole response.
    pub async fn respond(self, document: &Document) -> Result<String, Error> {
        match document {
            Document::Single(operation) => match operation.two_phase() {
                None => self.run(operation, 0).await.map(|data| data_response(&data)),
                Some(step) => self.respond_to_two_phase_fields(operation, step).await,
            },
            Document::Parts(parts) => self.respond_to_parts(parts).await,
        }
    }

    /// Returns the JSON of the data. `part` is the operation's place in its document.
    pub(super) async fn run(self, operation: &Operation, part: usize) -> Result<String, Error> {
        self.caller.endpoint.refuse_if_draining()?;
        match operation.kind() {
            OperationKind::Query => read::run(self.caller, operation, self.isolation(operation)).await,
            OperationKind::Mutation => self.write(operation, part, Ending::Commit).await,
            OperationKind::Subscription => Err(Error::new(
                Code::NotSupported,
                "a subscription needs a WebSocket with the subprotocol graphql-transport-ws or graphql-ws",
            )),
        }
    }

    /// Returns JSON: the data after a commit, and the id after a prepare.
    pub(super) async fn write(
        self,
        operation: &Operation,
        part: usize,
        ending: Ending,
    ) -> Result<String, Error> {
        let options = Options { isolation: self.isolation(operation), ..Options::default() };
        let key = self
            .extras
            .idempotency_key
            .map(|key| Key::new(self.caller, key, Some(self.request)))
            .transpose()?;
        let key = key.map(|key| key.within(self.extras.index, part));
        let attempt = || async {
            let mut transaction =
                match Transaction::begin(self.caller.clone(), Lane::Plain, &options, key.clone()).await? {
                    Began::New(transaction) => transaction,
                    Began::Repeat(first) if ending == Ending::Prepare => {
                        return Ok(format!("\"{}\"", first.transaction_id));
                    }
                    Began::Repeat(first) => return first.response.clone().ok_or_else(|| first.refusal()),
                };
            let data = transaction.run(operation).await?;
            match ending {
                Ending::Commit => transaction.commit(Some(&data)).await.map(|()| data),
                Ending::Prepare => transaction.prepare(&data, None).await.map(|id| format!("\"{id}\"")),
            }
        };
        with_retries(self.caller, attempt).await
    }

    fn isolation(self, operation: &Operation) -> Option<Isolation> {
        operation.isolation().and_then(Isolation::of_directive).or(self.extras.isolation)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Commit,
    Prepare,
}

pub fn data_response(data: &str) -> String {
    ["{\"data\":", data, "}"].concat()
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
