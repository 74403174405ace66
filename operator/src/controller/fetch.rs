//! Reads what an endpoint refers to.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client, ResourceExt};

use crate::crd::{Endpoint, Workload};
use crate::launch::METADATA_FILE;
use crate::names;
use crate::problem::Problem;

#[derive(Default)]
pub struct Fetched {
    /// For each Secret that exists, its keys that hold something. Values go to pods through the kubelet alone.
    pub secret_keys: BTreeMap<String, BTreeSet<String>>,
    pub metadata_config_map: Option<ConfigMap>,
    /// Metadata that the spec no longer has, but that stale pods would fail to restart without.
    pub retired_metadata: Option<String>,
}

pub async fn references(
    client: &Client,
    endpoint: &Endpoint,
    workload: &Workload,
    has_stale_pods: bool,
) -> Result<Fetched, Problem> {
    let namespace = endpoint.namespace_name();
    let mut fetched = Fetched::default();

    let secrets = Api::<Secret>::namespaced(client.clone(), &namespace);
    for name in workload.secret_keys().map(|(_, key)| &key.name).collect::<BTreeSet<_>>() {
        let secret = secrets.get_opt(name).await;
        if let Some(secret) =
            secret.map_err(|error| Problem::api(&format!("read the Secret {name}"), &error))?
        {
            let filled = secret.data.into_iter().flatten().filter(|(_, value)| !value.0.is_empty());
            fetched.secret_keys.insert(name.clone(), filled.map(|(key, _)| key).collect());
        }
    }

    let config_maps = Api::<ConfigMap>::namespaced(client.clone(), &namespace);
    match &workload.metadata {
        Some(source) => {
            if let Some(key) = &source.config_map_ref {
                fetched.metadata_config_map = config_map(&config_maps, &key.name).await?;
            }
        }
        None if has_stale_pods => {
            let current = config_map(&config_maps, &names::child(&endpoint.name_any())).await?;
            fetched.retired_metadata = current.and_then(|current| current.data?.remove(METADATA_FILE));
        }
        None => {}
    }
    Ok(fetched)
}

async fn config_map(api: &Api<ConfigMap>, name: &str) -> Result<Option<ConfigMap>, Problem> {
    api.get_opt(name).await.map_err(|error| Problem::api(&format!("read the ConfigMap {name}"), &error))
}
