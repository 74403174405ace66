//! The JSON patch for one pod. It only adds, and a second pass adds nothing.

use serde_json::{Value, json};

use crate::crd::{Mode, Workload};
use crate::launch::Launch;
use crate::names::{CONTAINER, LAUNCH_ANNOTATION, URL_VARIABLE};

/// Init containers that the way to Postgres may depend on, so the sidecar starts after them.
const NETWORK_CONTAINERS: [&str; 6] = ["istio-", "linkerd-", "kuma-", "consul-", "cloud-sql-proxy", "csql-"];
const IMAGE_USER: u32 = 65532;

pub fn for_pod(pod: &Value, workload: &Workload, launch: &Launch) -> Result<Vec<Value>, String> {
    // A pod comes a second time when another webhook changed it, or when it is a copy of a running one.
    let seen_before = pod["metadata"]["annotations"][LAUNCH_ANNOTATION].is_string();
    let has_sidecar = seen_before && containers(pod).any(|(_, container)| container["name"] == CONTAINER);

    // These paths hold indexes of init containers, so they come before the sidecar shifts them.
    let mut patch = Vec::new();
    for (path, container) in containers(pod).filter(|(_, container)| container["name"] != CONTAINER) {
        match items(&container["env"]).find(|variable| variable["name"] == URL_VARIABLE) {
            // First, so that the container's own variables can refer to it.
            None => patch.push(insert(
                &container["env"],
                &format!("{path}/env"),
                0,
                json!({"name": URL_VARIABLE, "value": launch.url}),
            )),
            Some(variable) if seen_before || variable["value"] == launch.url => {}
            Some(_) => {
                return Err(format!(
                    "the container {} sets {URL_VARIABLE} itself; remove it, and it will be {}",
                    container["name"], launch.url
                ));
            }
        }
    }

    if workload.mode == Mode::Sidecar && !has_sidecar {
        refuse_clashes(pod, workload)?;
        patch.extend(add_sidecar(&pod["spec"], launch));
    }
    if !seen_before {
        patch.push(if pod["metadata"]["annotations"].is_object() {
            let path = format!("/metadata/annotations/{}", LAUNCH_ANNOTATION.replace('/', "~1"));
            add(&path, json!(launch.application_hash))
        } else {
            add("/metadata/annotations", json!({LAUNCH_ANNOTATION: launch.application_hash}))
        });
    }
    Ok(patch)
}

fn add_sidecar(spec: &Value, launch: &Launch) -> [Value; 2] {
    let mut container = launch.container.clone();
    // The sidecar would inherit root from the pod, and then be refused for it.
    if spec["securityContext"]["runAsUser"] == 0 && container["securityContext"]["runAsUser"].is_null() {
        container["securityContext"]["runAsUser"] = IMAGE_USER.into();
    }
    let serves_network = |container: &&Value| {
        let name = container["name"].as_str().unwrap_or_default();
        NETWORK_CONTAINERS.iter().any(|prefix| name.starts_with(prefix))
    };
    let position = items(&spec["initContainers"]).take_while(serves_network).count();
    [
        insert(&spec["initContainers"], "/spec/initContainers", position, container),
        insert(&spec["volumes"], "/spec/volumes", items(&spec["volumes"]).count(), launch.volume.clone()),
    ]
}

fn refuse_clashes(pod: &Value, workload: &Workload) -> Result<(), String> {
    if pod["spec"]["hostNetwork"] == true && !workload.authenticates() {
        return Err("with hostNetwork the whole node shares the pod's localhost, \
                    so the endpoint needs adminSecretRef or jwtSecretRef"
            .into());
    }
    if items(&pod["spec"]["volumes"]).any(|volume| volume["name"] == CONTAINER) {
        return Err(format!("the volume name {CONTAINER:?} is needed for the sidecar; rename the pod's own"));
    }
    for (_, container) in containers(pod) {
        if container["name"] == CONTAINER {
            return Err(format!(
                "the container name {CONTAINER:?} is needed for the sidecar; rename the pod's own"
            ));
        }
        for (field, port) in [("graphql", workload.ports.graphql), ("ops", workload.ports.ops)] {
            if items(&container["ports"])
                .any(|used| used["containerPort"] == port && used["protocol"] != "UDP")
            {
                return Err(format!(
                    "the container {} uses the sidecar's port {port}; set another in the endpoint's spec.ports.{field}",
                    container["name"]
                ));
            }
        }
    }
    Ok(())
}

fn containers(pod: &Value) -> impl Iterator<Item = (String, &Value)> {
    ["initContainers", "containers"].into_iter().flat_map(move |list| {
        items(&pod["spec"][list])
            .enumerate()
            .map(move |(at, container)| (format!("/spec/{list}/{at}"), container))
    })
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn insert(list: &Value, path: &str, position: usize, item: Value) -> Value {
    if list.is_array() { add(&format!("{path}/{position}"), item) } else { add(path, json!([item])) }
}

fn add(path: &str, value: Value) -> Value {
    json!({"op": "add", "path": path, "value": value})
}

#[cfg(test)]
mod tests;
