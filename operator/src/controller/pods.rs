//! What an endpoint's pods look like to Kubernetes, and what their sidecars say of themselves.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use axum::body::Bytes;
use futures_util::{StreamExt, stream};
use graphql_tx_config::SidecarStatus;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use k8s_openapi::api::core::v1::{ContainerPort, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use serde::Deserialize;
use tokio::time::{sleep, timeout};

use super::Context;
use crate::crd::Endpoint;
use crate::launch::Launch;
use crate::names::{CONTAINER, ENDPOINT_LABEL, LAUNCH_ANNOTATION, OPS_PORT, OWNER_LABEL};

const CONCURRENT_QUESTIONS: usize = 32;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// For all of an endpoint's pods together, so that unreachable ones cannot hold up other endpoints.
const ROUND_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 1024 * 1024;

/// The few fields of a pod that are worth caching.
#[derive(Clone, Debug, Deserialize, Resource)]
#[resource(inherit = Pod)]
pub struct PodView {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: SpecView,
    #[serde(default)]
    status: StatusView,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct SpecView {
    init_containers: Vec<ContainerView>,
    containers: Vec<ContainerView>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerView {
    name: String,
    ports: Vec<ContainerPort>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct StatusView {
    phase: String,
    #[serde(rename = "podIP")]
    pod_ip: String,
    init_container_statuses: Vec<ContainerStatusView>,
    container_statuses: Vec<ContainerStatusView>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct ContainerStatusView {
    name: String,
    ready: bool,
    started: Option<bool>,
}

#[derive(Clone, Debug, Default)]
pub struct PodReport {
    pub name: String,
    pub controller: Option<OwnerReference>,
    /// A pod of Deployment mode, and not an application's.
    pub replica: bool,
    pub injected: bool,
    pub stale: bool,
    /// It has a graphql-tx container.
    pub serves: bool,
    pub ready: bool,
    pub address: Option<SocketAddr>,
    pub answer: Option<SidecarStatus>,
}

/// Sorted by name, so that the same facts give the same status.
pub async fn observe(context: &Context, endpoint: &Endpoint, launch: Option<&Launch>) -> Vec<PodReport> {
    let mut reports = Vec::new();
    for (label, replica) in [(ENDPOINT_LABEL, false), (OWNER_LABEL, true)] {
        let pods = context.caches.pods(endpoint, label);
        reports.extend(pods.iter().filter_map(|pod| report(pod, replica, launch)));
    }
    reports.sort_by(|left, right| left.name.cmp(&right.name));

    let round = stream::iter(&mut reports).for_each_concurrent(CONCURRENT_QUESTIONS, |pod| async move {
        if let Some(address) = pod.address {
            let answer = timeout(ANSWER_TIMEOUT, context.sidecars.ask(address)).await.ok().flatten();
            // A sidecar that has yet to try its database has nothing to tell, good or bad.
            pod.answer = answer.filter(|answer| answer.database_reachable || answer.database_error.is_some());
        }
    });
    tokio::select! {
        () = round => {}
        () = sleep(ROUND_TIMEOUT) => {}
    }
    reports
}

fn report(pod: &PodView, replica: bool, launch: Option<&Launch>) -> Option<PodReport> {
    let (spec, status) = (&pod.spec, &pod.status);
    if pod.metadata.deletion_timestamp.is_some() || matches!(status.phase.as_str(), "Succeeded" | "Failed") {
        return None;
    }
    let container = spec.init_containers.iter().chain(&spec.containers).find(|found| found.name == CONTAINER);
    let mut states = status.init_container_statuses.iter().chain(&status.container_statuses);
    let state = states.find(|found| found.name == CONTAINER);
    let address = || {
        let port = container?.ports.iter().find(|port| port.name.as_deref() == Some(OPS_PORT))?;
        Some(SocketAddr::new(status.pod_ip.parse::<IpAddr>().ok()?, port.container_port.try_into().ok()?))
    };
    let hash = pod.annotations().get(LAUNCH_ANNOTATION);
    let wanted = launch.map(|launch| if replica { &launch.server_hash } else { &launch.application_hash });
    Some(PodReport {
        name: pod.name_any(),
        controller: controller_of(&pod.metadata),
        replica,
        injected: hash.is_some(),
        stale: wanted.is_some() && hash != wanted,
        serves: container.is_some(),
        ready: state.is_some_and(|state| state.ready),
        address: address().filter(|_| state.is_some_and(|state| state.started == Some(true))),
        answer: None,
    })
}

pub fn controller_of(object: &ObjectMeta) -> Option<OwnerReference> {
    object.owner_references.iter().flatten().find(|owner| owner.controller == Some(true)).cloned()
}

pub struct StatusClient(Client<HttpConnector, Empty<Bytes>>);

impl StatusClient {
    pub fn new() -> Self {
        // An idle connection to every pod would cost more memory than a handshake costs time.
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http())
    }

    async fn ask(&self, address: SocketAddr) -> Option<SidecarStatus> {
        let response = self.0.get(format!("http://{address}/status").parse().ok()?).await.ok()?;
        let body =
            response.status().is_success().then(|| Limited::new(response.into_body(), MAX_ANSWER_BYTES))?;
        serde_json::from_slice(&body.collect().await.ok()?.to_bytes()).ok()
    }
}
