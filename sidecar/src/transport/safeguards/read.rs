//! Finds the safeguards in headers and in JSON. A value that cannot be read is an error.

use axum::http::request::Parts;
use graphql_tx_config::Duration;
use graphql_tx_engine::{Code, Error};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::Safeguards;
use super::names::{Deadline, Safeguard, Unit, log_unknown_key, normalize};
use crate::identity::value_text;
use crate::postgres::Isolation;
use crate::transport::request::query_parameters;

impl Safeguards {
    /// Reads the headers and the query string of an HTTP request or of a socket's upgrade. Every line of a
    /// repeated header counts. Proxies add headers and parameters of their own, so unknown ones are not logged.
    pub fn from_head(head: &Parts) -> Result<Self, Error> {
        let mut found = Self::default();
        for (name, value) in &head.headers {
            if let Some(safeguard) = Safeguard::of_header(name.as_str()) {
                found.add(safeguard, name.as_str(), &value_text(name.as_str(), value)?.into())?;
            }
        }
        if head.uri.query().is_some() {
            for (name, value) in query_parameters(head)? {
                if let Some(safeguard) = Safeguard::of_key(&normalize(&name)) {
                    found.add(safeguard, &name, &value.into())?;
                }
            }
        }
        Ok(found)
    }

    /// Reads a socket's message, its payload, or a GraphQL request, with the objects nested in it that a
    /// client might use, such as `extensions` and `headers`.
    pub fn from_json(json: &Value) -> Result<Self, Error> {
        Self::search(json, false)
    }

    /// Reads the options of a new transaction. Only here is `timeout` taken for the transaction's, as in
    /// Prisma: elsewhere, it is likely a client library's own.
    pub fn from_options(json: &Value) -> Result<Self, Error> {
        Self::search(json, true)
    }

    fn search(json: &Value, is_options: bool) -> Result<Self, Error> {
        let mut found = Self::default();
        if let Value::Object(object) = json {
            found.add_object(object, is_options)?;
        }
        Ok(found)
    }

    fn add_object(&mut self, object: &Map<String, Value>, is_options: bool) -> Result<(), Error> {
        for (key, value) in object {
            match (key.as_str(), value) {
                (_, Value::Null) | ("query", Value::String(_)) => continue,
                (
                    "type" | "id" | "request_id" | "name" | "variables" | "operationName" | "persistedQuery",
                    _,
                ) => continue,
                // A query may be a parsed document.
                ("kind" | "definitions" | "loc", _) => continue,
                ("payload" | "query", Value::Object(inner)) => {
                    self.add_object(inner, is_options)?;
                    continue;
                }
                _ => {}
            }
            match (normalize(key).as_str(), value) {
                (
                    "extensions" | "context" | "options" | "transaction" | "transactionoptions",
                    Value::Object(inner),
                ) => {
                    self.add_object(inner, is_options)?;
                }
                ("headers", Value::Object(headers)) => {
                    for (name, value) in headers {
                        if let Some(safeguard) = Safeguard::of_header(&name.to_ascii_lowercase()) {
                            self.add(safeguard, name, value)?;
                        }
                    }
                }
                ("keepopen", _) if is_options => {}
                ("timeout" | "timeoutms", _) if is_options => {
                    self.add(Safeguard::Deadline(Deadline::Total, Unit::Milliseconds), key, value)?;
                }
                (name, _) => match Safeguard::of_key(name) {
                    Some(safeguard) => self.add(safeguard, key, value)?,
                    None => log_unknown_key(key),
                },
            }
        }
        Ok(())
    }

    fn add(&mut self, safeguard: Safeguard, name: &str, value: &Value) -> Result<(), Error> {
        let unreadable = |cause: String| Error::new(Code::ParseFailed, format!("{name:.100}: {cause:.1000}"));
        *self = std::mem::take(self).and(Self::single(safeguard, value).map_err(unreadable)?)?;
        Ok(())
    }

