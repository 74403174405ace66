//! The graphql-tx subprotocol: one transaction at a time on one socket, with messages answered in order.
//! Work on a transaction is boxed, or every idle socket would keep room for the largest kind.

mod messages;

use std::ops::ControlFlow;
use std::sync::Arc;

use axum::extract::ws::close_code;
use axum::http::HeaderMap;
use graphql_tx_engine::{Code, Error};
use messages::{ABORTED, COMMITTED, Command, Replies};
use serde_json::Value;
use tokio_util::task::task_tracker::TaskTrackerToken;
use uuid::Uuid;

use super::init::Init;
use super::socket::{Closed, Socket};
use crate::endpoint::Endpoint;
use crate::transaction::{Began, Transaction};

pub const SUBPROTOCOL: &str = "graphql-tx";

struct Session {
    socket: Socket,
    endpoint: Arc<Endpoint>,
    upgrade_headers: HeaderMap,
    replies: Replies,
    transaction: Option<Transaction>,
    /// Whether the latest init asked for the socket to outlive its transaction.
    keep_open: bool,
    /// Holds a shutdown back until the client has heard how its transaction ended.
    working: Option<TaskTrackerToken>,
}

pub async fn serve(socket: Socket, endpoint: Arc<Endpoint>, upgrade_headers: HeaderMap) {
    let replies = Replies { socket_id: Uuid::new_v4(), request_id: None };
    let mut session = Session {
        socket,
        endpoint,
        upgrade_headers,
        replies,
        transaction: None,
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
    // Before anything that could wait: this is what rolls back for a lost client.
    drop(session.transaction.take());
    let patience = session.endpoint.generation.load().settings.transactions.idle_timeout.get();
    session.socket.close(code, "", patience).await;
}

impl Session {
    async fn run(&mut self) -> Result<(), Closed> {
        loop {
            if self.transaction.as_ref().is_none_or(Transaction::is_rolled_back) {
                self.stop_working().await;
            }
            let message = match &mut self.transaction {
                None => self.socket.next().await?,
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
            let command;
            (command, self.replies.request_id) = messages::read(message);
            if self.answer(command).await?.is_break() && !self.keep_open {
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
    async fn answer(&mut self, command: Command) -> Result<ControlFlow<()>, Closed> {
        let Self { socket, replies, .. } = self;
        let result = match (command, &mut self.transaction) {
            (Command::Init(_), Some(_)) => Ok(Replies::second_init()),
            (Command::Init(payload), None) => Ok(self.init(&payload).await?),
            (Command::Execute(request), Some(transaction)) => socket
                .while_open(Box::pin(transaction.execute(request.as_ref())))
                .await?
                .map(|data| replies.data(&data)),
            (Command::Savepoint(command, name), Some(transaction)) => {
                let result = socket.while_open(Box::pin(transaction.savepoint(command, &name))).await?;
                result.map(|()| replies.savepoint(command, &name))
            }
            (Command::Unreadable(error), Some(transaction)) => Err(transaction.doom(error).await),
            (Command::Unreadable(error), None) => Err(error),
            (Command::Execute(_) | Command::Savepoint(..), None) => Err(no_transaction()),
            (ending @ (Command::Commit | Command::Abort | Command::Prepare { .. }), _) => {
                // An ending goes on without its client, so the reason for closing must not pass for its failure.
                let result = self.end(ending).await.map_err(|Closed(cause)| {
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

    async fn init(&mut self, payload: &Value) -> Result<String, Closed> {
        let init = match Init::read(payload) {
            Ok(init) => init,
            Err(error) => return Ok(Replies::init_error(&error, None)),
        };
        self.keep_open = init.keep_open.unwrap_or(false);
        self.working = Some(self.endpoint.shutdown.work.token());
        Ok(
            match self.socket.while_open(Box::pin(init.begin(&self.endpoint, &self.upgrade_headers))).await? {
                Ok((_, Began::New(transaction))) => {
                    self.transaction = Some(transaction);
                    Replies::INITIALISED.to_owned()
                }
                Ok((_, Began::Repeat(first))) => {
                    Replies::init_error(&first.refusal(), Some(first.transaction_id))
                }
                Err(error) => Replies::init_error(&error, None),
            },
        )
    }

    async fn end(&mut self, ending: Command) -> Result<Result<String, Error>, Closed> {
        let Some(transaction) = self.transaction.take() else { return Ok(Err(no_transaction())) };
        let Self { socket, replies, .. } = self;
        Ok(match (ending, transaction.refusal()) {
            (Command::Prepare { idempotency_key }, _) => {
                let prepare = transaction.prepare_interactive(idempotency_key.as_deref());
                socket.while_open(Box::pin(prepare)).await?.map(Replies::prepared)
            }
            (Command::Commit, None) => socket
                .while_open(Box::pin(transaction.commit_interactive(None)))
                .await?
                .map(|()| replies.close(COMMITTED)),
            (ending, refusal) => {
                transaction.abort().await;
                if let (Command::Commit, Some(refusal)) = (ending, refusal) {
                    socket.send(replies.error(&refusal));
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
