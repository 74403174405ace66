//! The one write to objects that the operator does not own: an annotation that rolls a workload whose
//! pods are stale. It holds the launch hash, so neither a second reconcile nor a restart rolls again.

use std::collections::BTreeSet;
use std::time::Duration;

use kube::Api;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, Patch, PatchParams};
use kube::runtime::events::EventType;
use serde_json::json;

use super::Context;
use super::pods::{PodReport, controller_of};
use super::validate::Valid;
use crate::crd::Endpoint;
use crate::names::{OPERATOR, RESTARTED_ANNOTATION};
use crate::problem::Problem;

/// During an upgrade, a replica of the old version may still answer the webhook, and would make the new
/// pods stale too. A new leader gives it this long to go.
const SETTLING_TIME: Duration = Duration::from_secs(45);

pub async fn restart_stale(
    context: &Context,
    endpoint: &Endpoint,
    valid: &Valid,
    pods: &[PodReport],
) -> Result<(), Problem> {
    let stale = pods.iter().filter(|pod| pod.stale && !pod.replica);
    let owners: BTreeSet<_> = (stale.filter_map(|pod| pod.controller.as_ref()))
        .filter(|owner| owner.api_version == "apps/v1")
        .map(|owner| (owner.kind.clone(), owner.name.clone()))
        .collect();
    if !valid.workload.restart_stale_pods || owners.is_empty() {
        return Ok(());
    }
    if !context.operator.options.rollouts {
        return Err(Problem::new("RolloutsDisabled", "restartStalePods needs the chart's rollouts.enabled"));
    }
    if context.leading_since.elapsed() < SETTLING_TIME {
        return Ok(());
    }
    for (kind, name) in owners {
        let restarted = restart(context, endpoint, &kind, &name, &valid.launch.application_hash).await;
        restarted.map_err(|error| Problem::api(&format!("roll the {kind} {name}"), &error))?;
    }
    Ok(())
}

async fn restart(
    context: &Context,
    endpoint: &Endpoint,
    kind: &str,
    name: &str,
    hash: &str,
) -> kube::Result<()> {
    let api = |kind: &str| {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("apps", "v1", kind));
        Api::<DynamicObject>::namespaced_with(
            context.operator.client.clone(),
            &endpoint.namespace_name(),
            &resource,
        )
    };
    let (kind, name) = match kind {
        "StatefulSet" | "DaemonSet" => (kind, name.to_owned()),
        "ReplicaSet" => {
            match api(kind).get_metadata_opt(name).await?.and_then(|set| controller_of(&set.metadata)) {
                Some(owner) if owner.kind == "Deployment" => ("Deployment", owner.name),
                _ => return Ok(()),
            }
        }
        _ => return Ok(()),
    };

    let Some(workload) = api(kind).get_opt(&name).await? else { return Ok(()) };
    if workload.data["spec"]["template"]["metadata"]["annotations"][RESTARTED_ANNOTATION] == hash {
        return Ok(());
    }
    let patch = json!({"spec": {"template": {"metadata": {"annotations": {RESTARTED_ANNOTATION: hash}}}}});
    let params = PatchParams { field_manager: Some(OPERATOR.into()), ..PatchParams::default() };
    context.operator.metrics.count_write("Rollout");
    api(kind).patch(&name, &params, &Patch::Merge(patch)).await?;
    let note = format!("rolling the {kind} {name}, whose pods are stale");
    context.record(endpoint, EventType::Normal, "Restarting", note).await;
    Ok(())
}
