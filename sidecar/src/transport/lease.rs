//! What ends a socket that would otherwise stay open for ever: the shutdown, or its credentials' expiry.

use std::time::Duration;

use axum::extract::ws::{CloseCode, close_code};
use graphql_tx_engine::{Code, Error};
use tokio::time::Instant;

use super::socket::Socket;
use crate::endpoint::Endpoint;

/// On this close code, a graphql-transport-ws client asks its app for new credentials and connects again.
pub const FORBIDDEN: CloseCode = 4403;
/// A client that is not reading holds a shutdown back for no longer than this.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);

/// Waits for the shutdown or the expiry, and says which came.
pub async fn end(endpoint: &Endpoint, credentials_expire: Option<Instant>) -> Error {
    let shutdown = endpoint.shutdown.draining.cancelled();
    match credentials_expire {
        None => shutdown.await,
        Some(expiry) => _ = tokio::time::timeout_at(expiry, shutdown).await,
    }
    let expired = || Error::new(Code::InvalidJwt, "the caller's credentials expired");
    endpoint.shutdown.refuse_if_draining().err().unwrap_or_else(expired)
}

/// The close code for an error that ends the whole socket.
pub fn code_for(error: &Error) -> CloseCode {
    match error.code {
        Code::ShuttingDown => close_code::AWAY,
        Code::LimitExceeded => close_code::SIZE,
        _ => FORBIDDEN,
    }
}

pub fn reason_for(error: &Error) -> String {
    format!("{}: {}", error.code.as_str(), error.message)
}

/// Gives the client time to read what is left, but little once the sidecar is shutting down.
pub async fn close(socket: Socket, endpoint: &Endpoint, code: CloseCode, reason: &str) {
    let timeout = endpoint.generation.load().settings.transactions.idle_timeout.get();
    let cut_short = async {
        endpoint.shutdown.draining.cancelled().await;
        tokio::time::sleep(SHUTDOWN_TIMEOUT).await;
    };
    tokio::select! {
        () = socket.close(code, reason, timeout) => {}
        () = cut_short => {}
    }
}
