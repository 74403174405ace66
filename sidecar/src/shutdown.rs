//! Tells every part of the sidecar that SIGTERM has come, and counts the work that must finish before the exit.

use graphql_tx_engine::{Code, Error};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Shutdown {
    /// Cancelled on SIGTERM.
    pub draining: CancellationToken,
    /// The process waits for these tasks and tokens.
    pub work: TaskTracker,
}

impl Shutdown {
    pub fn refuse_if_draining(&self) -> Result<(), Error> {
        if self.draining.is_cancelled() {
            return Err(Error::new(Code::ShuttingDown, "the sidecar is shutting down and takes no new work"));
        }
        Ok(())
    }
}
