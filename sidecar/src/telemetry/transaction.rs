//! One transaction's span, log line and metrics.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use graphql_tx_engine::{Code, Error, OperationKind};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use uuid::Uuid;

use super::spans::{self, MAX_NAME_BYTES};
use super::{Step, TraceContext, metrics, shortened};

/// A transaction's log line lists the names of its operations up to this size.
const MAX_OPERATION_NAMES_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    Aborted,
    Failed,
    Timeout,
    Disconnected,
    Prepared,
}

impl Outcome {
    pub(super) const ALL: [Self; 6] =
        [Self::Committed, Self::Aborted, Self::Failed, Self::Timeout, Self::Disconnected, Self::Prepared];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Failed => "failed",
            Self::Timeout => "timeout",
            Self::Disconnected => "disconnected",
            Self::Prepared => "prepared",
        }
    }
}

/// Writes the transaction's log line and metrics when it is dropped. With no outcome by then, the client was lost.
pub struct TransactionTrace {
    id: Uuid,
    role: String,
    isolation: &'static str,
    started: Instant,
    operations: u32,
    operation_names: String,
    span: Span,
    context: TraceContext,
    /// BEGIN was sent, and no ending yet.
    begun: AtomicBool,
    outcome: OnceLock<(Outcome, &'static str)>,
}

impl TransactionTrace {
    pub fn start(id: Uuid, role: &str, isolation: &'static str, parent: &TraceContext) -> Self {
        let role = shortened(role, MAX_NAME_BYTES);
        let span = spans::transaction(parent, id, role, isolation);
        Self {
            id,
            role: role.to_owned(),
            isolation,
            started: Instant::now(),
            operations: 0,
            operation_names: String::new(),
            context: if span.is_none() { parent.clone() } else { TraceContext::from_otel(&span.context()) },
            span,
            begun: AtomicBool::new(false),
            outcome: OnceLock::new(),
        }
    }

    pub fn step(&self, step: Step) -> Span {
        match step {
            Step::Begin => self.begun.store(true, Ordering::Relaxed),
            Step::Commit | Step::Rollback | Step::Prepare => self.begun.store(false, Ordering::Relaxed),
            Step::PoolWait | Step::Hook => {}
        }
        spans::step(&self.span, step)
    }

    pub fn operation(&mut self, kind: OperationKind, name: Option<&str>) -> Span {
        self.operations = self.operations.saturating_add(1);
        if let Some(name) = name.filter(|_| self.operation_names.len() < MAX_OPERATION_NAMES_BYTES) {
            if !self.operation_names.is_empty() {
                self.operation_names.push(',');
            }
            self.operation_names.push_str(shortened(name, MAX_NAME_BYTES));
        }
        spans::operation(&self.span, kind, name)
    }

    /// What to send to hooks: this span, or the caller's when traces are off.
    pub fn context(&self) -> &TraceContext {
        &self.context
    }

    /// Only the first call has an effect. The reason is logged and exported, so it is never a database's message.
    pub fn decide(&self, outcome: Outcome, reason: &'static str) {
        _ = self.outcome.set((outcome, reason));
    }

    /// Decides on the outcome that `cause` brings about.
    pub fn fail(&self, cause: &Error) {
        let outcome = match cause.code {
            Code::TransactionTimeout | Code::ShuttingDown | Code::InvalidJwt => Outcome::Timeout,
            Code::TransactionAborted => Outcome::Aborted,
            _ => Outcome::Failed,
        };
        self.decide(outcome, cause.code.as_str());
    }
}

impl Drop for TransactionTrace {
    fn drop(&mut self) {
        let (outcome, reason) = self.outcome.take().unwrap_or((Outcome::Disconnected, "client-lost"));
        let duration = self.started.elapsed();
        metrics::observe_transaction(outcome, duration);
        tracing::info!(
            target: "graphql_tx::transactions",
            message = "transaction",
            id = &*self.id.hyphenated().encode_lower(&mut Uuid::encode_buffer()),
            role = self.role,
            isolation = self.isolation,
            duration_ms = duration.as_micros() as f64 / 1000.0,
            operations = self.operations,
            operation_names = Some(self.operation_names.as_str()).filter(|names| !names.is_empty()),
            outcome = outcome.as_str(),
            reason,
            trace_id = self.context.trace_id().map(tracing::field::display),
        );

        if *self.begun.get_mut() {
            // A dropped connection rolls back by itself. This only marks the moment.
            drop(self.step(Step::Rollback));
        }
        self.span.record("graphql_tx.transaction.operations", i64::from(self.operations));
        self.span.record("graphql_tx.transaction.outcome", outcome.as_str());
        self.span.record("graphql_tx.transaction.end_reason", reason);
        if matches!(outcome, Outcome::Failed | Outcome::Timeout | Outcome::Disconnected) {
            spans::fail(&self.span, outcome.as_str());
        }
        // An exported span ends at its last exit.
        self.span.in_scope(|| {});
    }
}
