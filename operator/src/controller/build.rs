//! The objects that an endpoint owns. They hold only the fields that the operator means to manage.

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{ConfigMap, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::ApiResource;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::validate::Valid;
use crate::crd::{Endpoint, Mode};
use crate::launch::{PRE_STOP_SECONDS, overlay};
use crate::names::{self, ENDPOINT_LABEL, LAUNCH_ANNOTATION, OWNER_LABEL};

/// A sidecar exits as soon as it has drained, so a long grace costs nothing, and with it most changes
/// of `drainTimeout` need no new pods.
const LEAST_GRACE_SECONDS: u64 = 120;
const EXIT_SECONDS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    ConfigMap,
    Service,
    Deployment,
    PodDisruptionBudget,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::ConfigMap, Self::Service, Self::Deployment, Self::PodDisruptionBudget];

    pub fn name(self) -> &'static str {
        match self {
            Self::ConfigMap => "ConfigMap",
            Self::Service => "Service",
            Self::Deployment => "Deployment",
            Self::PodDisruptionBudget => "PodDisruptionBudget",
        }
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::Deployment => ApiResource::erase::<Deployment>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<PodDisruptionBudget>(&()),
        }
    }
}

pub fn children(endpoint: &Endpoint, valid: &Valid) -> Vec<(Kind, Value)> {
    let object = |kind: Kind, field: &str, content: Value| {
        let version = kind.resource().api_version;
        (
            kind,
            json!({"apiVersion": version, "kind": kind.name(), "metadata": metadata(endpoint), field: content}),
        )
    };
    let mut children = vec![object(Kind::ConfigMap, "data", json!(valid.files))];
    if valid.workload.mode == Mode::Deployment {
        let selector = json!({OWNER_LABEL: endpoint.name_any()});
        let port = json!({"name": "graphql", "port": names::SERVICE_PORT, "targetPort": "graphql"});
        let deployment = json!({
            "replicas": valid.workload.replicas,
            "selector": {"matchLabels": selector},
            "strategy": {"rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}},
            "template": pod_template(endpoint, valid, &selector),
        });
        // With Postgres away no pod is ready, and that must not block the drain of a node.
        let budget = json!({
            "maxUnavailable": 1,
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
            "selector": {"matchLabels": selector},
        });
        children.extend([
            object(Kind::Service, "spec", json!({"selector": selector, "ports": [port]})),
            object(Kind::Deployment, "spec", deployment),
            object(Kind::PodDisruptionBudget, "spec", budget),
        ]);
    }
    children
}

pub fn metadata(endpoint: &Endpoint) -> Value {
    json!({
        "name": names::child(&endpoint.name_any()),
        "namespace": endpoint.namespace(),
        "labels": labels(endpoint),
        "ownerReferences": [{
            "apiVersion": Endpoint::api_version(&()),
            "kind": Endpoint::kind(&()),
            "name": endpoint.name_any(),
            "uid": endpoint.uid(),
            "controller": true,
        }],
    })
}

fn labels(endpoint: &Endpoint) -> Value {
    json!({
        "app.kubernetes.io/name": "graphql-tx",
        "app.kubernetes.io/managed-by": names::OPERATOR,
        OWNER_LABEL: endpoint.name_any(),
    })
}

fn pod_template(endpoint: &Endpoint, valid: &Valid, selector: &Value) -> Value {
    let mut pod = valid.workload.pod.clone().unwrap_or_default();
    let mut own_labels = pod.labels.take().unwrap_or_default();
    // These pods are the endpoint; they must not also ask for one.
    own_labels.remove(ENDPOINT_LABEL);
    let mut metadata =
        json!({"labels": own_labels, "annotations": pod.annotations.take().unwrap_or_default()});
    overlay(&mut metadata["labels"], labels(endpoint));
    metadata["annotations"][LAUNCH_ANNOTATION] = json!(valid.launch.server_hash);

    let drain = valid.settings.transactions.drain_timeout.get().as_secs();
    let mut spec = json!({
        "containers": [valid.launch.container],
        "volumes": [valid.launch.volume],
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": LEAST_GRACE_SECONDS.max(PRE_STOP_SECONDS + drain + EXIT_SECONDS),
        "topologySpreadConstraints": [{
            "maxSkew": 1,
            "topologyKey": "kubernetes.io/hostname",
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": selector},
        }],
    });
    overlay(&mut spec, json!(pod));
    json!({"metadata": metadata, "spec": spec})
}

#[cfg(test)]
mod tests {
    use graphql_tx_config::files::to_yaml;

    use super::*;
    use crate::fixtures::{DEPLOYMENT, endpoint, valid};

    fn built(spec: &str) -> Vec<Value> {
        let endpoint = endpoint(spec);
        children(&endpoint, &valid(&endpoint)).into_iter().map(|(_, object)| object).collect()
    }

    #[test]
    fn sidecar_mode_owns_only_its_files() {
        let spec = "{pool: {maxConnections: 4}, metadata: {inline: {version: 3, sources: []}}}";
        insta::assert_snapshot!(to_yaml(&json!(built(spec))).unwrap());
    }

    #[test]
    fn deployment_mode_with_overrides() {
        let spec = format!(
            "{DEPLOYMENT}
replicas: 3
image: example.com/graphql-tx:2
database:
  host: db
  user: $(POD_NAME)
  passwordSecretRef: {{name: db, key: password}}
  caSecretRef: {{name: db-ca, key: ca.crt}}
  sslMode: verify-full
transactions: {{drainTimeout: 5m}}
resources: {{limits: {{cpu: 2}}}}
securityContext: {{runAsUser: 1234}}
env: [{{name: OTEL_RESOURCE_ATTRIBUTES, value: team=shop}}]
pod:
  labels: {{team: shop, graphql-tx.dev/owner: other, graphql-tx.dev/endpoint: shop}}
  nodeSelector: {{disk: ssd}}
  tolerations: [{{key: spot, operator: Exists}}]"
        );
        insta::assert_snapshot!(to_yaml(&json!(built(&spec))).unwrap());
    }

    #[test]
    fn settings_and_the_content_of_metadata_change_no_pod() {
        let before = built(&format!("{DEPLOYMENT}\nmetadata: {{inline: {{version: 2}}}}"));
        let after = built(&format!(
            "{DEPLOYMENT}\nmetadata: {{inline: {{version: 3}}}}\ntransactions: {{drainTimeout: 1m}}"
        ));
        assert_ne!(before[0], after[0]);
        assert_eq!(before[1..], after[1..]);
    }
}
