//! What a pod is given when it starts: the container, its volume and the URL. Both modes share it.
//!
//! Whatever may change while the pod runs is a file of one projected volume, which the kubelet swaps
//! in a single step. Everything else is in the hash, and a pod with another hash is stale.

use kube::ResourceExt;
use serde_json::{Value, json};

use crate::crd::{Endpoint, Mode, Workload};
use crate::names;

const FOLDER: &str = "/etc/graphql-tx";
pub const CONFIG_FILE: &str = "config.json";
pub const METADATA_FILE: &str = "metadata.json";
pub const REVISION_FILE: &str = "revision";
pub const PEER_SECRET_FILE: &str = "peer-secret";
/// How long a replica keeps taking new work after it is told to go, while nodes drop it from the Service.
pub const PRE_STOP_SECONDS: u64 = 5;

#[derive(Debug)]
pub struct Launch {
    pub container: Value,
    pub volume: Value,
    pub url: String,
    /// Of the container and the volume, for a pod that runs graphql-tx.
    pub server_hash: String,
    /// Of what an application's pod gets: in Deployment mode, that is only the URL.
    pub application_hash: String,
}

impl Launch {
    pub fn new(endpoint: &Endpoint, workload: &Workload, default_image: &str) -> Self {
        let child = names::child(&endpoint.name_any());
        let container = container(endpoint, workload, default_image);
        let volume = volume(&child, workload);
        let server_hash = names::content_hash(&format!("{container}{volume}"));
        let (url, application_hash) = match workload.mode {
            Mode::Sidecar => {
                (format!("http://127.0.0.1:{}/v1/graphql", workload.ports.graphql), server_hash.clone())
            }
            Mode::Deployment => {
                let namespace = endpoint.namespace_name();
                let url = format!("http://{child}.{namespace}.svc:{}/v1/graphql", names::SERVICE_PORT);
                let hash = names::content_hash(&url);
                (url, hash)
            }
        };
        Self { container, volume, url, server_hash, application_hash }
    }
}

fn container(endpoint: &Endpoint, workload: &Workload, default_image: &str) -> Value {
    let ports = workload.ports;
    let probe = |path: &str, period: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": ports.ops},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    let mut container = json!({
        "name": names::CONTAINER,
        "image": workload.image.as_deref().unwrap_or(default_image),
        "args": ["serve"],
        "env": environment(endpoint, workload),
        "volumeMounts": [{"name": names::CONTAINER, "mountPath": FOLDER, "readOnly": true}],
        "resources": workload.resources.as_ref().map_or_else(
            || json!({"requests": {"cpu": "20m", "memory": "32Mi"}, "limits": {"memory": "1Gi"}}),
            |resources| json!(resources),
        ),
        "securityContext": {
            "runAsNonRoot": true,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "startupProbe": probe("/healthz", 1, 120),
        "livenessProbe": probe("/healthz", 10, 6),
    });
    overlay(&mut container["securityContext"], json!(workload.security_context));
    overlay(&mut container, json!({"imagePullPolicy": workload.image_pull_policy}));

    let ops_port = json!({"name": names::OPS_PORT, "containerPort": ports.ops});
    let by_mode = match workload.mode {
        // No readiness probe: the application may be what migrates the database. And no preStop hook,
        // which would fire while the application still needs its sidecar.
        Mode::Sidecar => json!({"restartPolicy": "Always", "ports": [ops_port]}),
        Mode::Deployment => json!({
            "ports": [{"name": "graphql", "containerPort": ports.graphql}, ops_port],
            "readinessProbe": probe("/readyz", 2, 3),
            "lifecycle": {"preStop": {"sleep": {"seconds": PRE_STOP_SECONDS}}},
        }),
    };
    overlay(&mut container, by_mode);
    container
}

/// The flags of `graphql-tx serve`, less their dashes.
fn flags(endpoint: &Endpoint, workload: &Workload) -> Vec<(String, String)> {
    let ports = workload.ports;
    let file = |name: &str| format!("{FOLDER}/{name}");
    let mut flags = vec![
        ("name", format!("{}/{}", endpoint.namespace_name(), endpoint.name_any())),
        ("instance", "$(POD_NAME)".to_owned()),
        ("ops-listen", format!("0.0.0.0:{}", ports.ops)),
        ("config", file(CONFIG_FILE)),
        ("revision-file", file(REVISION_FILE)),
    ];
    match workload.mode {
        Mode::Sidecar => flags.push(("listen", format!("127.0.0.1:{}", ports.graphql))),
        Mode::Deployment => flags.extend([
            ("listen", format!("0.0.0.0:{}", ports.graphql)),
            ("advertise", format!("$(POD_IP):{}", ports.graphql)),
            ("peer-secret-file", file(PEER_SECRET_FILE)),
        ]),
    }
    if workload.metadata.is_some() {
        flags.push(("metadata", file(METADATA_FILE)));
    }

    let database = &workload.database;
    let port = database.port.map(|port| port.to_string());
    let literals = [
        ("database-host", &database.host),
        ("database-port", &port),
        ("database-user", &database.user),
        ("database-name", &database.name),
        ("database-ssl-mode", &database.ssl_mode),
    ];
    // Doubled, because the kubelet would expand `$(NAME)`.
    flags.extend(
        literals.into_iter().filter_map(|(flag, value)| Some((flag, value.as_ref()?.replace('$', "$$")))),
    );

    let secrets = workload.secret_keys().map(|(flag, _)| (format!("{flag}-file"), file(flag)));
    flags.into_iter().map(|(flag, value)| (flag.to_owned(), value)).chain(secrets).collect()
}

/// Flags go as variables, so that the binary's other commands find them under `kubectl exec`.
fn environment(endpoint: &Endpoint, workload: &Workload) -> Vec<Value> {
    let field =
        |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let attributes = format!("k8s.namespace.name={},k8s.pod.name=$(POD_NAME)", endpoint.namespace_name());
    let flags = flags(endpoint, workload).into_iter().map(|(flag, value)| {
        json!({"name": format!("GRAPHQL_TX_{}", flag.replace('-', "_").to_uppercase()), "value": value})
    });
    [
        field("POD_NAME", "metadata.name"),
        field("POD_IP", "status.podIP"),
        json!({"name": "OTEL_RESOURCE_ATTRIBUTES", "value": attributes}),
    ]
    .into_iter()
    .chain(flags)
    .filter(|ours| !workload.env.iter().any(|theirs| ours["name"] == theirs.name))
    .chain(workload.env.iter().map(|variable| json!(variable)))
    .collect()
}

fn volume(child: &str, workload: &Workload) -> Value {
    let secret = |name: &str, key: &str, file: &str| json!({"secret": {"name": name, "items": [{"key": key, "path": file}]}});
    let mut sources = vec![json!({"configMap": {"name": child}})];
    sources.extend(workload.secret_keys().map(|(flag, key)| secret(&key.name, &key.key, flag)));
    if workload.mode == Mode::Deployment {
        sources.push(secret(child, PEER_SECRET_FILE, PEER_SECRET_FILE));
    }
    json!({"name": names::CONTAINER, "projected": {"sources": sources}})
}

/// Sets each field of `over` that is not null in `base`.
pub fn overlay(base: &mut Value, over: Value) {
    if let Value::Object(fields) = over {
        for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
            base[name] = value;
        }
    }
}
