//! The subprotocols `graphql-transport-ws` and its forerunner `graphql-ws`: many operations on one socket.

mod messages;
mod operations;
mod printer;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::extract::ws::{CloseCode, close_code};
use axum::http::HeaderMap;
use graphql_tx_engine::{Code, Error};
pub use messages::Protocol;
use messages::{Command, Id};
use operations::{Event, Operations};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::init::with_overrides;
use super::lease;
use super::socket::{Closed, Socket};
use crate::endpoint::Endpoint;
use crate::live::Subscriber;

const BAD_REQUEST: CloseCode = 4400;
const UNAUTHORIZED: CloseCode = 4401;
const INIT_TIMEOUT: CloseCode = 4408;
const DUPLICATE_ID: CloseCode = 4409;
const SECOND_INIT: CloseCode = 4429;

struct Session {
    socket: Socket,
    endpoint: Arc<Endpoint>,
    protocol: Protocol,
    operations: Operations,
}

/// Why the socket closes.
struct Ending {
    code: CloseCode,
    reason: String,
}

pub async fn serve(socket: Socket, endpoint: Arc<Endpoint>, upgrade_headers: HeaderMap, protocol: Protocol) {
    // Holds a shutdown back until the client has been told of it.
    let _working = endpoint.shutdown.work.token();
    let operations = Operations::new(endpoint.transactions.clone());
    let mut session = Session { socket, endpoint, protocol, operations };
    // What runs only once is boxed, or every idle socket would carry its size.
    let Ending { code, reason } = match Box::pin(session.greet(upgrade_headers)).await {
        Ok(subscriber) => session.run(&subscriber).await,
        Err(ending) => ending,
    };
    // Before anything that could wait: this is what rolls back for a lost client.
    drop(session.operations);
    Box::pin(lease::close(session.socket, &session.endpoint, code, &reason)).await;
}

impl Session {
    /// Reads up to `connection_init`, and answers it.
    async fn greet(&mut self, upgrade_headers: HeaderMap) -> Result<Arc<Subscriber>, Ending> {
        let deadline = Instant::now() + self.protocol.init_patience();
        let payload = loop {
            let message = tokio::select! {
                // If we are the ones who are late, a message that is already there wins over the deadline.
                biased;
                error = lease::end(&self.endpoint, None) => return Err(self.dismiss(&error)),
                message = self.socket.next() => message,
                () = tokio::time::sleep_until(deadline) => {
                    return Err(Ending::new(INIT_TIMEOUT, "Connection initialisation timeout"));
                }
            };
            match self.protocol.read(message.map_err(|closed| self.lost(closed))?) {
                Command::Init(payload) => break payload,
                Command::Start { id, .. } => {
                    let error = Error::new(Code::AccessDenied, "send connection_init first");
                    self.violation(Some(&id), &error, Ending::new(UNAUTHORIZED, "Unauthorized"))?;
                }
                other => self.obey(other)?,
            }
        };
        let identify = async {
            let overrides = match &payload["headers"] {
                Value::Null => None,
                Value::Object(headers) => Some(headers),
                _ => return Err(Error::new(Code::InvalidHeaders, "\"headers\" must be an object")),
            };
            self.endpoint.identify(&with_overrides(&upgrade_headers, overrides)?).await
        };
        let caller = self.socket.while_open(identify).await.map_err(|closed| self.lost(closed))?;
        let caller = caller.map_err(|error| self.dismiss(&error))?;
        self.socket.send(messages::ACKNOWLEDGED);
        if self.protocol == Protocol::Legacy {
            self.socket.send(self.protocol.keep_alive());
        }
        Ok(Subscriber::new(self.endpoint.subscriptions.clone(), caller))
    }

    async fn run(&mut self, subscriber: &Arc<Subscriber>) -> Ending {
        let endpoint = self.endpoint.clone();
        let mut lease = pin!(lease::end(&endpoint, subscriber.expires_at()));
        let mut keep_alive = pin!(sleep(self.keep_alive_interval()));
        // Once the lease has ended, only the answers to queries and mutations are still waited for.
        let mut ended: Option<Error> = None;
        loop {
            if let Some(error) = ended.as_ref().filter(|_| self.operations.is_empty()) {
                return self.dismiss(error);
            }
            let command = tokio::select! {
                biased;
                error = &mut lease, if ended.is_none() => {
                    self.operations.stop_subscriptions();
                    ended = Some(error);
                    continue;
                }
                () = &mut keep_alive => {
                    keep_alive.as_mut().reset(Instant::now() + self.keep_alive_interval());
                    if self.socket.has_room() {
                        self.socket.send(self.protocol.keep_alive());
                    }
                    continue;
                }
                command = poll_fn(|context| self.poll_command(context)) => command,
            };
            let obeyed = match (command, &ended) {
                (Err(closed), _) => Err(self.lost(closed)),
                (Ok(None), _) => Ok(()),
                (Ok(Some(Command::Start { id, payload, bytes })), ended) => {
                    let request = ended.clone().map_or_else(|| messages::request(payload), Err);
                    self.make_way_for(&id).map(|is_free| {
                        let start = |request| self.operations.start(id.clone(), subscriber, request, bytes);
                        if is_free && let Err(error) = request.and_then(start) {
                            self.socket.send(self.protocol.error(&id, &error));
                        }
                    })
                }
                (Ok(Some(other)), _) => self.obey(other),
            };
            if let Err(ending) = obeyed {
                return ending;
            }
        }
    }

