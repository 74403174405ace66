//! Tokens that are signed with a shared key.

use std::time::SystemTime;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::{Value, json};

pub const SHARED_KEY: &str = "a shared key of more than 32 characters";

/// For the role `user`.
pub fn claims(user: &str, seconds_left: u64) -> Value {
    let now = SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970").as_secs();
    json!({"exp": now + seconds_left, "https://hasura.io/jwt/claims": {
        "x-hasura-allowed-roles": ["user"], "x-hasura-default-role": "user", "x-hasura-user-id": user,
    }})
}

/// The value of `--jwt-secret`.
pub fn secret(key: &str) -> String {
    json!({"type": "HS256", "key": key}).to_string()
}

pub fn sign(key: &str, claims: &Value) -> String {
    let key = EncodingKey::from_secret(key.as_bytes()).expect("a key");
    jsonwebtoken::encode(&Header::default(), claims, &key).expect("a token")
}

/// The value of an Authorization header.
pub fn bearer(key: &str, user: &str, seconds_left: u64) -> String {
    format!("Bearer {}", sign(key, &claims(user, seconds_left)))
}
