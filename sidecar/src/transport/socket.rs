//! A WebSocket that goes on reading while we work, so that a lost client is noticed in the middle of a
//! statement, and that writes the replies to a burst of messages together.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::WebSocketUpgrade;
use axum::extract::ws::{CloseCode, CloseFrame, Message, WebSocket};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::{SinkExt, StreamExt};
use graphql_tx_engine::{Code, Error};
use tokio_tungstenite::tungstenite;

use super::request::too_large;
use super::response::refusal;
use crate::endpoint::Endpoint;

/// Every open socket keeps a read buffer in memory, so the buffer is small.
const READ_BUFFER_BYTES: usize = 4096;
/// A message up to this much over the limit is read and refused. A larger one ends the connection.
const OVERSIZE_BYTES: usize = 16 * 1024 * 1024;
/// Messages that were sent without waiting may take this much, beyond one of the largest size.
const QUEUE_BYTES: usize = 32 * 1024 * 1024;
const OVERHEAD_BYTES_PER_MESSAGE: usize = 128;
/// With this much unsent, no further message is taken until the client has read it.
const UNSENT_BYTES: usize = 64 * 1024;
/// How long a reply may be held back, so that it is written together with later ones.
const LONGEST_DELAY: Duration = Duration::from_millis(2);
/// How long to wait for the client's side of the close handshake.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// The socket is unusable. It holds an error if the client broke a limit and can still be told so.
pub struct Closed(pub Option<Error>);

pub struct Socket {
    wire: WebSocket,
    max_message_bytes: usize,
    received: VecDeque<Result<Bytes, Error>>,
    received_bytes: usize,
    unsent: VecDeque<Message>,
    /// Includes messages that have left `unsent` but are not flushed yet.
    unsent_bytes: usize,
    client_sent_close: bool,
    _slot: Slot,
}

/// Counts one socket against `limits.maxSockets`.
struct Slot(Arc<Endpoint>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.sockets.fetch_sub(1, Ordering::Relaxed);
    }
}

pub fn accept<Session>(
    upgrade: WebSocketUpgrade,
    endpoint: Arc<Endpoint>,
    serve: impl FnOnce(Socket) -> Session + Send + 'static,
) -> Response
where
    Session: Future<Output = ()> + Send + 'static,
{
    let limits = endpoint.generation.load().settings.limits.clone();
    let others = endpoint.sockets.fetch_add(1, Ordering::Relaxed);
    let slot = Slot(endpoint);
    if others >= limits.max_sockets as usize {
        let message =
            format!("{} sockets are open, the most that limits.maxSockets allows", limits.max_sockets);
        return (StatusCode::SERVICE_UNAVAILABLE, refusal(&Error::new(Code::LimitExceeded, message)))
            .into_response();
    }
    let max_message_bytes = limits.max_message_bytes as usize;
    upgrade
        .read_buffer_size(READ_BUFFER_BYTES)
        .max_message_size(max_message_bytes + OVERSIZE_BYTES)
        .max_frame_size(max_message_bytes + OVERSIZE_BYTES)
        .on_upgrade(move |wire| {
            let (received, unsent) = (VecDeque::new(), VecDeque::new());
            serve(Socket {
                wire,
                max_message_bytes,
                received,
                received_bytes: 0,
                unsent,
                unsent_bytes: 0,
                client_sent_close: false,
                _slot: slot,
            })
        })
}

impl Socket {
    /// Queues a message, which is written when the session next waits for the client or for slow work.
    pub fn send(&mut self, message: impl Into<Message>) {
        let message = message.into();
        self.unsent_bytes += OVERHEAD_BYTES_PER_MESSAGE
            + match &message {
                Message::Text(text) => text.len(),
                Message::Binary(bytes) => bytes.len(),
                _ => 0,
            };
        self.unsent.push_back(message);
    }

    /// The next message, or the reason why it was not kept. Nothing is lost if this future is dropped.
    pub async fn next(&mut self) -> Result<Result<Bytes, Error>, Closed> {
        poll_fn(|context| self.poll_next(context)).await
    }

    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Result<Bytes, Error>, Closed>> {
        self.read_ahead(context)?;
        if self.received.is_empty() || !self.has_room() {
            ready!(self.poll_flush(context))?;
        }
        let Some(message) = self.received.pop_front() else { return Poll::Pending };
        self.received_bytes -= queued_size(&message);
        Poll::Ready(Ok(message))
    }

