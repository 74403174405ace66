mod postgres_wire;
mod relay;

use std::sync::{Arc, Mutex, MutexGuard};

use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::eventually;

/// Where a connection breaks, around a write from its client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    /// The server never gets it.
    Before,
    /// The server gets it and has no time to answer.
    During,
    /// The server answers, and the client never hears.
    After,
}

/// Sprung once, by the first write that holds `text` on a connection that has written `mark`.
struct Trap {
    mark: String,
    text: String,
    cut: Cut,
}

#[derive(Default)]
struct Tampering {
    trap: Option<Trap>,
    /// What the client gets before a trap closes its connection.
    last_words: Vec<u8>,
    /// Made once, in the first write that holds the first text.
    forgery: Option<[&'static str; 2]>,
    dropped_parameters: Vec<String>,
}

#[derive(Default)]
struct Faults {
    tampering: Mutex<Tampering>,
    target_port: watch::Sender<u16>,
    stalled: watch::Sender<bool>,
    cuts: watch::Sender<()>,
    forgettings: watch::Sender<()>,
}

impl Faults {
    fn tampering(&self) -> MutexGuard<'_, Tampering> {
        self.tampering.lock().expect("no relay panicked")
    }
}

/// A TCP relay on loopback that can cut, stall or forget its connections.
pub struct Link {
    pub port: u16,
    faults: Arc<Faults>,
    acceptor: JoinHandle<()>,
}

impl Link {
    pub async fn to(target_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let port = listener.local_addr().expect("it is bound").port();
        let faults = Arc::new(Faults::default());
        faults.target_port.send_replace(target_port);
        let shared = faults.clone();
        let acceptor = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                relay::spawn(client, shared.clone());
            }
        });
        Self { port, faults, acceptor }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// For a link to Postgres.
    pub fn url(&self, database: &str) -> String {
        format!("postgres://postgres@{}/{database}", self.address())
    }

    /// Breaks the next connection whose client writes `text`. An empty text matches any write.
    pub fn cut_at(&self, text: &str, cut: Cut) {
        self.cut_marked_at("", text, cut);
    }

    /// Like [`Self::cut_at`], but spares a connection until it has written `mark`. With a value of the test's own
    /// as the mark, the sidecar's background work does not take the cut.
    pub fn cut_marked_at(&self, mark: &str, text: &str, cut: Cut) {
        self.faults.tampering().trap = Some(Trap { mark: mark.into(), text: text.into(), cut });
    }

    /// Whether the last [`Self::cut_at`] has yet to happen.
    pub fn cut_is_pending(&self) -> bool {
        self.faults.tampering().trap.is_some()
    }

    /// Waits until the last [`Self::cut_at`] has happened. A test whose text is never written proves nothing.
    pub async fn wait_for_cut(&self) {
        eventually("the link is cut", async || !self.cut_is_pending()).await;
    }

    /// From now on, the client of a [`Self::cut_at`] first gets this error, as from a pooler that lost its server.
    /// After the severity `ERROR` it also gets ReadyForQuery. For a link to Postgres without TLS.
    pub fn last_words(&self, severity: &str, sqlstate: &str) {
        self.faults.tampering().last_words = postgres_wire::error_response(severity, sqlstate);
    }

    /// Undoes [`Self::last_words`].
    pub fn no_last_words(&self) {
        self.faults.tampering().last_words.clear();
    }

    /// New connections to Postgres lose these start-up parameters, as behind Supavisor, and are refused TLS.
    pub fn drop_startup_parameters(&self, names: &[&str]) {
        self.faults.tampering().dropped_parameters = names.iter().map(ToString::to_string).collect();
    }

    /// Lies to the server once: the next `text` that a client writes arrives as `forged`.
    pub fn forge(&self, text: &'static str, forged: &'static str) {
        assert_eq!(text.len(), forged.len(), "messages state their length");
        self.faults.tampering().forgery = Some([text, forged]);
    }

    /// Closes every connection, the forgotten ones too.
    pub fn cut_all(&self) {
        self.faults.cuts.send_replace(());
    }

    /// As behind a NAT: the open connections pass nothing more, not even a close. New ones work.
    pub fn forget_open_connections(&self) {
        self.faults.forgettings.send_replace(());
    }

    /// While stalled, connections stay open and nothing passes.
    pub fn stall(&self, stalled: bool) {
        self.faults.stalled.send_replace(stalled);
    }

    /// Sends new connections elsewhere, as a Service does after a failover.
    pub fn redirect(&self, target_port: u16) {
        self.faults.target_port.send_replace(target_port);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut_all();
    }
}
