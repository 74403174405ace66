use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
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

#[derive(Default)]
struct Faults {
    /// Sprung once, by the first write that holds these bytes.
    trap: Mutex<Option<(Vec<u8>, Cut)>>,
    /// Made once, in the first write that holds the first bytes.
    forgery: Mutex<Option<[&'static str; 2]>>,
    target_port: watch::Sender<u16>,
    stalled: watch::Sender<bool>,
    cuts: watch::Sender<()>,
}

/// A TCP relay on loopback that can cut or stall its connections.
pub struct Link {
    port: u16,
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
                let (faults, mut cuts) = (shared.clone(), shared.cuts.subscribe());
                tokio::spawn(async move {
                    tokio::select! {
                        _ = relay(client, &faults) => {}
                        _ = cuts.changed() => {}
                    }
                });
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
        *self.faults.trap.lock().expect("no relay panicked") = Some((text.into(), cut));
    }

    /// Waits until the last [`Self::cut_at`] has happened. A test whose text is never written proves nothing.
    pub async fn wait_for_cut(&self) {
        eventually("the link is cut", async || self.faults.trap.lock().expect("no relay panicked").is_none())
            .await;
    }

    /// Lies to the server once: the next `text` that a client writes arrives as `forged`.
    pub fn forge(&self, text: &'static str, forged: &'static str) {
        assert_eq!(text.len(), forged.len(), "messages state their length");
        *self.faults.forgery.lock().expect("no relay panicked") = Some([text, forged]);
    }

    pub fn cut_all(&self) {
        self.faults.cuts.send_replace(());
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

async fn relay(mut client: TcpStream, faults: &Faults) -> std::io::Result<()> {
    let port = *faults.target_port.borrow();
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let mut stalled = faults.stalled.subscribe();
    let (mut request, mut reply) = (vec![0; 16 * 1024], vec![0; 16 * 1024]);
    loop {
        let (from_client, size) = tokio::select! {
            size = client.read(&mut request) => (true, size?),
            size = server.read(&mut reply) => (false, size?),
        };
        _ = stalled.wait_for(|stalled| !stalled).await;
        if size == 0 {
            return Ok(());
        }
        if !from_client {
            client.write_all(&reply[..size]).await?;
            continue;
        }
        let written = &mut request[..size];
        faults.forgery.lock().expect("no relay panicked").take_if(|[text, forged]| {
            let found = position(written, text.as_bytes());
            found.inspect(|&at| written[at..][..forged.len()].copy_from_slice(forged.as_bytes())).is_some()
        });
        let springs = |(text, _): &mut (Vec<u8>, Cut)| position(written, text).is_some();
        let cut = faults.trap.lock().expect("no relay panicked").take_if(springs).map(|(_, cut)| cut);
        if cut != Some(Cut::Before) {
            server.write_all(written).await?;
        }
        if cut == Some(Cut::After) {
            _ = server.read(&mut reply).await?;
        }
        if cut.is_some() {
            return Ok(());
        }
    }
}

fn position(bytes: &[u8], text: &[u8]) -> Option<usize> {
    (0..bytes.len()).find(|at| bytes[*at..].starts_with(text))
}
