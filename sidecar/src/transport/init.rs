//! The payload that begins a transaction, over graphql-tx or HTTP.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use graphql_tx_engine::{Code, Error};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::request::from_value;
use crate::caller::Caller;
use crate::endpoint::Endpoint;
use crate::transaction::{Began, Options, Transaction};

const MAX_HEADERS: usize = 256;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Init {
    headers: Option<Map<String, Value>>,
    #[serde(alias = "idempotencyKey")]
    pub idempotency_key: Option<String>,
    #[serde(alias = "keepOpen")]
    pub keep_open: Option<bool>,
    #[serde(skip)]
    pub options: Options,
}

impl Init {
    pub fn read(payload: &Value) -> Result<Self, Error> {
        match payload {
            Value::Null => Ok(Self::default()),
            Value::Object(_) => Ok(Self { options: from_value(payload)?, ..from_value(payload)? }),
            _ => Err(Error::new(Code::ParseFailed, "the payload must be an object")),
        }
    }

    pub async fn begin(
        &self,
        endpoint: &Arc<Endpoint>,
        headers: &HeaderMap,
    ) -> Result<(Caller, Began), Error> {
        let caller = endpoint.identify(&with_overrides(headers, self.headers.as_ref())?).await?;
        let key = self.idempotency_key.as_deref();
        let began = Transaction::begin(&endpoint.transactions, caller.clone(), &self.options, key).await?;
        Ok((caller, began))
    }
}

/// The request's headers, with those of a payload in place of any of the same name.
pub fn with_overrides(
    headers: &HeaderMap,
    overrides: Option<&Map<String, Value>>,
) -> Result<HeaderMap, Error> {
    if overrides.is_some_and(|overrides| overrides.len() > MAX_HEADERS) {
        return Err(Error::new(Code::LimitExceeded, format!("a payload can carry {MAX_HEADERS} headers")));
    }
    let mut headers = headers.clone();
    for (name, value) in overrides.into_iter().flatten() {
        let invalid =
            |cause: &str| Error::new(Code::InvalidHeaders, format!("the header \"{name:.100}\" {cause}"));
        let value = value.as_str().ok_or_else(|| invalid("must be a string"))?;
        let value =
            HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid("holds a control character"))?;
        let name = HeaderName::from_bytes(name.as_bytes()).map_err(|_| invalid("has an illegal name"))?;
        headers.try_insert(name, value).map_err(|_| invalid("is one too many"))?;
    }
    Ok(headers)
}
