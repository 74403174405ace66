//! The graphql-tx subprotocol: one transaction at a time on one socket, with messages answered in order.
//! Work on a transaction is boxed, or every idle socket would keep room for the largest kind.

mod messages;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::close_code;
use graphql_tx_engine::{Code, Error};
use messages::{ABORTED, COMMITTED, Message, Replies};
use serde_json::Value;
use tokio_util::task::task_tracker::TaskTrackerToken;
use uuid::Uuid;

use super::command::{Command, Ending, Step};
use super::init::Init;
use super::request::Head;
use super::safeguards::{Safeguards, refused};
use super::server::CLIENT_TIMEOUT;
use super::socket::{Closed, Socket};
use crate::endpoint::Endpoint;
use crate::transaction::{Began, Transaction};

pub const SUBPROTOCOL: &str = "graphql-tx";
/// How long a socket that has had a transaction may be silent while it has none open.
const IDLE_SOCKET_TIMEOUT: Duration = Duration::from_secs(3600);

struct Session {
    socket: Socket,
    endpoint: Arc<Endpoint>,
    upgrade: Head,
    replies: Replies,
    transaction: Option<Transaction>,
    /// What the latest transaction began with. `None` until an init has succeeded.
    began: Option<Safeguards>,
    /// Whether the latest init asked for the socket to outlive its transaction.
    keep_open: bool,
    /// Holds a shutdown back until the client has heard how its transaction ended.
    working: Option<TaskTrackerToken>,
}

pub async fn serve(socket: Socket, endpoint: Arc<Endpoint>, upgrade: Head) {
    let replies = Replies { socket_id: Uuid::new_v4(), request_id: None };
    let mut session = Session {
        socket,
        endpoint,
        upgrade,
        replies,
        transaction: None,
        began: None,
        keep_open: false,
        working: None,
    };
    let code = match session.run().await {
        Ok(()) | Err(Closed(None)) => close_code::NORMAL,
        Err(Closed(Some(error))) => {
            session.replies.request_id = None;
            session.socket.send(session.replies.error(&error));
            close_code::SIZE
        }
    };
    // Dropping the transaction rolls it back. That comes before the close, which may wait for the client.
    drop(session.transaction.take());
    let timeout = session.endpoint.generation.load().settings.transactions.idle_timeout.get();
    session.socket.close(code, "", timeout).await;
}

impl Session {
    async fn run(&mut self) -> Result<(), Closed> {
        loop {
            if self.transaction.as_ref().is_none_or(Transaction::is_rolled_back) {
                self.stop_working().await;
            }
            let message = match self.transaction.as_mut().filter(|it| !it.is_rolled_back()) {
                None => {
                    let timeout = if self.began.is_some() { IDLE_SOCKET_TIMEOUT } else { CLIENT_TIMEOUT };
                    let Ok(message) = tokio::time::timeout(timeout, self.socket.next()).await else {
                        return Ok(());
                    };
                    message?
                }
                Some(transaction) => tokio::select! {
                    biased;
                    message = self.socket.next() => message?,
                    alarm = transaction.interruption() => {
                        self.replies.request_id = None;
                        self.socket.send(self.replies.error(&alarm));
                        transaction.roll_back(alarm).await;
                        continue;
                    }
                },
            };
            let (message, request_id) = messages::read(message);
            self.replies.request_id = request_id;
            if self.answer(message).await?.is_break() && !self.keep_open {
                return Ok(());
            }
        }
    }

    async fn stop_working(&mut self) {
        if let Some(_working) = self.working.take() {
            self.socket.flush().await;
        }
    }

