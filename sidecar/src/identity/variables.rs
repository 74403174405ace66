//! Session variables, from headers or from JSON.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderValue};
use graphql_tx_engine::{Code, Error};
use serde_json::Value;

pub const ROLE: &str = "x-hasura-role";
pub const ADMIN_SECRET: &str = "x-hasura-admin-secret";
/// The admin secret's older name.
pub const ACCESS_KEY: &str = "x-hasura-access-key";
pub const BACKEND_ONLY: &str = "x-hasura-use-backend-only-permissions";

pub type Variables = BTreeMap<String, String>;

fn is_variable(lower_case_name: &str) -> bool {
    lower_case_name.starts_with("x-hasura-") && ![ADMIN_SECRET, ACCESS_KEY].contains(&lower_case_name)
}

pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Result<Option<&'a str>, Error> {
    headers.get(name).map(|value| value_text(name, value)).transpose()
}

pub fn value_text<'a>(name: &str, value: &'a HeaderValue) -> Result<&'a str, Error> {
    // A `HeaderValue` cannot hold a NUL, so UTF-8 is all there is to check.
    str::from_utf8(value.as_bytes())
        .map_err(|_| Error::new(Code::InvalidHeaders, format!("the header {name} is not UTF-8")))
}

pub fn from_headers(headers: &HeaderMap) -> Result<Variables, Error> {
    let mut variables = Variables::new();
    for (name, value) in headers.iter().filter(|(name, _)| is_variable(name.as_str())) {
        let value = value_text(name.as_str(), value)?;
        if variables.insert(name.as_str().to_owned(), value.to_owned()).is_some_and(|other| other != value) {
            return Err(Error::new(
                Code::InvalidHeaders,
                format!("the header {name} has two different values"),
            ));
        }
    }
    Ok(variables)
}

/// Takes the `x-hasura-*` entries, in any letter case, and leaves the rest.
pub fn from_json(entries: impl IntoIterator<Item = (String, Value)>) -> Result<Variables, String> {
    entries
        .into_iter()
        .map(|(name, value)| (name.to_lowercase(), value))
        .filter(|(name, _)| is_variable(name))
        .map(|(name, value)| match value {
            Value::String(text) if text.contains('\0') || name.contains('\0') => {
                Err(format!("{} holds a NUL character", name.escape_debug()))
            }
            Value::String(text) => Ok((name, text)),
            _ => Err(format!("{name} must be a string")),
        })
        .collect()
}
