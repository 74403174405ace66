//! The doc comments here are the descriptions in the CRD and in docs/crd.md.

use std::collections::BTreeMap;

use graphql_tx_config::Settings;
use k8s_openapi::api::core::v1::{
    Affinity, EnvVar, LocalObjectReference, PodSecurityContext, ResourceRequirements, SecurityContext,
    Toleration, TopologySpreadConstraint,
};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::EndpointStatus;

/// The database, how graphql-tx runs, and the sidecar's settings.
#[derive(Clone, Debug, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "graphql-tx.dev",
    version = "v1alpha1",
    kind = "GraphQLTxEndpoint",
    shortname = "gqltx",
    namespaced,
    status = "EndpointStatus",
    doc = "A GraphQL endpoint with interactive transactions over one Postgres database.",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    )
)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.mode != 'Deployment' || has(self.adminSecretRef) || has(self.jwtSecretRef)",
    "message": NEEDS_AUTHENTICATION,
}]))]
pub struct EndpointSpec {
    #[serde(flatten)]
    workload: Workload,
    #[serde(flatten)]
    settings: Settings,
}

pub const NEEDS_AUTHENTICATION: &str =
    "Deployment mode is reachable from other pods, so it needs adminSecretRef or jwtSecretRef";

/// The part of the spec that shapes pods.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Workload {
    /// `Sidecar` adds graphql-tx to each labelled pod. `Deployment` runs it apart, behind a Service.
    #[serde(default)]
    pub mode: Mode,
    /// Where Postgres is. Each single part overrides that part of the URL.
    pub database: Database,
    /// The admin secret. Callers must then send it, or a JWT.
    pub admin_secret_ref: Option<KeyRef>,
    /// How JWTs are checked, as Hasura's JSON.
    pub jwt_secret_ref: Option<KeyRef>,
    /// The key that signs calls to hooks.
    pub hook_secret_ref: Option<KeyRef>,
    /// Hasura v2 metadata. Without it, every table and view of `schemas` is served.
    pub metadata: Option<MetadataSource>,
    /// Roll the Deployments, StatefulSets and DaemonSets of stale pods. Needs the chart's `rollouts.enabled`.
    #[serde(default)]
    pub restart_stale_pods: bool,
    /// The container's ports. Change them if the application uses the same ones.
    #[serde(default)]
    pub ports: Ports,
    /// The sidecar's image. Unset, it is the chart's.
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// The image's pull policy.
    #[schemars(regex(pattern = "^(Always|IfNotPresent|Never)$"))]
    pub image_pull_policy: Option<String>,
    /// Replaces the default: requests of 20m CPU and 32Mi, and a limit of 1Gi.
    pub resources: Option<ResourceRequirements>,
    /// Laid over the container's default, which meets the restricted Pod Security level.
    pub security_context: Option<SecurityContext>,
    /// More variables for the container, such as `OTEL_EXPORTER_OTLP_ENDPOINT`.
    #[serde(default)]
    pub env: Vec<EnvVar>,
    /// The number of pods in Deployment mode.
    #[serde(default = "default_replicas")]
    pub replicas: u16,
    /// Scheduling and identity of the pods in Deployment mode.
    pub pod: Option<PodOverrides>,
}