    /// Breaks after a message that ends a transaction.
    async fn answer(&mut self, message: Message) -> Result<ControlFlow<()>, Closed> {
        let Self { socket, replies, .. } = self;
        let result = match (message, self.transaction.as_mut().zip(self.began.as_ref())) {
            (Message::Init(..), Some(_)) => Ok(Replies::second_init()),
            (Message::Init(payload, asked), None) => Ok(self.init(&payload, asked).await?),
            (Message::Command(Command::Step(step), asked), Some((transaction, began))) => {
                match step.admitted(asked, began, transaction) {
                    Step::Execute(request) => {
                        let result =
                            socket.while_open(Box::pin(transaction.execute(request.as_ref()))).await?;
                        result.map(|data| replies.data(&data))
                    }
                    Step::Savepoint(command, name) => {
                        let result =
                            socket.while_open(Box::pin(transaction.savepoint(command, &name))).await?;
                        result.map(|()| replies.savepoint(command, &name))
                    }
                }
            }
            (Message::Unreadable(error), Some((transaction, _))) => Err(transaction.doom(error).await),
            (Message::Unreadable(error), None) => Err(error),
            (Message::Command(Command::Step(_), _), None) => Err(no_transaction()),
            (Message::Command(Command::End(ending), asked), _) => {
                // A commit or prepare goes on after the socket closes, so its outcome is then unknown.
                let result = self.end(ending, asked).await.map_err(|Closed(cause)| {
                    Closed(cause.map(|cause| {
                        Error::new(Code::OutcomeUnknown, format!("the socket closed first: {cause}"))
                    }))
                })?;
                self.send(result);
                return Ok(ControlFlow::Break(()));
            }
        };
        self.send(result);
        Ok(ControlFlow::Continue(()))
    }

    async fn init(
        &mut self,
        payload: &Value,
        beside_payload: Result<Safeguards, Error>,
    ) -> Result<String, Closed> {
        let init = match self.read_init(payload, beside_payload) {
            Ok(init) => init,
            Err(error) => return Ok(Replies::init_error(&error, None)),
        };
        self.keep_open = init.keep_open;
        self.working = Some(self.endpoint.shutdown.work.token());
        Ok(match self.socket.while_open(Box::pin(init.begin(&self.endpoint))).await? {
            Ok((_, Began::New(transaction))) => {
                (self.transaction, self.began) = (Some(transaction), Some(init.safeguards));
                Replies::INITIALISED.to_owned()
            }
            Ok((_, Began::Repeat(first))) => {
                Replies::init_error(&first.refusal(), Some(first.transaction_id))
            }
            Err(error) => Replies::init_error(&error, None),
        })
    }

    fn read_init(&self, payload: &Value, beside_payload: Result<Safeguards, Error>) -> Result<Init, Error> {
        let mut init = Init::read(payload, &self.upgrade)?;
        init.safeguards = init.safeguards.and(beside_payload?)?;
        // With one key for all, every later transaction would be taken for a repeat of the first.
        if init.keep_open && self.upgrade.safeguards.as_ref().is_ok_and(|it| it.idempotency_key().is_some()) {
            return Err(refused(
                "with keep_open, send each transaction's idempotency key in its init, not in the upgrade",
            ));
        }
        Ok(init)
    }

    async fn end(
        &mut self,
        ending: Ending,
        asked: Result<Safeguards, Error>,
    ) -> Result<Result<String, Error>, Closed> {
        let Self { socket, replies, .. } = self;
        let Some((mut transaction, began)) = self.transaction.take().zip(self.began.as_ref()) else {
            return Ok(Err(no_transaction()));
        };
        let key = match transaction.refusal() {
            Some(refusal) => Err(refusal),
            None => asked.and_then(|asked| asked.for_ending(began, &mut transaction)),
        };
        Ok(match (ending, key) {
            (Ending::Commit, Ok(key)) => {
                let commit = transaction.commit_interactive(key.as_deref());
                socket.while_open(Box::pin(commit)).await?.map(|()| replies.close(COMMITTED))
            }
            (Ending::Prepare, Ok(key)) => {
                let prepare = transaction.prepare_interactive(key.as_deref());
                socket.while_open(Box::pin(prepare)).await?.map(Replies::prepared)
            }
            (ending, key) => {
                transaction.abort().await;
                match (ending, key) {
                    (Ending::Prepare, Err(refusal)) => return Ok(Err(refusal)),
                    (Ending::Commit, Err(refusal)) => socket.send(replies.error(&refusal)),
                    _ => {}
                }
                Ok(replies.close(ABORTED))
            }
        })
    }

    fn send(&mut self, reply: Result<String, Error>) {
        self.socket.send(reply.unwrap_or_else(|error| self.replies.error(&error)));
    }
}

fn no_transaction() -> Error {
    Error::new(
        Code::UnknownTransaction,
        "no transaction is open on this socket: send init, and see that it succeeds",
    )
}
