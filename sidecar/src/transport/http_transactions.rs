//! Transactions over plain HTTP. Each lives in a task of its own, which takes its requests one at a time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::extract::{Path, Request as HttpRequest, State};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use graphql_tx_engine::{Code, Error, Request};
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::graphql_tx::savepoint_name;
use super::init::Init;
use super::response::{self, header_text, parse_json, read_body, refusal};
use super::{Doors, peers};
use crate::endpoint::Caller;
use crate::telemetry::metrics;
use crate::transaction::{Began, SavepointCommand, Transaction};

/// Counts those that failed and wait only to tell their client so.
const MAX_TRANSACTIONS: usize = 10_000;
const MAX_WAITING_REQUESTS: usize = 1024;
/// How long a transaction that was rolled back is remembered, so that its client can learn why.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct HttpTransactions(Mutex<HashMap<String, Handle>>);

struct Handle {
    identity: String,
    requests: mpsc::UnboundedSender<Envelope>,
    waiting: Arc<()>,
}

struct Envelope {
    command: Command,
    caller: Caller,
    reply: oneshot::Sender<Result<String, Error>>,
    _waiting: Arc<()>,
}

enum Command {
    Execute(Result<Request, Error>),
    Savepoint(SavepointCommand, String),
    Prepare { idempotency_key: Option<String> },
    Commit,
    Abort,
}

pub async fn begin(State(doors): State<Doors>, request: HttpRequest) -> Response {
    let (head, body) = request.into_parts();
    let began = async {
        let max_bytes = doors.endpoint.served.load().settings.limits.max_message_bytes as usize;
        let init = read_init(&head, &read_body(body, max_bytes).await?)?;
        if doors.transactions.lock().len() >= MAX_TRANSACTIONS {
            return Err(Error::new(
                Code::LimitExceeded,
                format!("{MAX_TRANSACTIONS} HTTP transactions have not been ended"),
            ));
        }
        init.begin(&doors.endpoint, &head.headers).await
    };
    match began.await {
        Ok((caller, Began::New(transaction))) => {
            response::json(json!({"id": doors.transactions.hold(&caller, transaction)}).to_string())
        }
        Ok((_, Began::Repeat(first))) => {
            let error = first.refusal();
            metrics::count_error(error.code);
            let body = json!({"errors": [error.to_json()], "transaction_id": first.transaction_id});
            (response::status_of(&error), response::json(body.to_string())).into_response()
        }
        Err(error) => refusal(&error),
    }
}

pub async fn command(
    State(doors): State<Doors>,
    Path((id, name)): Path<(String, String)>,
    request: HttpRequest,
) -> Response {
    let (head, body) = request.into_parts();
    let max_bytes = doors.endpoint.served.load().settings.limits.max_message_bytes as usize;
    let body = read_body(body, max_bytes).await;
    if let Some(response) = peers::forward_if_elsewhere(&doors.endpoint, Some(&id), &head, &body).await {
        return response.unwrap_or_else(|error| refusal(&error));
    }
    let answer = async {
        let command = match (name.as_str(), SavepointCommand::named(&name)) {
            ("commit", _) => Command::Commit,
            ("abort", _) => Command::Abort,
            ("prepare", _) => match body.and_then(|body| read_init(&head, &body)) {
                Ok(init) => Command::Prepare { idempotency_key: init.idempotency_key },
                Err(error) => Command::Execute(Err(error)),
            },
            (_, Some(command)) => match body.and_then(|body| savepoint_name(&parse_json(&body)?)) {
                Ok(savepoint) => Command::Savepoint(command, savepoint),
                Err(error) => Command::Execute(Err(error)),
            },
            _ => {
                let known = "commit, abort, prepare, savepoint, rollback_to and release";
                return Err(Error::new(Code::NotFound, format!("a transaction takes {known}")));
            }
        };
        doors.transactions.send(&id, &doors.endpoint.identify(&head.headers).await?, command).await
    };
    answer.await.map_or_else(|error| refusal(&error), response::json)
}

/// An optional body like the payload of graphql-tx's init, and the headers that one-request mutations take.
fn read_init(head: &Parts, body: &[u8]) -> Result<Init, Error> {
    let mut init = Init::read(&if body.trim_ascii().is_empty() { Value::Null } else { parse_json(body)? })?;
    if let Some(key) = header_text(&head.headers, "idempotency-key")? {
        init.idempotency_key.get_or_insert_with(|| key.to_owned());
    }
    init.options.isolation = init.options.isolation.or(response::isolation_header(&head.headers)?);
    Ok(init)
}

