//! Real parts for tests and benchmarks: a private Postgres, poolers, the sidecar's process, clients and a faulty link.
//! Everything listens on loopback and ends with the process that started it. A failure panics.

mod cli;
pub mod jwt;
mod link;
mod pooler;
mod postgres;
mod sidecar;
mod socket;
#[cfg(test)]
mod tests;

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

pub use cli::{Ran, run, run_on};
pub use link::{Cut, Link};
pub use pooler::Pooler;
pub use postgres::{Database, Server, SqlSession};
use serde_json::Value;
pub use sidecar::{Launch, Sidecar, http_client};
pub use socket::Socket;

/// How long anything may take. It is generous, because no test asserts on speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `condition` holds.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    while !condition().await {
        assert!(tokio::time::Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Waits for `future`, but not for ever.
pub async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}

/// The error code of a GraphQL response or of a socket's message, or "" if it is no error.
pub fn code(reply: &Value) -> &str {
    let paths = ["/errors/0/extensions/code", "/payload/errors/0/extensions/code", "/code"];
    paths.iter().find_map(|path| reply.pointer(path)?.as_str()).unwrap_or_default()
}

/// A port below the range that the kernel hands to outgoing connections, so it is still free after a restart.
pub fn free_port() -> u16 {
    // Counting up, so that no second test gets a port that the first has yet to bind, or wants left closed.
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| (RandomState::new().hash_one(()) as u32).into());
    let ports = std::iter::repeat_with(|| 12_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 18_000) as u16);
    ports
        .take(1000)
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

/// Serves on loopback until the test ends, and returns `host:port`.
pub async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.expect("a free port");
    let address = listener.local_addr().expect("it is bound").to_string();
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}