fn default_replicas() -> u16 {
    2
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    #[default]
    Sidecar,
    Deployment,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct KeyRef {
    /// The object's name, in the endpoint's namespace.
    #[schemars(length(max = 253), regex(pattern = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// The key that holds the value.
    #[schemars(length(max = 253), regex(pattern = r"^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "has(self.urlSecretRef) || has(self.host) || has(self.hostSecretRef)",
        "message": "give urlSecretRef, host or hostSecretRef",
    },
    {"rule": "!(has(self.host) && has(self.hostSecretRef))", "message": "give host or hostSecretRef, not both"},
    {"rule": "!(has(self.port) && has(self.portSecretRef))", "message": "give port or portSecretRef, not both"},
    {"rule": "!(has(self.user) && has(self.userSecretRef))", "message": "give user or userSecretRef, not both"},
    {"rule": "!(has(self.name) && has(self.nameSecretRef))", "message": "give name or nameSecretRef, not both"},
]))]
pub struct Database {
    /// A libpq URL, such as the key `uri` of CloudNativePG's app Secret.
    pub url_secret_ref: Option<KeyRef>,
    /// The host.
    pub host: Option<String>,
    /// The host, from a Secret.
    pub host_secret_ref: Option<KeyRef>,
    /// The port.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    /// The port, from a Secret.
    pub port_secret_ref: Option<KeyRef>,
    /// The user.
    pub user: Option<String>,
    /// The user, from a Secret.
    pub user_secret_ref: Option<KeyRef>,
    /// The password.
    pub password_secret_ref: Option<KeyRef>,
    /// The database's name.
    pub name: Option<String>,
    /// The database's name, from a Secret.
    pub name_secret_ref: Option<KeyRef>,
    /// The PEM certificates of a private CA.
    pub ca_secret_ref: Option<KeyRef>,
    /// libpq's `sslmode`.
    #[schemars(regex(pattern = "^(disable|allow|prefer|require|verify-ca|verify-full)$"))]
    pub ssl_mode: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.inline) != has(self.configMapRef)",
    "message": "give either inline or configMapRef",
}]))]
pub struct MetadataSource {
    /// The metadata itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub inline: Option<Box<RawValue>>,
    /// A ConfigMap key that holds the metadata as one YAML or JSON document.
    pub config_map_ref: Option<KeyRef>,
}

/// Atomic, so that two writers never produce a blend of their permissions.
fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true, "x-kubernetes-map-type": "atomic"})
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.graphql != self.ops",
    "message": "the two ports must differ",
}]))]
pub struct Ports {
    /// GraphQL. In Sidecar mode it listens on localhost only.
    #[schemars(range(min = 1))]
    pub graphql: u16,
    /// Probes, metrics and the status that the operator reads.
    #[schemars(range(min = 1))]
    pub ops: u16,
}

impl Default for Ports {
    fn default() -> Self {
        Self { graphql: 17480, ops: 17481 }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodOverrides {
    /// More labels.
    pub labels: Option<BTreeMap<String, String>>,
    /// More annotations.
    pub annotations: Option<BTreeMap<String, String>>,
    /// As in a pod.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod.
    pub tolerations: Option<Vec<Toleration>>,
    /// As in a pod.
    pub affinity: Option<Affinity>,
    /// Replaces the default, which prefers to spread the pods over nodes.
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// As in a pod.
    pub priority_class_name: Option<String>,
    /// As in a pod. Its token is not mounted.
    pub service_account_name: Option<String>,
    /// As in a pod.
    pub image_pull_secrets: Option<Vec<LocalObjectReference>>,
    /// As in a pod.
    pub security_context: Option<PodSecurityContext>,
}

impl Workload {
    /// Each Secret key that the spec names, with the sidecar's flag that reads it, less `--` and `-file`.
    pub fn secret_keys(&self) -> impl Iterator<Item = (&'static str, &KeyRef)> {
        let database = &self.database;
        [
            ("database-url", &database.url_secret_ref),
            ("database-host", &database.host_secret_ref),
            ("database-port", &database.port_secret_ref),
            ("database-user", &database.user_secret_ref),
            ("database-password", &database.password_secret_ref),
            ("database-name", &database.name_secret_ref),
            ("database-ca", &database.ca_secret_ref),
            ("admin-secret", &self.admin_secret_ref),
            ("jwt-secret", &self.jwt_secret_ref),
            ("hook-secret", &self.hook_secret_ref),
        ]
        .into_iter()
        .filter_map(|(flag, key)| Some((flag, key.as_ref()?)))
    }

    pub fn authenticates(&self) -> bool {
        self.admin_secret_ref.is_some() || self.jwt_secret_ref.is_some()
    }
}
