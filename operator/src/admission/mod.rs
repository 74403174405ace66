//! The webhook that gives labelled pods their endpoint. Every replica serves it, leader or not.

pub mod certificate;
mod patch;
pub mod tls;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{DefaultBodyLimit, State};
use axum::routing::post;
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use kube::Api;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::crd::Endpoint;
use crate::launch::Launch;
use crate::problem::describe;
use crate::{Operator, names};

/// The API server accepts objects of up to 3 MiB.
const MAX_REVIEW_BYTES: usize = 8 * 1024 * 1024;
/// Below the webhook's own timeout, so that the user gets our reason.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(12);

#[derive(Deserialize)]
struct Review {
    request: Request,
}

#[derive(Deserialize)]
struct Request {
    uid: String,
    namespace: String,
    /// Untyped, because a typed pod would hide the fields that this build does not know.
    object: Value,
}

pub fn router(operator: Arc<Operator>) -> Router {
    Router::new()
        .route("/inject", post(review))
        .layer(DefaultBodyLimit::max(MAX_REVIEW_BYTES))
        .with_state(operator)
}

async fn review(
    State(operator): State<Arc<Operator>>,
    Json(Review { request }): Json<Review>,
) -> Json<Value> {
    let response = match admit(&operator, &request).await {
        Ok(patch) => {
            operator.metrics.count_admission("allowed");
            let patch = STANDARD.encode(json!(patch).to_string());
            json!({"uid": request.uid, "allowed": true, "patchType": "JSONPatch", "patch": patch})
        }
        Err(reason) => {
            operator.metrics.count_admission("refused");
            tracing::warn!(namespace = request.namespace, reason, "refused a pod");
            json!({"uid": request.uid, "allowed": false, "status": {"code": 403, "message": reason}})
        }
    };
    Json(json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}))
}

async fn admit(operator: &Operator, request: &Request) -> Result<Vec<Value>, String> {
    let Some(name) = request.object["metadata"]["labels"][names::ENDPOINT_LABEL].as_str() else {
        return Ok(Vec::new());
    };
    let endpoint = find(operator, &request.namespace, name).await?;
    let workload = endpoint
        .workload()
        .map_err(|problem| format!("the GraphQLTxEndpoint {name:?} is invalid: {problem}"))?;
    let launch = Launch::new(&endpoint, &workload, &operator.options.sidecar_image);
    patch::for_pod(&request.object, &workload, &launch)
}

/// Asks the API server and not a cache, so that a pod applied right after its endpoint finds it.
async fn find(operator: &Operator, namespace: &str, name: &str) -> Result<Endpoint, String> {
    let missing = || {
        format!(
            "the label {} names the GraphQLTxEndpoint {name:?}, which does not exist in the namespace {namespace:?}",
            names::ENDPOINT_LABEL
        )
    };
    let is_name = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if name.is_empty() || !name.bytes().all(is_name) {
        return Err(missing());
    }
    let endpoints = Api::<Endpoint>::namespaced(operator.client.clone(), namespace);
    match tokio::time::timeout(LOOKUP_TIMEOUT, endpoints.get_opt(name)).await {
        Ok(Ok(endpoint)) => endpoint.ok_or_else(missing),
        Ok(Err(error)) => Err(format!("cannot read the GraphQLTxEndpoint {name:?}: {}", describe(&error))),
        Err(_) => Err(format!("cannot read the GraphQLTxEndpoint {name:?}: the API server did not answer")),
    }
}
