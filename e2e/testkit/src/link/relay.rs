//! One connection through a link.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Cut, Faults, Tampering, postgres_wire};

pub(super) fn spawn(mut client: TcpStream, faults: Arc<Faults>) {
    let (mut cuts, mut forgettings) = (faults.cuts.subscribe(), faults.forgettings.subscribe());
    let life = async move {
        let port = *faults.target_port.borrow();
        let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
        tokio::select! {
            biased;
            _ = forgettings.changed() => {}
            ended = relay(&mut client, &mut server, &faults) => return ended,
        }
        // Both ends of a forgotten connection stay open.
        std::future::pending().await
    };
    tokio::spawn(async move {
        tokio::select! {
            _ = life => {}
            _ = cuts.changed() => {}
        }
    });
}

async fn relay(client: &mut TcpStream, server: &mut TcpStream, faults: &Faults) -> io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let mut stalled = faults.stalled.subscribe();
    let dropped = faults.tampering().dropped_parameters.clone();
    if !dropped.is_empty() {
        _ = stalled.wait_for(|stalled| !stalled).await;
        server.write_all(&postgres_wire::startup_without(client, &dropped).await?).await?;
    }
    let (mut request, mut reply) = (vec![0; 16 * 1024], vec![0; 16 * 1024]);
    let mut marked = false;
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
        let cut = faults.tampering().apply(written, &mut marked);
        if cut != Some(Cut::Before) {
            server.write_all(written).await?;
        }
        if cut == Some(Cut::After) {
            _ = server.read(&mut reply).await?;
        }
        if cut.is_some() {
            let last_words = faults.tampering().last_words.clone();
            return client.write_all(&last_words).await;
        }
    }
}

impl Tampering {
    /// Forges what a client has written, and returns the cut that it springs.
    fn apply(&mut self, written: &mut [u8], marked: &mut bool) -> Option<Cut> {
        self.forgery.take_if(|[text, forged]| {
            let found = position(written, text);
            found.inspect(|&at| written[at..][..forged.len()].copy_from_slice(forged.as_bytes())).is_some()
        });
        *marked = self.trap.as_ref().is_some_and(|trap| *marked || position(written, &trap.mark).is_some());
        self.trap.take_if(|trap| *marked && position(written, &trap.text).is_some()).map(|trap| trap.cut)
    }
}

fn position(bytes: &[u8], text: &str) -> Option<usize> {
    (0..bytes.len()).find(|at| bytes[*at..].starts_with(text.as_bytes()))
}
