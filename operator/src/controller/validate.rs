//! Turns an endpoint and what it refers to into all that the builders may use, or into a problem.

use std::collections::BTreeMap;

use graphql_tx_config::{Settings, files};
use serde_json::{Map, Value, json};

use super::fetch::Fetched;
use crate::crd::{Endpoint, MetadataSource, Mode, NEEDS_AUTHENTICATION, Workload};
use crate::launch::{CONFIG_FILE, Launch, METADATA_FILE, REVISION_FILE};
use crate::names;
use crate::problem::Problem;

const MAX_CONFIG_MAP_BYTES: usize = 1024 * 1024;

#[derive(Debug)]
pub struct Valid {
    pub workload: Workload,
    pub settings: Settings,
    pub launch: Launch,
    /// The content of the ConfigMap that pods mount.
    pub files: BTreeMap<&'static str, String>,
    /// A hash of those files, which a sidecar reports once they are in force.
    pub revision: String,
}

pub fn validate(
    endpoint: &Endpoint,
    workload: Workload,
    fetched: Fetched,
    default_image: &str,
) -> Result<Valid, Problem> {
    let settings = endpoint.settings()?;
    if workload.mode == Mode::Deployment && !workload.authenticates() {
        return Err(Problem::invalid_spec(NEEDS_AUTHENTICATION));
    }
    for (_, wanted) in workload.secret_keys() {
        let (name, key) = (&wanted.name, &wanted.key);
        match fetched.secret_keys.get(name) {
            None => {
                return Err(Problem::new("SecretNotFound", format!("the Secret {name:?} does not exist")));
            }
            Some(keys) if !keys.contains(key) => {
                let message = format!("the Secret {name:?} has nothing under the key {key:?}");
                return Err(Problem::new("SecretKeyNotFound", message));
            }
            Some(_) => {}
        }
    }

    let config = without_defaults(json!(settings), &json!(Settings::default()));
    let mut files = BTreeMap::from([(CONFIG_FILE, config.to_string())]);
    let metadata = match &workload.metadata {
        Some(source) => Some(metadata(source, &fetched)?),
        None => fetched.retired_metadata,
    };
    files.extend(metadata.map(|metadata| (METADATA_FILE, metadata)));
    let revision = names::content_hash(&json!(files).to_string());
    files.insert(REVISION_FILE, revision.clone());
    if files.iter().map(|(name, text)| name.len() + text.len()).sum::<usize>() > MAX_CONFIG_MAP_BYTES {
        return Err(Problem::invalid_spec(
            "the settings and the metadata exceed the 1 MiB that a ConfigMap holds",
        ));
    }

    let launch = Launch::new(endpoint, &workload, default_image);
    Ok(Valid { workload, settings, launch, files, revision })
}

/// A sidecar refuses a setting that it does not know, and may be older than the operator. So it is
/// given only those that the user changed.
fn without_defaults(value: Value, default: &Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(name, value)| default.get(name) != Some(value))
            .map(|(name, value)| {
                let value = without_defaults(value, &default[&name]);
                (name, value)
            })
            .collect::<Map<_, _>>()
            .into(),
        other => other,
    }
}

fn metadata(source: &MetadataSource, fetched: &Fetched) -> Result<String, Problem> {
    let (place, text) = match (&source.inline, &source.config_map_ref) {
        (Some(inline), None) => ("spec.metadata.inline".to_owned(), Ok(inline.get().to_owned())),
        (None, Some(wanted)) => {
            let (name, key) = (&wanted.name, &wanted.key);
            let config_map = fetched.metadata_config_map.as_ref().ok_or_else(|| {
                Problem::new("ConfigMapNotFound", format!("the ConfigMap {name:?} does not exist"))
            })?;
            // kubectl puts a file that is not UTF-8 into binaryData.
            let text = config_map.data.as_ref().and_then(|data| Some(data.get(key)?.as_bytes()));
            let binary = config_map.binary_data.as_ref().and_then(|data| Some(data.get(key)?.0.as_slice()));
            let bytes = text.or(binary).ok_or_else(|| {
                Problem::new("ConfigMapKeyNotFound", format!("the ConfigMap {name:?} has no key {key:?}"))
            })?;
            (format!("the key {key:?} of the ConfigMap {name:?}"), files::decode(bytes))
        }
        _ => return Err(Problem::invalid_spec("spec.metadata: give either inline or configMapRef")),
    };
    let invalid = |reason: String| Problem::new("InvalidMetadata", format!("{place}: {reason}"));
    match text.and_then(|text| files::parse_document(&text)).map_err(invalid)? {
        document @ Value::Object(_) => Ok(document.to_string()),
        _ => Err(invalid("must hold keys and values, as Hasura's exported metadata does".into())),
    }
}

#[cfg(test)]
mod tests;