pub fn unknown() -> Error {
    Error::new(Code::UnknownTransaction, "no open transaction of this caller has that id")
}

impl HttpTransactions {
    pub async fn execute(
        &self,
        id: &str,
        caller: &Caller,
        request: Result<Request, Error>,
    ) -> Result<String, Error> {
        self.send(id, caller, Command::Execute(request)).await
    }

    fn hold(self: &Arc<Self>, caller: &Caller, transaction: Transaction) -> String {
        let id = peers::new_id(caller);
        let (requests, inbox) = mpsc::unbounded_channel();
        self.lock()
            .insert(id.clone(), Handle { identity: caller.fingerprint(), requests, waiting: Arc::default() });
        let (transactions, held_id, working) = (self.clone(), id.clone(), caller.endpoint.work.token());
        tokio::spawn(async move {
            serve(transaction, inbox, working).await;
            transactions.lock().remove(&held_id);
        });
        id
    }

    async fn send(&self, id: &str, caller: &Caller, command: Command) -> Result<String, Error> {
        let (reply, answer) = oneshot::channel();
        let identity = caller.fingerprint();
        {
            let transactions = self.lock();
            let handle =
                transactions.get(id).filter(|handle| handle.identity == identity).ok_or_else(unknown)?;
            let envelope = |command, reply| Envelope {
                command,
                caller: caller.clone(),
                reply,
                _waiting: handle.waiting.clone(),
            };
            let waiting = Arc::strong_count(&handle.waiting);
            if waiting > MAX_WAITING_REQUESTS {
                let error = Error::new(
                    Code::LimitExceeded,
                    format!("{MAX_WAITING_REQUESTS} requests are waiting in this transaction"),
                );
                if waiting == MAX_WAITING_REQUESTS + 1 {
                    // Like any failure it dooms the transaction, or a commit could save half of the work.
                    _ = handle.requests.send(envelope(Command::Execute(Err(error.clone())), reply));
                }
                return Err(error);
            }
            handle.requests.send(envelope(command, reply)).map_err(|_| unknown())?;
        }
        answer.await.map_err(|_| unknown())?
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Handle>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn serve(
    mut transaction: Transaction,
    mut inbox: mpsc::UnboundedReceiver<Envelope>,
    working: impl Send,
) {
    let mut working = Some(working);
    // There is no socket to push an alarm to, so the next request gets it.
    let mut unreported = None;
    loop {
        if transaction.is_rolled_back() {
            drop(working.take());
        }
        let envelope = tokio::select! {
            biased;
            Some(envelope) = inbox.recv() => envelope,
            alarm = transaction.interruption() => {
                unreported = Some(alarm.clone());
                transaction.roll_back(alarm).await;
                continue;
            }
            () = tokio::time::sleep(REMEMBERED_FOR), if transaction.is_rolled_back() => return,
        };
        let Envelope { command, caller, mut reply, .. } = envelope;
        transaction.renew(&caller);
        let step = async {
            match &command {
                Command::Execute(request) => Some(transaction.execute(request.as_ref()).await),
                Command::Savepoint(command, name) => Some(
                    transaction.savepoint(*command, name).await.map(|()| json!({"name": name}).to_string()),
                ),
                Command::Commit | Command::Abort | Command::Prepare { .. } => None,
            }
        };
        let result = tokio::select! {
            biased;
            result = step => result,
            // The client has gone in the middle of a statement. Dropping the transaction rolls it back.
            () = reply.closed() => return,
        };
        let Some(result) = result else {
            _ = reply.send(end(transaction, command).await.map_err(|error| unreported.unwrap_or(error)));
            return;
        };
        _ = reply.send(result.map_err(|error| unreported.take().unwrap_or(error)));
    }
}

async fn end(transaction: Transaction, command: Command) -> Result<String, Error> {
    let body = match command {
        Command::Commit => transaction.commit(None).await.map(|()| json!({"outcome": "committed"}))?,
        Command::Prepare { idempotency_key } => {
            let id = transaction.prepare_interactive(idempotency_key.as_deref()).await?;
            json!({"outcome": "prepared", "transaction_id": id})
        }
        _ => {
            transaction.abort().await;
            json!({"outcome": "aborted"})
        }
    };
    Ok(body.to_string())
}
