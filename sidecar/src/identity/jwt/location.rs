//! Where in a request the token is.

use std::fmt;

use axum::http::{HeaderMap, HeaderName, header};
use graphql_tx_engine::{Code, Error};
use serde_json::Value;

use crate::identity::variables::header_text;

pub enum Location {
    Authorization,
    Cookie(String),
    Header(HeaderName),
}

impl Location {
    pub fn from_config(config: &Value) -> Result<Self, String> {
        // Hasura's documentation shows this object both as it is and inside a string.
        if let Some(Ok(inner @ Value::Object(_))) = config.as_str().map(serde_json::from_str) {
            return Self::from_config(&inner);
        }
        let kind = config["type"].as_str().or(config.as_str()).map(str::to_ascii_lowercase);
        let location = match (kind.as_deref(), config["name"].as_str()) {
            (Some("authorization"), _) => Some(Self::Authorization),
            (Some("cookie"), Some(name)) => Some(Self::Cookie(name.to_owned())),
            (Some("customheader"), Some(name)) => name.parse().ok().map(Self::Header),
            _ => None,
        };
        location.ok_or_else(|| {
            "header needs the type Authorization, or Cookie or CustomHeader with a name".into()
        })
    }

    pub fn find<'a>(&self, headers: &'a HeaderMap) -> Result<Option<&'a str>, Error> {
        let text = |name: &HeaderName| header_text(headers, name.as_str());
        match self {
            Self::Authorization => {
                let malformed =
                    || Error::new(Code::InvalidHeaders, "Authorization must be \"Bearer <token>\"");
                text(&header::AUTHORIZATION)?.map(|value| bearer(value).ok_or_else(malformed)).transpose()
            }
            Self::Header(name) => Ok(text(name)?.map(|value| bearer(value).unwrap_or(value))),
            // Split as bytes: another cookie of the site may be in any encoding.
            Self::Cookie(name) => Ok((headers.get_all(header::COOKIE).iter())
                .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
                .filter_map(|cookie| str::from_utf8(cookie).ok()?.trim().split_once('='))
                .find(|(key, value)| key == name && !value.is_empty())
                .map(|(_, value)| value.trim_matches('"'))),
        }
    }
}

fn bearer(value: &str) -> Option<&str> {
    let (scheme, token) = value.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_start())
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Authorization => formatter.write_str("the Authorization header"),
            Self::Cookie(name) => write!(formatter, "the cookie {name}"),
            Self::Header(name) => write!(formatter, "the header {name}"),
        }
    }
}
