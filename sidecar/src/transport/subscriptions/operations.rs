//! The operations that are running on one socket. Mutations run one at a time, in the order sent.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use futures_util::stream::{AbortHandle, BoxStream, SelectAll, abortable};
use futures_util::{FutureExt, StreamExt};
use graphql_tx_engine::{Code, Error, OperationKind, PlannedRequest, Request};
use tokio_util::task::AbortOnDropHandle;

use super::messages::Id;
use crate::caller::Caller;
use crate::live::{Subscriber, Subscription};
use crate::transaction::TransactionManager;
use crate::transaction::one_request::OneRequest;
use crate::transport::response::error_body;
use crate::transport::safeguards::Safeguards;

/// How many queries of one socket run at once. It also bounds the responses that wait for a client that is not reading.
const CONCURRENT_QUERIES: usize = 8;
/// The messages that started the running operations may take this much, beyond one of the largest size.
const HELD_BYTES: usize = 32 * 1024 * 1024;

pub enum Event {
    /// The data of a subscription.
    Update(Arc<str>),
    /// The end of a subscription.
    Failure(Error),
    /// The whole response to a query or mutation.
    Response(String),
}

pub struct Operations {
    manager: Arc<TransactionManager>,
    running: HashMap<Id, Running>,
    held_bytes: usize,
    subscriptions: SelectAll<BoxStream<'static, (Id, Event)>>,
    queries: Queue,
    mutations: Queue,
}

struct Running {
    bytes: usize,
    subscription: Option<AbortHandle>,
}

/// Requests in the order sent. One does not begin until it is first polled.
#[derive(Default)]
struct Queue(VecDeque<(Id, BoxFuture<'static, String>)>);

impl Operations {
    pub fn new(manager: Arc<TransactionManager>) -> Self {
        let (running, subscriptions, queries, mutations) = Default::default();
        Self { manager, running, held_bytes: 0, subscriptions, queries, mutations }
    }

    pub fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    pub fn contains(&self, id: &Id) -> bool {
        self.running.contains_key(id)
    }

    pub fn is_subscription(&self, id: &Id) -> bool {
        self.running.get(id).is_some_and(|running| running.subscription.is_some())
    }

    pub fn start(
        &mut self,
        id: Id,
        subscriber: &Arc<Subscriber>,
        request: Request,
        asked: Safeguards,
        bytes: usize,
    ) -> Result<(), Error> {
        let caller = subscriber.caller();
        self.check_room(&caller, bytes)?;
        let planned = caller.plan(&request)?;
        let mut running = Running { bytes, subscription: None };
        let kind =
            if let PlannedRequest::Single(operation) = &planned { Some(operation.kind()) } else { None };
        if let PlannedRequest::Single(operation) = &planned
            && kind == Some(OperationKind::Subscription)
        {
            asked.for_subscription(operation)?;
            let (results, handle) = abortable(Subscription::start(subscriber.clone(), request));
            let id = id.clone();
            self.subscriptions.push(
                results
                    .map(move |result| (id.clone(), result.map_or_else(Event::Failure, Event::Update)))
                    .boxed(),
            );
            running.subscription = Some(handle);
        } else {
            let queue =
                if kind == Some(OperationKind::Query) { &mut self.queries } else { &mut self.mutations };
            queue.0.push_back((
                id.clone(),
                respond(self.manager.clone(), caller, request, asked, planned).boxed(),
            ));
        }
        self.held_bytes += bytes;
        self.running.insert(id, running);
        Ok(())
    }

    fn check_room(&self, caller: &Caller, bytes: usize) -> Result<(), Error> {
        let limits = &caller.settings().limits;
        let message = if self.running.len() >= limits.max_operations_per_socket as usize {
            format!(
                "{} operations are running, the most that limits.maxOperationsPerSocket allows",
                self.running.len()
            )
        } else if self.held_bytes + bytes > HELD_BYTES + limits.max_message_bytes as usize {
            format!("the operations that are running on this socket take more than {} MiB", HELD_BYTES >> 20)
        } else {
            return Ok(());
        };
        Err(Error::new(Code::LimitExceeded, message))
    }

    /// Returns whether the operation was running. A mutation that has not yet sent its COMMIT is rolled back.
    pub fn stop(&mut self, id: &Id) -> bool {
        let Some(running) = self.forget(id) else { return false };
        match running.subscription {
            Some(subscription) => subscription.abort(),
            None => {
                for queue in [&mut self.queries, &mut self.mutations] {
                    queue.0.retain(|(other, _)| other != id);
                }
            }
        }
        true
    }

    pub fn stop_subscriptions(&mut self) {
        self.subscriptions.clear();
        self.running.retain(|_, running| running.subscription.is_none());
        self.held_bytes = self.running.values().map(|running| running.bytes).sum();
    }

    fn forget(&mut self, id: &Id) -> Option<Running> {
        self.running.remove(id).inspect(|running| self.held_bytes -= running.bytes)
    }

    pub fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<(Id, Event)> {
        let answered =
            self.mutations.poll(1, context).or_else(|| self.queries.poll(CONCURRENT_QUERIES, context));
        let (id, event) = match answered {
            Some((id, response)) => (id, Event::Response(response)),
            None => match self.subscriptions.poll_next_unpin(context) {
                Poll::Ready(Some(next)) => next,
                Poll::Ready(None) | Poll::Pending => return Poll::Pending,
            },
        };
        if !matches!(event, Event::Update(_)) {
            self.forget(&id);
        }
        Poll::Ready((id, event))
    }
}

impl Queue {
    /// Lets the first few run, and takes out one that has finished.
    fn poll(&mut self, at_once: usize, context: &mut Context<'_>) -> Option<(Id, String)> {
        let mut first_few = self.0.iter_mut().take(at_once).enumerate();
        let (position, response) =
            first_few.find_map(|(position, (_, work))| match work.poll_unpin(context) {
                Poll::Ready(response) => Some((position, response)),
                Poll::Pending => None,
            })?;
        self.0.remove(position).map(|(id, _)| (id, response))
    }
}

/// The request runs in a task of its own, so that a transaction never holds its locks while waiting for a slow reader.
async fn respond(
    manager: Arc<TransactionManager>,
    caller: Caller,
    request: Request,
    asked: Safeguards,
    planned: PlannedRequest,
) -> String {
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        OneRequest { manager: &manager, caller: &caller, request: &request, extras: asked.for_one_request()? }
            .respond(&planned)
            .await
    }));
    let result =
        task.await.unwrap_or_else(|_| Err(Error::new(Code::OutcomeUnknown, "the operation broke off")));
    result.unwrap_or_else(|error| error_body(&error))
}
