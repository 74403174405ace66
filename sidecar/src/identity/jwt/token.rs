//! A token's three parts. jsonwebtoken's own decoder is not used because it refuses ES512.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use graphql_tx_engine::Error;
use serde_json::Value;

use super::invalid;

const MAX_TOKEN_BYTES: usize = 64 * 1024;

pub struct Token<'a> {
    pub algorithm: String,
    pub key_id: Option<String>,
    /// The header and the payload, as they were signed.
    pub message: &'a str,
    /// In base64url.
    pub signature: &'a str,
    payload: &'a str,
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Error> {
        if text.len() > MAX_TOKEN_BYTES {
            return Err(invalid(format!("it is longer than {MAX_TOKEN_BYTES} bytes")));
        }
        let (message, signature) = text.rsplit_once('.').ok_or_else(malformed)?;
        let (header, payload) = message.split_once('.').ok_or_else(malformed)?;
        let header = object(header)?;
        if header.get("crit").is_some() {
            return Err(invalid("it depends on an extension (crit)"));
        }
        let algorithm = header["alg"].as_str().ok_or_else(malformed)?.to_owned();
        Ok(Self { algorithm, key_id: header["kid"].as_str().map(str::to_owned), message, signature, payload })
    }

    pub fn payload(&self) -> Result<Value, Error> {
        object(self.payload)
    }
}

pub fn base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

fn object(part: &str) -> Result<Value, Error> {
    base64url(part)
        .and_then(|json| serde_json::from_slice(&json).ok())
        .filter(Value::is_object)
        .ok_or_else(malformed)
}

fn malformed() -> Error {
    invalid("it is not a signed token")
}