    /// Sends one result, or reads one command. Results wait where they are while the client is not reading.
    fn poll_command(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Command>, Closed>> {
        loop {
            let had_room = self.socket.has_room();
            if had_room && let Poll::Ready((id, event)) = self.operations.poll_event(context) {
                self.report(&id, event);
                return Poll::Ready(Ok(None));
            }
            let message = self.socket.poll_next(context)?;
            if message.is_ready() || had_room || !self.socket.has_room() {
                return message.map(|message| Ok(Some(self.protocol.read(message))));
            }
        }
    }

    fn report(&mut self, id: &Id, event: Event) {
        match event {
            Event::Update(data) => self.socket.send(self.protocol.update(id, &data)),
            Event::Failure(error) => self.socket.send(self.protocol.error(id, &error)),
            Event::Response(response) => {
                self.socket.send(self.protocol.response(id, &response));
                self.socket.send(messages::complete(id));
            }
        }
    }

    /// Whether a new operation can have this id. In the older protocol it replaces a subscription.
    fn make_way_for(&mut self, id: &Id) -> Result<bool, Ending> {
        if self.protocol == Protocol::Legacy && self.operations.is_subscription(id) {
            self.operations.stop(id);
        }
        if !self.operations.contains(id) {
            return Ok(true);
        }
        let reason = format!("Subscriber for {} already exists", id.trim_matches('"'));
        self.violation(None, &Error::new(Code::BadRequest, &reason), Ending::new(DUPLICATE_ID, &reason))?;
        Ok(false)
    }

    /// For the commands that start nothing.
    fn obey(&mut self, command: Command) -> Result<(), Ending> {
        match command {
            Command::Stop(id) => {
                if self.operations.stop(&id) && self.protocol == Protocol::Legacy {
                    self.socket.send(messages::complete(&id));
                }
            }
            Command::Ping(payload) => self.socket.send(messages::pong(payload)),
            Command::Pong | Command::Start { .. } => {}
            Command::Terminate => return Err(Ending::new(close_code::NORMAL, "")),
            Command::Init(_) => {
                let reason = "Too many initialisation requests";
                self.violation(
                    None,
                    &Error::new(Code::BadRequest, reason),
                    Ending::new(SECOND_INIT, reason),
                )?;
            }
            Command::Unreadable(id, error) => {
                self.violation(id.as_ref(), &error, Ending::new(BAD_REQUEST, &lease::reason_for(&error)))?;
            }
        }
        Ok(())
    }

    /// The older protocol answers a breach of its rules and goes on. The newer one closes the socket.
    fn violation(&mut self, id: Option<&Id>, error: &Error, ending: Ending) -> Result<(), Ending> {
        match (self.protocol, id) {
            (Protocol::Current, _) => return Err(ending),
            (Protocol::Legacy, Some(id)) => self.socket.send(self.protocol.error(id, error)),
            (Protocol::Legacy, None) => self.socket.send(messages::connection_error(error)),
        }
        Ok(())
    }

    /// No operation gets an error of its own, because its client would then not start it again on a new socket.
    fn dismiss(&mut self, error: &Error) -> Ending {
        if self.protocol == Protocol::Legacy {
            self.socket.send(messages::connection_error(error));
        }
        Ending { code: lease::code_for(error), reason: lease::reason_for(error) }
    }

    fn lost(&mut self, Closed(error): Closed) -> Ending {
        error.map_or_else(|| Ending::new(close_code::NORMAL, ""), |error| self.dismiss(&error))
    }

    fn keep_alive_interval(&self) -> Duration {
        self.endpoint.generation.load().settings.subscriptions.keep_alive_interval.get()
    }
}

impl Ending {
    fn new(code: CloseCode, reason: &str) -> Self {
        Self { code, reason: reason.to_owned() }
    }
}
