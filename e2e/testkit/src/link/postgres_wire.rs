//! The few messages of Postgres's protocol that a link needs to act like a pooler.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const VERSION_3: [u8; 2] = [0, 3];
const SSL_REQUEST: [u8; 4] = 80_877_103_u32.to_be_bytes();
const GSS_REQUEST: [u8; 4] = 80_877_104_u32.to_be_bytes();
const READY_FOR_QUERY: &[u8] = b"Z\0\0\0\x05I";

pub fn error_response(severity: &str, sqlstate: &str) -> Vec<u8> {
    let fields = format!("S{severity}\0V{severity}\0C{sqlstate}\0Mthe link lost its server\0\0");
    let ready = if severity == "ERROR" { READY_FOR_QUERY } else { b"" };
    [b"E", &with_length(fields.as_bytes())[..], ready].concat()
}

/// Reads the client's start-up message, declining encryption, and returns it without the `dropped` parameters.
pub async fn startup_without(client: &mut TcpStream, dropped: &[String]) -> io::Result<Vec<u8>> {
    let mut body = read_message(client).await?;
    while body == SSL_REQUEST || body == GSS_REQUEST {
        client.write_all(b"N").await?;
        body = read_message(client).await?;
    }
    // A cancel request has no parameters.
    if !body.starts_with(&VERSION_3) {
        return Ok(with_length(&body));
    }
    let (version, parameters) = body.split_at(4);
    let words: Vec<_> = parameters.split_inclusive(|byte| *byte == 0).collect();
    let is_dropped =
        |word: &[u8]| dropped.iter().any(|name| word.strip_suffix(b"\0") == Some(name.as_bytes()));
    let kept: Vec<_> = words.chunks(2).filter(|pair| !is_dropped(pair[0])).flat_map(<[_]>::concat).collect();
    Ok(with_length(&[version, &kept].concat()))
}

async fn read_message(client: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut body = vec![0; (client.read_u32().await? as usize).saturating_sub(4)];
    client.read_exact(&mut body).await?;
    Ok(body)
}

fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}
