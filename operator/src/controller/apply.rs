//! Server-side apply of an endpoint's children, skipped when neither they nor the spec have changed.

use std::collections::HashMap;

use k8s_openapi::api::core::v1::Secret;
use kube::api::{DeleteParams, DynamicObject, ObjectMeta, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use parking_lot::Mutex;
use ring::rand::SystemRandom;
use serde_json::{Value, json};

use super::Context;
use super::build::{self, Kind};
use crate::crd::Endpoint;
use crate::launch::PEER_SECRET_FILE;
use crate::names::{self, OWNER_LABEL};
use crate::problem::Problem;

/// Past this, the record is emptied, which costs one more apply per object.
const MAX_REMEMBERED: usize = 40_000;

/// For each child by uid, a hash of what was last applied and of the version that came of it.
#[derive(Default)]
pub struct Applied(Mutex<HashMap<String, String>>);

impl Applied {
    fn is_current(&self, live: &ObjectMeta, wanted: &Value) -> bool {
        live.uid.as_ref().is_some_and(|uid| self.0.lock().get(uid) == Some(&fingerprint(live, wanted)))
    }

    fn remember(&self, live: &ObjectMeta, wanted: &Value) {
        let mut applied = self.0.lock();
        if applied.len() >= MAX_REMEMBERED {
            applied.clear();
        }
        applied.insert(live.uid.clone().unwrap_or_default(), fingerprint(live, wanted));
    }
}

fn fingerprint(live: &ObjectMeta, wanted: &Value) -> String {
    // Where there is a generation, it ignores changes of status.
    let version =
        live.generation.map_or_else(|| json!(live.resource_version), |generation| json!(generation));
    names::content_hash(&json!([version, live.labels, live.owner_references, wanted]).to_string())
}

/// Applies `children`, and deletes those of the other kinds, which another mode left.
pub async fn converge(
    context: &Context,
    endpoint: &Endpoint,
    children: Vec<(Kind, Value)>,
) -> Result<(), Problem> {
    let (namespace, name) = (endpoint.namespace_name(), names::child(&endpoint.name_any()));
    let operator = &context.operator;
    for kind in Kind::ALL {
        let api =
            Api::<DynamicObject>::namespaced_with(operator.client.clone(), &namespace, &kind.resource());
        let failed = |verb: &str, error| Problem::api(&format!("{verb} the {} {name}", kind.name()), &error);
        let cached =
            context.caches.child(kind, &namespace, &name).filter(|live| is_ours(&live.metadata, endpoint));

        match (children.iter().find(|(wanted, _)| *wanted == kind), cached) {
            (Some((_, wanted)), Some(live)) if context.applied.is_current(&live.metadata, wanted) => {}
            (Some((_, wanted)), cached) => {
                if cached.is_none()
                    && let Some(live) =
                        api.get_metadata_opt(&name).await.map_err(|error| failed("read", error))?
                {
                    refuse_foreign(kind.name(), &live.metadata, endpoint)?;
                }
                operator.metrics.count_write(kind.name());
                let params = PatchParams::apply(names::OPERATOR).force();
                let live = api.patch_metadata(&name, &params, &Patch::Apply(wanted)).await;
                context.applied.remember(&live.map_err(|error| failed("apply", error))?.metadata, wanted);
            }
            (None, Some(live)) if live.metadata.deletion_timestamp.is_none() => {
                operator.metrics.count_write(kind.name());
                let this_one = Preconditions { uid: live.uid(), resource_version: None };
                match api.delete(&name, &DeleteParams::background().preconditions(this_one)).await {
                    Err(kube::Error::Api(status)) if status.is_not_found() => {}
                    other => drop(other.map_err(|error| failed("delete", error))?),
                }
            }
            (None, _) => {}
        }
    }
    Ok(())
}

/// Creates the key with which replicas sign the ids of HTTP transactions. It is never changed, so the
/// operator needs no right to change or delete Secrets.
pub async fn ensure_peer_secret(context: &Context, endpoint: &Endpoint) -> Result<(), Problem> {
    let name = names::child(&endpoint.name_any());
    let failed = |error| Problem::api(&format!("create the Secret {name}"), &error);
    let secrets = Api::<Secret>::namespaced(context.operator.client.clone(), &endpoint.namespace_name());
    if let Some(live) = secrets.get_metadata_opt(&name).await.map_err(failed)? {
        return refuse_foreign("Secret", &live.metadata, endpoint);
    }
    let key = ring::rand::generate::<[u8; 32]>(&SystemRandom::new())
        .map_err(|_| Problem::new("InternalError", "the system gave no random numbers"))?;
    let secret = json!({
        "metadata": build::metadata(endpoint),
        "stringData": {PEER_SECRET_FILE: names::hex(&key.expose())},
    });
    let secret = serde_json::from_value(secret).map_err(|error| Problem::new("InternalError", error))?;
    context.operator.metrics.count_write("Secret");
    let params = PostParams { field_manager: Some(names::OPERATOR.into()), ..PostParams::default() };
    secrets.create(&params, &secret).await.map(drop).map_err(failed)
}

/// By name and not by uid, so that an endpoint restored from a backup takes its children back.
fn is_ours(live: &ObjectMeta, endpoint: &Endpoint) -> bool {
    let name = endpoint.name_any();
    let mut owners = live.owner_references.iter().flatten();
    live.labels.as_ref().and_then(|labels| labels.get(OWNER_LABEL)) == Some(&name)
        || owners.any(|owner| owner.kind == Endpoint::kind(&()) && owner.name == name)
}

fn refuse_foreign(kind: &str, live: &ObjectMeta, endpoint: &Endpoint) -> Result<(), Problem> {
    if is_ours(live, endpoint) {
        return Ok(());
    }
    let name = live.name.as_deref().unwrap_or_default();
    Err(Problem::new("NameTaken", format!("the {kind} {name:?} exists and does not belong to this endpoint")))
}
