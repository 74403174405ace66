//! Endpoints for the tests of the steps that need no cluster.

use graphql_tx_config::files::parse_document;
use serde_json::{Value, json};

use crate::controller::fetch::Fetched;
use crate::controller::validate::{Valid, validate};
use crate::crd::Endpoint;
use crate::launch::overlay;
use crate::problem::Problem;

pub const DEPLOYMENT: &str = "mode: Deployment\nadminSecretRef: {name: shop-admin, key: secret}";

pub fn yaml(text: &str) -> Value {
    parse_document(text).expect("YAML")
}

/// The endpoint `store/shop`, with `spec` laid over the least that is valid.
pub fn endpoint(spec: &str) -> Endpoint {
    endpoint_with_status(spec, Value::Null)
}

pub fn endpoint_with_status(spec: &str, status: Value) -> Endpoint {
    let mut whole = yaml("database: {urlSecretRef: {name: shop-db, key: uri}}");
    overlay(&mut whole, yaml(spec));
    let metadata = json!({"name": "shop", "namespace": "store", "uid": "1234", "generation": 7});
    let text = json!({"metadata": metadata, "spec": whole, "status": status}).to_string();
    serde_json::from_str(&text).expect("an endpoint")
}

/// Validates in a cluster that holds every Secret of the spec, after `change` has had its way with it.
pub fn validate_with(endpoint: &Endpoint, change: impl FnOnce(&mut Fetched)) -> Result<Valid, Problem> {
    let workload = endpoint.workload()?;
    let mut fetched = Fetched::default();
    for (_, wanted) in workload.secret_keys() {
        fetched.secret_keys.entry(wanted.name.clone()).or_default().insert(wanted.key.clone());
    }
    change(&mut fetched);
    validate(endpoint, workload, fetched, "graphql-tx:test")
}

pub fn valid(endpoint: &Endpoint) -> Valid {
    validate_with(endpoint, |_| {}).expect("a valid endpoint")
}
