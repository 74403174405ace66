//! Holds the transactions that are open over HTTP. Each lives in a task of its own, which takes its
//! requests one at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use graphql_tx_engine::{Code, Error, Request};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::peers;
use crate::caller::Caller;
use crate::endpoint::Endpoint;
use crate::transaction::{SavepointCommand, Transaction};

/// Counts those that failed and wait only to tell their client so.
const MAX_TRANSACTIONS: usize = 10_000;
const MAX_WAITING_REQUESTS: usize = 1024;
/// How long a transaction that was rolled back is remembered, so that its client can learn why.
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct HeldTransactions(Mutex<HashMap<String, Handle>>);

struct Handle {
    identity: String,
    requests: mpsc::Sender<Envelope>,
}

struct Envelope {
    command: Command,
    caller: Caller,
    reply: oneshot::Sender<Result<String, Error>>,
}

pub enum Command {
    Execute(Result<Request, Error>),
    Savepoint(SavepointCommand, String),
    Prepare { idempotency_key: Option<String> },
    Commit,
    Abort,
}

pub fn unknown() -> Error {
    Error::new(Code::UnknownTransaction, "no open transaction of this caller has that id")
}

impl HeldTransactions {
    pub fn refuse_if_full(&self) -> Result<(), Error> {
        if self.0.lock().len() >= MAX_TRANSACTIONS {
            let message = format!("{MAX_TRANSACTIONS} HTTP transactions have not been ended");
            return Err(Error::new(Code::LimitExceeded, message));
        }
        Ok(())
    }

    /// Returns the transaction's id.
    pub fn hold(self: &Arc<Self>, endpoint: &Endpoint, caller: &Caller, transaction: Transaction) -> String {
        let id = peers::new_id(endpoint.advertised, caller);
        // The last place is for the failure that an overflow causes.
        let (requests, inbox) = mpsc::channel(MAX_WAITING_REQUESTS + 1);
        self.0.lock().insert(id.clone(), Handle { identity: caller.fingerprint(), requests });
        let (transactions, held_id, working) = (self.clone(), id.clone(), endpoint.shutdown.work.token());
        tokio::spawn(async move {
            serve(transaction, inbox, working).await;
            transactions.0.lock().remove(&held_id);
        });
        id
    }

    /// Returns JSON: the data of an execute, and the whole response to any other command.
    pub async fn send(&self, id: &str, caller: &Caller, command: Command) -> Result<String, Error> {
        let (reply, answer) = oneshot::channel();
        self.enqueue(id, Envelope { command, caller: caller.clone(), reply })?;
        answer.await.map_err(|_| unknown())?
    }

    fn enqueue(&self, id: &str, envelope: Envelope) -> Result<(), Error> {
        let identity = envelope.caller.fingerprint();
        let transactions = self.0.lock();
        let handle = transactions.get(id).filter(|handle| handle.identity == identity).ok_or_else(unknown)?;
        if handle.requests.capacity() > 1 {
            return handle.requests.try_send(envelope).map_err(|_| unknown());
        }
        let message = format!("{MAX_WAITING_REQUESTS} requests are waiting in this transaction");
        let error = Error::new(Code::LimitExceeded, message);
        // Like any failure it dooms the transaction, or a commit could save half of the work.
        _ = handle.requests.try_send(Envelope { command: Command::Execute(Err(error.clone())), ..envelope });
        Err(error)
    }
}

async fn serve(mut transaction: Transaction, mut inbox: mpsc::Receiver<Envelope>, working: TaskTrackerToken) {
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
        let Envelope { command, caller, mut reply } = envelope;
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
        Command::Commit => {
            transaction.commit_interactive(None).await.map(|()| json!({"outcome": "committed"}))?
        }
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