    /// False while the client is behind with its reading. Updates and keep-alives must then be held back.
    pub fn has_room(&self) -> bool {
        self.unsent_bytes <= UNSENT_BYTES
    }

    pub async fn until_room(&mut self) -> Result<(), Closed> {
        poll_fn(|context| if self.has_room() { Poll::Ready(Ok(())) } else { self.poll_flush(context) }).await
    }

    /// Runs work, and drops it if the client goes away first.
    pub async fn while_open<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Closed> {
        let (mut work, mut delay) = (pin!(work), pin!(tokio::time::sleep(LONGEST_DELAY)));
        poll_fn(|context| {
            if let Poll::Ready(result) = work.as_mut().poll(context) {
                return Poll::Ready(Ok(result));
            }
            self.read_ahead(context)?;
            if self.unsent_bytes > 0 && delay.as_mut().poll(context).is_ready() {
                ready!(self.poll_flush(context))?;
            }
            Poll::Pending
        })
        .await
    }

    /// Writes out what is queued, unless the client is not reading.
    pub async fn flush(&mut self) {
        _ = tokio::time::timeout(CLOSE_TIMEOUT, poll_fn(|context| self.poll_flush(context))).await;
    }

    /// Sends what is queued and a close frame, unless the client takes longer than `timeout` to read them.
    pub async fn close(mut self, code: CloseCode, reason: &str, timeout: Duration) {
        if self.client_sent_close {
            // tungstenite has queued the answer to the client's close frame, and takes no other message now.
            _ = tokio::time::timeout(CLOSE_TIMEOUT, self.wire.close()).await;
            return;
        }
        self.send(Message::Close(Some(CloseFrame {
            code,
            reason: reason[..reason.floor_char_boundary(120)].into(),
        })));
        if let Ok(Ok(())) = tokio::time::timeout(timeout, poll_fn(|context| self.poll_flush(context))).await {
            // Closing over unread messages would reset the connection, and the last replies could be lost.
            tokio::spawn(tokio::time::timeout(CLOSE_TIMEOUT, async move {
                while let Some(Ok(_)) = self.wire.next().await {}
            }));
        }
    }

    fn read_ahead(&mut self, context: &mut Context<'_>) -> Result<(), Closed> {
        while let Poll::Ready(message) = self.wire.poll_next_unpin(context) {
            let message = match message {
                Some(Ok(Message::Ping(_) | Message::Pong(_))) => continue,
                Some(Ok(Message::Close(_))) => {
                    self.client_sent_close = true;
                    return Err(Closed(None));
                }
                None => return Err(Closed(None)),
                Some(Ok(message)) => {
                    Some(message.into_data()).filter(|bytes| bytes.len() <= self.max_message_bytes)
                }
                Some(Err(error)) => {
                    let oversized =
                        matches!(error.into_inner().downcast_ref(), Some(tungstenite::Error::Capacity(_)));
                    return Err(Closed(oversized.then(|| too_large(self.max_message_bytes))));
                }
            };
            let message = message.ok_or_else(|| too_large(self.max_message_bytes));
            self.received_bytes += queued_size(&message);
            self.received.push_back(message);
            if self.received_bytes > self.max_message_bytes + QUEUE_BYTES {
                let message =
                    format!("more than {} MiB of messages are waiting for their replies", QUEUE_BYTES >> 20);
                return Err(Closed(Some(Error::new(Code::LimitExceeded, message))));
            }
        }
        Ok(())
    }

    fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Closed>> {
        if self.unsent_bytes == 0 {
            return Poll::Ready(Ok(()));
        }
        while !self.unsent.is_empty() {
            ready!(self.wire.poll_ready_unpin(context)).map_err(|_| Closed(None))?;
            if let Some(message) = self.unsent.pop_front() {
                self.wire.start_send_unpin(message).map_err(|_| Closed(None))?;
            }
        }
        ready!(self.wire.poll_flush_unpin(context)).map_err(|_| Closed(None))?;
        self.unsent_bytes = 0;
        Poll::Ready(Ok(()))
    }
}

fn queued_size(message: &Result<Bytes, Error>) -> usize {
    OVERHEAD_BYTES_PER_MESSAGE + message.as_ref().map_or(0, Bytes::len)
}
