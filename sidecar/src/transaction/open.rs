//! The list of open transactions, which metrics, admins and the shutdown read.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use graphql_tx_engine::{Error, OperationKind};
use tokio::sync::SetOnce;
use tracing::Span;
use uuid::Uuid;

use crate::endpoint::{Caller, Endpoint};
use crate::postgres::Isolation;
use crate::telemetry::{Outcome, Step, TraceContext, TransactionTrace};

#[derive(Default)]
pub struct OpenTransactions(Mutex<HashMap<Uuid, OpenTransaction>>);

#[derive(Clone)]
pub struct OpenTransaction {
    pub id: Uuid,
    pub began: Instant,
    pub role: String,
    pub isolation: Isolation,
    pub pid: Option<i32>,
    interrupt: Arc<Interrupt>,
}

/// A request from outside that a transaction end.
#[derive(Default)]
pub(super) struct Interrupt(SetOnce<Error>);

/// A transaction's entry in the list and its trace. Dropped with no outcome, it records a lost client.
pub struct Record {
    pub id: Uuid,
    pub(super) interrupt: Arc<Interrupt>,
    endpoint: Arc<Endpoint>,
    trace: Option<TransactionTrace>,
    outcome: OnceLock<(Outcome, &'static str)>,
}

impl OpenTransactions {
    /// Oldest first.
    pub fn list(&self) -> Vec<OpenTransaction> {
        let mut list: Vec<_> = self.lock().values().cloned().collect();
        list.sort_by_key(|transaction| transaction.began);
        list
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Uuid, OpenTransaction>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl OpenTransaction {
    /// Rolls it back and tells its client why. A commit that is under way goes on.
    pub fn interrupt(&self, reason: Error) {
        _ = self.interrupt.0.set(reason);
    }
}

impl Interrupt {
    pub fn reason(&self) -> Option<Error> {
        self.0.get().cloned()
    }

    pub async fn wait(&self) -> Error {
        self.0.wait().await.clone()
    }
}

impl Record {
    pub fn start(caller: &Caller, isolation: Isolation) -> Self {
        let id = Uuid::new_v4();
        let trace = TransactionTrace::start(id, &caller.session().role, isolation.name(), &caller.trace);
        Self {
            id,
            interrupt: Arc::default(),
            endpoint: caller.endpoint.clone(),
            trace: Some(trace),
            outcome: OnceLock::new(),
        }
    }

    /// Lists the transaction, once Postgres has begun it.
    pub fn list(&self, caller: &Caller, isolation: Isolation, pid: Option<i32>) {
        let (role, interrupt) = (caller.session().role.clone(), self.interrupt.clone());
        let entry = OpenTransaction { id: self.id, began: Instant::now(), role, isolation, pid, interrupt };
        self.endpoint.open.lock().insert(self.id, entry);
    }

    /// The first outcome counts.
    pub fn decide(&self, outcome: Outcome, reason: &'static str) {
        _ = self.outcome.set((outcome, reason));
    }

    pub fn step(&self, step: Step) -> Span {
        self.trace.as_ref().map_or_else(Span::none, |trace| trace.step(step))
    }

    pub fn trace_context(&self) -> TraceContext {
        self.trace.as_ref().map(TransactionTrace::context).unwrap_or_default()
    }

    pub fn operation(&mut self, kind: OperationKind, name: Option<&str>) -> Span {
        self.trace.as_mut().map_or_else(Span::none, |trace| trace.operation(kind, name))
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.endpoint.open.lock().remove(&self.id);
        let (outcome, reason) = self.outcome.take().unwrap_or((Outcome::Disconnected, "client-lost"));
        if let Some(trace) = self.trace.take() {
            trace.finish(outcome, reason);
        }
    }
}
