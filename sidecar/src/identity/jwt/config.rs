//! Reads the JWT secret, which is Hasura's JSON. Not through serde's derive: its errors quote values,
//! and a value here may be the key.

use serde_json::{Map, Value};

use super::claims::{ALLOWED_ROLES, ClaimsSource, DEFAULT_ROLE, MappedClaim};
use super::json_path::JsonPath;
use super::{Jwt, Key, KeySet, Keys, Location};

const DEFAULT_NAMESPACE: &str = "https://hasura.io/jwt/claims";

impl Jwt {
    pub fn new(config: &str) -> Result<Self, String> {
        let mut fields = match serde_json::from_str(config) {
            Ok(Value::Object(fields)) => Fields(fields),
            Ok(_) => return Err("must be one JSON object".to_owned()),
            Err(error) => {
                return Err(format!("must be JSON like {{\"type\": \"HS256\", \"key\": \"...\"}}: {error}"));
            }
        };
        let jwt = Self {
            keys: keys(&mut fields)?,
            claims: claims_source(&mut fields)?,
            location: match fields.take("header") {
                Some(header) => Location::from_config(&header)?,
                None => Location::Authorization,
            },
            audience: match fields.take("audience") {
                Some(Value::String(one)) => Some(vec![one]),
                Some(other) => Some(
                    serde_json::from_value(other)
                        .map_err(|_| "audience must be a string or a list of strings")?,
                ),
                None => None,
            },
            issuer: fields.text("issuer")?,
            allowed_skew_seconds: match fields.take("allowed_skew") {
                Some(skew) => {
                    skew.as_f64().filter(|skew| *skew >= 0.0).ok_or("allowed_skew must be seconds")?
                }
                None => 0.0,
            },
        };
        // A misspelt audience would check nothing.
        match fields.0.keys().next() {
            Some(unknown) => Err(format!("{unknown} is not a known field")),
            None => Ok(jwt),
        }
    }
}

struct Fields(Map<String, Value>);

impl Fields {
    fn take(&mut self, name: &str) -> Option<Value> {
        self.0.remove(name).filter(|value| !value.is_null())
    }

    fn text(&mut self, name: &str) -> Result<Option<String>, String> {
        match self.take(name) {
            Some(Value::String(text)) => Ok(Some(text)),
            Some(_) => Err(format!("{name} must be a string")),
            None => Ok(None),
        }
    }
}

fn keys(fields: &mut Fields) -> Result<Keys, String> {
    match (fields.text("type")?, fields.text("key")?, fields.text("jwk_url")?) {
        (Some(kind), Some(key), None) => Key::from_config(&kind, &key).map(Keys::Fixed),
        (_, None, Some(url)) => KeySet::new(&url).map(Keys::Published),
        _ => Err("needs either type and key, or jwk_url".to_owned()),
    }
}

fn claims_source(fields: &mut Fields) -> Result<ClaimsSource, String> {
    let stringified = match fields.text("claims_format")?.as_deref() {
        None | Some("json") => false,
        Some("stringified_json") => true,
        Some(_) => return Err("claims_format must be json or stringified_json".to_owned()),
    };
    let (path, name) = match (fields.text("claims_namespace")?, fields.text("claims_namespace_path")?) {
        (Some(_), Some(_)) => {
            return Err("set claims_namespace or claims_namespace_path, not both".to_owned());
        }
        (None, Some(path)) => (JsonPath::parse(&path)?, path),
        (key, None) => {
            let key = key.unwrap_or_else(|| DEFAULT_NAMESPACE.to_owned());
            (JsonPath::key(&key), key)
        }
    };
    match fields.take("claims_map") {
        Some(Value::Object(entries)) => claims_map(entries).map_err(|reason| format!("claims_map: {reason}")),
        Some(_) => Err("claims_map must be an object".to_owned()),
        None => Ok(ClaimsSource::Namespace { name, path, stringified }),
    }
}

fn claims_map(entries: Map<String, Value>) -> Result<ClaimsSource, String> {
    let mut mapped = std::collections::BTreeMap::new();
    for (name, entry) in entries {
        let claim = match entry {
            Value::Object(entry) => {
                let mut entry = Fields(entry);
                let path = entry.text("path")?.ok_or_else(|| format!("{name} needs a path"))?;
                MappedClaim { path: Some(JsonPath::parse(&path)?), default: entry.take("default") }
            }
            literal => MappedClaim { path: None, default: Some(literal) },
        };
        mapped.insert(name.to_lowercase(), claim);
    }
    match [ALLOWED_ROLES, DEFAULT_ROLE].into_iter().find(|name| !mapped.contains_key(*name)) {
        Some(name) => Err(format!("{name} is missing")),
        None => Ok(ClaimsSource::Map(mapped)),
    }
}
