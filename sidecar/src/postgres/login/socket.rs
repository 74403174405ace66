//! Opens the socket to a server, with or without TLS.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

use crate::postgres::target::{Address, Keepalive, SslMode, Target};

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct Socket {
    pub stream: Box<dyn Stream>,
    pub has_tls: bool,
}

impl Socket {
    /// Goes on without TLS if the server has none and `sslmode` allows that.
    pub async fn open(target: &Target, address: &Address, asks_for_tls: bool) -> Result<Self, sqlx::Error> {
        if address.is_unix_socket() {
            let stream = UnixStream::connect(format!("{}/.s.PGSQL.{}", address.host, address.port)).await?;
            return Ok(Self { stream: Box::new(stream), has_tls: false });
        }
        let mut tcp = match address.ip {
            Some(ip) => TcpStream::connect((ip, address.port)).await?,
            None => TcpStream::connect((address.host.as_str(), address.port)).await?,
        };
        tcp.set_nodelay(true)?;
        keep_alive(&tcp, target.keepalive)?;
        if asks_for_tls {
            tcp.write_all(&SSL_REQUEST).await?;
            // One byte only: whatever follows it in the clear must not pass for the server's encrypted words.
            match tcp.read_u8().await? {
                b'S' => {
                    let stream = target.tls.handshake(&address.host, tcp).await;
                    let stream = stream.map_err(|cause| sqlx::Error::Tls(cause.into()))?;
                    return Ok(Self { stream: Box::new(stream), has_tls: true });
                }
                b'N' if target.tls.mode < SslMode::Require => {}
                b'N' => return Err(sqlx::Error::Tls("the server has no TLS, which sslmode asks for".into())),
                _ => return Err(io::Error::other("the server's answer is not in Postgres's protocol").into()),
            }
        }
        Ok(Self { stream: Box::new(tcp), has_tls: false })
    }
}

fn keep_alive(tcp: &TcpStream, asked: Keepalive) -> io::Result<()> {
    if asked.is_off {
        return Ok(());
    }
    let (socket, mut probes) = (SockRef::from(tcp), TcpKeepalive::new());
    if let Some(seconds) = asked.idle_seconds {
        probes = probes.with_time(Duration::from_secs(seconds.into()));
    }
    if let Some(seconds) = asked.interval_seconds {
        probes = probes.with_interval(Duration::from_secs(seconds.into()));
    }
    if let Some(count) = asked.count {
        probes = probes.with_retries(count);
    }
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(asked.user_timeout_ms.map(|ms| Duration::from_millis(ms.into())))?;
    socket.set_tcp_keepalive(&probes)
}
