//! Reads what a client sends, within bounds, whichever door it came through.

use axum::body::{Body, Bytes};
use axum::http::HeaderMap;
use futures_util::StreamExt;
use graphql_tx_engine::{Code, Error};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::endpoint::Endpoint;
use crate::identity::header_text;
use crate::postgres::Isolation;

/// How much of an oversized body is read and thrown away, so that its sender gets to see the refusal.
const MOST_DISCARDED_BYTES: usize = 256 * 1024 * 1024;
/// A parsed value takes hundreds of bytes, however short its text. A message may hold this many, or more if
/// `limits.maxMessageBytes` has been raised and it is that much longer.
const MAX_JSON_VALUES: usize = 1_000_000;
const BYTES_PER_FURTHER_VALUE: usize = 16;

pub fn too_large(max_bytes: usize) -> Error {
    Error::new(Code::LimitExceeded, format!("the message is larger than limits.maxMessageBytes, {max_bytes}"))
}

pub async fn read_body(body: Body, endpoint: &Endpoint) -> Result<Bytes, Error> {
    let max_bytes = endpoint.generation.load().settings.limits.max_message_bytes as usize;
    let (mut chunks, mut bytes, mut size) = (body.into_data_stream(), Vec::new(), 0);
    while size <= max_bytes + MOST_DISCARDED_BYTES
        && let Some(chunk) = chunks.next().await
    {
        let chunk = chunk.map_err(|_| Error::new(Code::BadRequest, "the request's body was cut short"))?;
        size += chunk.len();
        if size <= max_bytes {
            bytes.extend_from_slice(&chunk);
        }
    }
    if size > max_bytes { Err(too_large(max_bytes)) } else { Ok(bytes.into()) }
}

pub fn parse_json(bytes: &[u8]) -> Result<Value, Error> {
    let bytes = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
    let most = MAX_JSON_VALUES.max(bytes.len() / BYTES_PER_FURTHER_VALUE);
    if bytes.len() > most && count_values(bytes) > most {
        return Err(Error::new(Code::LimitExceeded, format!("the JSON has more than {most} values")));
    }
    serde_json::from_slice(bytes).map_err(|error| match error.to_string() {
        cause if cause.starts_with("recursion limit") => {
            Error::new(Code::LimitExceeded, "the JSON is nested more than 128 levels deep")
        }
        cause => Error::new(Code::InvalidJson, format!("this is not JSON in UTF-8: {cause}")),
    })
}

/// Without parsing: each value within a list or an object follows a comma or the opening bracket.
fn count_values(json: &[u8]) -> usize {
    let (mut count, mut in_string, mut bytes) = (0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}

/// Reads a typed value, and names the key that is wrong.
pub fn from_value<T: DeserializeOwned>(value: &Value) -> Result<T, Error> {
    serde_path_to_error::deserialize(value)
        .map_err(|error| Error::new(Code::ParseFailed, format!("{:.1000}", error.to_string())))
}

pub fn isolation_header(headers: &HeaderMap) -> Result<Option<Isolation>, Error> {
    let level = header_text(headers, "x-transaction-isolation")?;
    level.map(|level| from_value(&level.to_ascii_lowercase().into())).transpose()
}

pub fn savepoint_name(payload: &Value) -> Result<String, Error> {
    let name = payload["name"].as_str().filter(|name| !name.is_empty()).map(str::to_owned);
    name.ok_or_else(|| Error::new(Code::ParseFailed, "a savepoint needs a \"name\", which is a string"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_within_strings_is_not_counted_as_values() {
        assert_eq!(super::count_values(br#"{"a,[": [1, "\",{\\", 3], "b": null}"#), 5);
    }
}