    fn single(safeguard: Safeguard, value: &Value) -> Result<Self, String> {
        let text = || value.as_str().map(str::to_owned).ok_or("must be a string");
        let mut single = Self::default();
        let options = &mut single.options;
        match safeguard {
            Safeguard::TransactionId => single.transaction_id = Some(text()?),
            Safeguard::IdempotencyKey => single.idempotency_key = Some(text()?),
            Safeguard::Isolation => options.isolation = Some(Isolation::try_from(text()?)?),
            Safeguard::ReadOnly => {
                let spelled = || value.as_str()?.to_ascii_lowercase().parse().ok();
                options.read_only = Some(value.as_bool().or_else(spelled).ok_or("must be true or false")?);
            }
            Safeguard::AccessMode => {
                options.read_only = Some(match normalize(&text()?).as_str() {
                    "readonly" => true,
                    "readwrite" => false,
                    _ => return Err("must be \"read only\" or \"read write\"".to_owned()),
                });
            }
            Safeguard::Deadline(deadline, unit) => {
                *match deadline {
                    Deadline::Idle => &mut options.idle_timeout,
                    Deadline::Total => &mut options.max_duration,
                    Deadline::Statement => &mut options.statement_timeout,
                    Deadline::Lock => &mut options.lock_timeout,
                } = Some(duration(value, unit)?);
            }
        }
        Ok(single)
    }
}

fn duration(value: &Value, unit: Unit) -> Result<Duration, String> {
    match value.as_u64().or_else(|| value.as_str()?.parse().ok()) {
        Some(number) if unit == Unit::Milliseconds => format!("{number}ms").parse(),
        _ => Duration::deserialize(value).map_err(|error| error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(options: Value) -> Result<Safeguards, Code> {
        Safeguards::from_options(&options).map_err(|error| error.code)
    }

    #[test]
    fn other_spellings_mean_the_same() {
        let ours = json!({"isolation": "serializable", "read_only": true, "idempotency_key": "k", "max_duration": "5s"});
        for theirs in [
            json!({"isolationLevel": "Serializable", "readonly": true, "idempotencyKey": "k", "timeout": 5000}),
            json!({"ISOLATION_LEVEL": "SERIALIZABLE", "accessMode": "read only", "Idempotency-Key": "k", "maxDurationMs": 5000}),
            json!({"options": {"transaction_isolation": "serializable", "ReadOnly": "TRUE"}, "transactionTimeout": "5s",
                   "Headers": {"X-Idempotency-Key": "k"}, "lock_timeout": null, "unknown": 1}),
        ] {
            assert_eq!(read(theirs).unwrap(), read(ours.clone()).unwrap());
        }
    }

    #[test]
    fn the_stricter_of_two_options_counts_and_two_keys_are_refused() {
        let strict = json!({"isolation": "serializable", "read_only": true, "lock_timeout": "1s"});
        let lax = json!({"isolation": "read-committed", "read_only": false, "lock_timeout": "2s"});
        assert_eq!(read(json!({"options": strict, "extensions": lax})), read(strict.clone()));
        assert_eq!(read(json!({"options": lax, "extensions": strict})), read(strict));
        assert_eq!(read(json!({"idempotency_key": "a", "idempotencyKey": "b"})), Err(Code::BadRequest));
    }

    #[test]
    fn a_value_that_cannot_be_read_is_refused() {
        for options in [
            json!({"isolationLevel": "Snapshot"}),
            json!({"isolationLevel": 4}),
            json!({"readonly": "maybe"}),
            json!({"access_mode": "r"}),
            json!({"IdempotencyKey": 7}),
            json!({"statementTimeout": 5}),
            json!({"timeout": -1}),
        ] {
            assert_eq!(read(options), Err(Code::ParseFailed));
        }
    }

    #[test]
    fn variables_and_other_parties_names_are_left_alone() {
        let headers = json!({"Transaction-Id": "1", "X-Read-Only": "1", "X-Timeout": "1"});
        let request = json!({"id": "1", "variables": {"readOnly": 1}, "timeout": 5, "headers": headers});
        assert_eq!(Safeguards::from_json(&request), Ok(Safeguards::default()));
    }
}
