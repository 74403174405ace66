use graphql_tx_config::files::to_yaml;

use super::*;
use crate::fixtures::{DEPLOYMENT, endpoint, valid, yaml};

const POD: &str = "
metadata: {name: app}
spec:
  fieldFromTheFuture: kept
  initContainers: [{name: istio-proxy}, {name: migrate}]
  containers: [{name: app, env: [{name: API, value: $(GRAPHQL_TX_URL)}], ports: [{containerPort: 8080}]}]";

fn patch(spec: &str, pod: &Value) -> Result<Vec<Value>, String> {
    let valid = valid(&endpoint(spec));
    for_pod(pod, &valid.workload, &valid.launch)
}

fn admitted(spec: &str, mut pod: Value) -> Value {
    let patch = patch(spec, &pod).expect("an admitted pod");
    for operation in &patch {
        let path = operation["path"].as_str().expect("a path");
        let into_list = path.ends_with(|last: char| last.is_ascii_digit());
        assert!(operation["op"] == "add" && (into_list || pod.pointer(path).is_none()), "overwrites {path}");
    }
    let patch: json_patch::Patch = serde_json::from_value(json!(patch)).expect("a JSON patch");
    json_patch::patch(&mut pod, &patch).expect("a patch that applies");
    pod
}

#[test]
fn the_sidecar_goes_after_the_mesh_and_before_the_applications_init_containers() {
    insta::assert_snapshot!(to_yaml(&admitted("{}", yaml(POD))).unwrap());
}

#[test]
fn a_second_pass_adds_only_to_containers_that_another_webhook_added() {
    let mut pod = admitted("{}", yaml(POD));
    assert_eq!(patch("{}", &pod), Ok(Vec::new()));
    pod["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "agent"}));
    let paths: Vec<_> =
        patch("{}", &pod).unwrap().iter().map(|operation| operation["path"].clone()).collect();
    assert_eq!(paths, ["/spec/containers/1/env"]);
}

#[test]
fn in_deployment_mode_a_pod_gets_only_the_url() {
    let pod =
        admitted(DEPLOYMENT, yaml("{metadata: {annotations: {a: b}}, spec: {containers: [{name: app}]}}"));
    let url = "http://shop-graphql-tx.store.svc:8080/v1/graphql";
    assert_eq!(
        pod["spec"],
        json!({"containers": [{"name": "app", "env": [{"name": URL_VARIABLE, "value": url}]}]})
    );
    assert_eq!(pod["metadata"]["annotations"]["a"], "b");
}

#[test]
fn the_sidecar_does_not_inherit_root() {
    let pod = yaml("{metadata: {}, spec: {securityContext: {runAsUser: 0}, containers: [{name: app}]}}");
    let user = |spec| {
        admitted(spec, pod.clone())["spec"]["initContainers"][0]["securityContext"]["runAsUser"].clone()
    };
    assert_eq!(user("{}"), 65532);
    assert_eq!(user("securityContext: {runAsUser: 1337}"), 1337);
}

#[test]
fn a_refusal_names_the_clash() {
    for (spec, cause) in [
        (
            "containers: [{name: app, ports: [{containerPort: 17480}]}]",
            "\"app\" uses the sidecar's port 17480",
        ),
        ("initContainers: [{name: a, ports: [{containerPort: 17481}]}]", "spec.ports.ops"),
        ("containers: [{name: app, env: [{name: GRAPHQL_TX_URL, value: x}]}]", "\"app\" sets GRAPHQL_TX_URL"),
        ("containers: [{name: graphql-tx}]", "the container name \"graphql-tx\""),
        ("volumes: [{name: graphql-tx}]", "the volume name \"graphql-tx\""),
        ("hostNetwork: true", "needs adminSecretRef or jwtSecretRef"),
    ] {
        let refusal = patch("{}", &json!({"metadata": {}, "spec": yaml(spec)})).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
