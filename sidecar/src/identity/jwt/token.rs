//! A token's three parts. jsonwebtoken's own decoder is not used because it refuses ES512.

use base64::Engine;
use base64::engine::{GeneralPurpose, general_purpose};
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
        // Some issuers, such as AWS's load balancers, pad each part.
        let signature = signature.trim_end_matches('=');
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

/// JOSE prescribes base64url with no padding, but providers also use the standard alphabet, padding and line breaks.
pub fn decode_base64(text: &str) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::URL_SAFE,
        general_purpose::NO_PAD.with_decode_allow_trailing_bits(true),
    );
    let url_safe = text.trim_end().trim_end_matches('=').bytes().filter_map(|byte| match byte {
        b'+' => Some(b'-'),
        b'/' => Some(b'_'),
        _ => Some(byte).filter(|byte| !byte.is_ascii_whitespace()),
    });
    LENIENT.decode(url_safe.collect::<Vec<_>>()).ok()
}

fn object(part: &str) -> Result<Value, Error> {
    decode_base64(part)
        .and_then(|json| serde_json::from_slice(&json).ok())
        .filter(Value::is_object)
        .ok_or_else(malformed)
}

fn malformed() -> Error {
    invalid("it is not a signed token")
}
