//! Just enough of HTTP and WebSocket to load a server. The generator shares its cores with what it measures,
//! and a general client would cost about as much as the server.

use std::io::{ErrorKind, Read};

/// One write, and the replies that must come before the next.
pub struct Exchange {
    pub bytes: Vec<u8>,
    framing: Framing,
    /// For each reply, last first, text that it must hold. Spaces do not count.
    expected: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Http,
    Upgrade,
    WebSocket,
}

impl Exchange {
    /// `data` is the text that must follow `{"data":` in the response.
    pub fn post(document: &str, variables: &str, data: &str) -> Self {
        let body = format!(r#"{{"query":"{document}","variables":{variables}}}"#);
        let request = format!(
            "POST /v1/graphql HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
             Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        Self { bytes: request.into(), framing: Framing::Http, expected: vec![format!(r#"{{"data":{data}"#)] }
    }

    pub fn upgrade() -> Self {
        let request = "GET /v1/graphql HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
             Sec-WebSocket-Protocol: graphql-tx\r\n\r\n";
        Self { bytes: request.into(), framing: Framing::Upgrade, expected: vec!["HTTP/1.1101".to_owned()] }
    }

    pub fn init(keep_open: bool) -> Self {
        let message = format!(r#"{{"type":"init","payload":{{"keep_open":{keep_open}}}}}"#);
        Self::message(&message, r#"{"type":"initialised"}"#.to_owned())
    }

    pub fn execute(document: &str, variables: &str, data: &str) -> Self {
        let message = format!(
            r#"{{"type":"execute","payload":{{"query":{{"query":"{document}","variables":{variables}}}}}}}"#
        );
        Self::message(&message, format!(r#""payload":{{"data":{data}"#))
    }

    pub fn commit() -> Self {
        Self::message(r#"{"type":"commit"}"#, "Executed'COMMIT'command".to_owned())
    }

    fn message(text: &str, expected: String) -> Self {
        const WHOLE_TEXT: u8 = 0x81;
        const MASKED_WITH_LONG_LENGTH: u8 = 0x80 | 126;
        let length = u16::try_from(text.len()).expect("a message is short");
        let mut bytes = vec![WHOLE_TEXT];
        match length {
            ..126 => bytes.push(0x80 | length as u8),
            _ => bytes.extend([MASKED_WITH_LONG_LENGTH, (length >> 8) as u8, length as u8]),
        }
        // A mask of zeroes changes nothing.
        bytes.extend([0; 4]);
        bytes.extend_from_slice(text.as_bytes());
        Self { bytes, framing: Framing::WebSocket, expected: vec![expected] }
    }

    /// Sends `next` without waiting for the replies to this.
    pub fn and(mut self, mut next: Self) -> Self {
        self.bytes.append(&mut next.bytes);
        next.expected.append(&mut self.expected);
        Self { expected: next.expected, ..self }
    }

    /// Reads and checks replies. False if some are still to come and the stream would block.
    pub fn receive(&mut self, stream: &mut impl Read, received: &mut Vec<u8>, scratch: &mut [u8]) -> bool {
        while !self.expected.is_empty() {
            let size = match stream.read(scratch) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                size => size.ok().filter(|size| *size > 0).expect("the server keeps the connection open"),
            };
            received.extend_from_slice(&scratch[..size]);
            while let Some(expected) = self.expected.last()
                && let Some(length) = self.framing.reply_length(received)
            {
                let reply: Vec<u8> = received.drain(..length).filter(|byte| *byte != b' ').collect();
                let reply = String::from_utf8_lossy(&reply);
                assert!(reply.contains(expected), "expected {expected:.500} in {reply:.2000}");
                self.expected.pop();
            }
        }
        true
    }
}

impl Framing {
    /// The length of the first reply, if all of it is there.
    fn reply_length(self, bytes: &[u8]) -> Option<usize> {
        let length = if self == Self::WebSocket {
            match *bytes.get(1)? {
                126 => 4 + usize::from(u16::from_be_bytes([*bytes.get(2)?, *bytes.get(3)?])),
                short => 2 + usize::from(short),
            }
        } else {
            let head = &bytes[..bytes.windows(4).position(|four| four == b"\r\n\r\n")? + 4];
            head.len() + if self == Self::Http { content_length(head) } else { 0 }
        };
        (length <= bytes.len()).then_some(length)
    }
}

fn content_length(head: &[u8]) -> usize {
    let value = head.split(|byte| *byte == b'\n').find_map(|line| {
        let (name, value) = line.split_at_checked("content-length:".len())?;
        name.eq_ignore_ascii_case(b"content-length:").then_some(value)
    });
    let length = value.and_then(|value| std::str::from_utf8(value).ok()?.trim().parse().ok());
    length.expect("the response states its length")
}
