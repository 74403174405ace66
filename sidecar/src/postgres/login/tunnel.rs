//! Lets sqlx log in over a socket that we opened. sqlx cannot be handed one, so it connects to a port on
//! loopback, and a task copies the bytes. On the way, the task takes sqlx's own time zone and date style out
//! of the start-up message, and notes the process id that the server announces.

use std::io;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, PgConnection};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use uuid::Uuid;

use super::socket::Stream;
use crate::postgres::Target;

/// Postgres's own bound for a start-up message.
const MAX_STARTUP_BYTES: usize = 10_000;
/// A server's messages during a login are far shorter.
const MAX_LOGIN_MESSAGE_BYTES: usize = 1024 * 1024;
const COPY_BUFFER_BYTES: usize = 32 * 1024;
/// How long the server gets to close its end, once sqlx has closed the other.
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);
const PROTOCOL_3: [u8; 4] = [0, 3, 0, 0];

pub(super) struct Tunnelled {
    pub wire: PgConnection,
    /// From the server's `BackendKeyData`.
    pub announced_pid: Option<i32>,
    /// Ends when the server has closed the session.
    pub copying: JoinHandle<()>,
}

pub(super) async fn log_in(
    target: &Target,
    options: PgConnectOptions,
    mut server: Box<dyn Stream>,
) -> Result<Tunnelled, sqlx::Error> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let local = listener.local_addr()?;
    // Any local process can connect to the port, and the socket may carry our client certificate.
    let token = Uuid::new_v4().to_string();
    let options = options.hostaddr(local.ip()).host("localhost").port(local.port());
    let options = options.ssl_mode(PgSslMode::Disable).application_name(&token);

    let (announce, announced) = oneshot::channel();
    let start_copying = async move {
        let (driver, parameters) = accept_driver(listener, &token).await?;
        server.write_all(&startup_message(target, parameters)).await?;
        server.flush().await?;
        Ok(tokio::spawn(copy(driver, server, announce)))
    };
    let (wire, copying) = tokio::try_join!(options.connect(), start_copying)?;
    Ok(Tunnelled { wire, announced_pid: announced.await.ok(), copying })
}

/// Returns the connection whose start-up message holds the token, with that message's parameters.
async fn accept_driver(listener: TcpListener, token: &str) -> io::Result<(TcpStream, Vec<(String, String)>)> {
    let (mut driver, _) = listener.accept().await?;
    driver.set_nodelay(true)?;
    let body = read_body(&mut driver, MAX_STARTUP_BYTES).await?;
    let text = String::from_utf8_lossy(body.get(PROTOCOL_3.len()..).unwrap_or_default());
    let words: Vec<_> = text.split('\0').collect();
    let pairs = words.chunks_exact(2).take_while(|pair| !pair[0].is_empty());
    let parameters: Vec<_> = pairs.map(|pair| (pair[0].to_owned(), pair[1].to_owned())).collect();
    if !parameters.iter().any(|(_, value)| value == token) {
        return Err(io::Error::other("another process connected to the port that was meant for the driver"));
    }
    Ok((driver, parameters))
}

fn startup_message(target: &Target, from_driver: Vec<(String, String)>) -> Vec<u8> {
    let replaced = ["TimeZone", "DateStyle", "application_name"];
    let kept =
        from_driver.iter().map(|(name, value)| (name.as_str(), value)).filter(|it| !replaced.contains(&it.0));
    let added = target.startup_settings.iter().map(|(name, value)| (*name, value));
    let mut body = PROTOCOL_3.to_vec();
    for (name, value) in kept.chain(added).chain([("application_name", &target.application_name)]) {
        body.extend([name.as_bytes(), b"\0", value.as_bytes(), b"\0"].concat());
    }
    body.push(0);
    with_length(&body)
}

async fn copy(driver: TcpStream, server: Box<dyn Stream>, announce: oneshot::Sender<i32>) {
    let ((from_driver, mut to_driver), (from_server, mut to_server)) =
        (driver.into_split(), tokio::io::split(server));
    let requests = async {
        _ = tokio::io::copy_buf(
            &mut BufReader::with_capacity(COPY_BUFFER_BYTES, from_driver),
            &mut to_server,
        )
        .await;
        _ = timeout(CLOSE_PATIENCE, to_server.shutdown()).await;
        tokio::time::sleep(CLOSE_PATIENCE).await;
    };
    let replies = async {
        let mut from_server = BufReader::with_capacity(COPY_BUFFER_BYTES, from_server);
        if let Some(pid) = copy_login(&mut from_server, &mut to_driver).await? {
            _ = announce.send(pid);
        } else {
            drop(announce);
        }
        tokio::io::copy_buf(&mut from_server, &mut to_driver).await
    };
    tokio::select! {
        () = requests => {}
        _ = replies => {}
    }
}

/// Copies the server's messages up to its first `ReadyForQuery`. Returns the process id that was among them.
async fn copy_login(
    server: &mut (impl AsyncRead + Unpin),
    driver: &mut (impl AsyncWrite + Unpin),
) -> io::Result<Option<i32>> {
    let mut pid = None;
    loop {
        let kind = server.read_u8().await?;
        let body = read_body(server, MAX_LOGIN_MESSAGE_BYTES).await?;
        driver.write_all(&[vec![kind], with_length(&body)].concat()).await?;
        match kind {
            b'K' => pid = body.first_chunk().copied().map(i32::from_be_bytes),
            b'Z' => return Ok(pid),
            _ => {}
        }
    }
}

/// A message's length counts its own four bytes.
async fn read_body(stream: &mut (impl AsyncRead + Unpin), max_bytes: usize) -> io::Result<Vec<u8>> {
    let length = (stream.read_u32().await? as usize).checked_sub(4).filter(|length| *length <= max_bytes);
    let mut body = vec![0; length.ok_or(io::ErrorKind::InvalidData)?];
    stream.read_exact(&mut body).await?;
    Ok(body)
}

fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}
