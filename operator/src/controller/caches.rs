//! The watches. They hold only what a reconcile reads: a few fields of pods, and the metadata of children.
//! Secrets are neither listed nor cached.

use std::fmt::Debug;
use std::future::ready;
use std::hash::Hash;
use std::sync::Arc;

use futures_util::{Stream, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use kube::api::{DynamicObject, PartialObjectMeta};
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::{Controller, WatchStreamExt, predicates, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::build::Kind;
use super::pods::PodView;
use crate::crd::Endpoint;
use crate::names::{ENDPOINT_LABEL, LAUNCH_ANNOTATION, OWNER_LABEL};

/// Small pages keep the first list from setting the peak of memory.
const PAGE_SIZE: u32 = 50;

pub type Child = PartialObjectMeta<DynamicObject>;

pub struct Caches {
    /// By the label that selects them: applications' pods, and those of Deployment mode.
    pods: Vec<(&'static str, Store<PodView>)>,
    children: Vec<(Kind, Store<Child>)>,
}

impl Caches {
    pub async fn filled(&self) {
        // A writer is dropped only together with the controller that runs this.
        for (_, store) in &self.pods {
            let _ = store.wait_until_ready().await;
        }
        for (_, store) in &self.children {
            let _ = store.wait_until_ready().await;
        }
    }

    pub fn pods(&self, endpoint: &Endpoint, label: &str) -> Vec<Arc<PodView>> {
        let stores = self.pods.iter().filter(|(selector, _)| *selector == label);
        let belongs = |pod: &PodView| {
            pod.metadata.namespace == endpoint.metadata.namespace
                && pod.labels().get(label) == endpoint.metadata.name.as_ref()
        };
        stores.flat_map(|(_, store)| store.state_filter(belongs)).collect()
    }

    pub fn child(&self, kind: Kind, namespace: &str, name: &str) -> Option<Arc<Child>> {
        let (_, store) = self.children.iter().find(|(cached, _)| *cached == kind)?;
        store.get(&ObjectRef::new_with(name, kind.resource()).within(namespace))
    }
}

/// A controller that is woken by changes to specs, pods and children, but not by its own status writes.
pub fn watch(client: &Client, namespace: Option<&str>) -> (Controller<Endpoint>, Caches) {
    let (store, changes) = reflect(api::<Endpoint>(client, namespace), (), None);
    let specs = changes.applied_objects().predicate_filter(predicates::generation, Default::default());
    let mut controller = Controller::for_stream(specs, store);
    let mut caches = Caches { pods: Vec::new(), children: Vec::new() };

    for label in [ENDPOINT_LABEL, OWNER_LABEL] {
        let (store, changes) = reflect(api::<PodView>(client, namespace), (), Some(label));
        controller = controller.reconcile_on(endpoints_of(changes, label));
        caches.pods.push((label, store));
    }
    for kind in Kind::ALL {
        let api = match namespace {
            Some(namespace) => Api::<Child>::namespaced_with(client.clone(), namespace, &kind.resource()),
            None => Api::all_with(client.clone(), &kind.resource()),
        };
        let (store, changes) = reflect(api, kind.resource(), Some(OWNER_LABEL));
        controller = controller.reconcile_on(endpoints_of(changes, OWNER_LABEL));
        caches.children.push((kind, store));
    }
    (controller, caches)
}

fn api<K>(client: &Client, namespace: Option<&str>) -> Api<K>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
{
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

fn reflect<K>(
    api: Api<K>,
    kind: K::DynamicType,
    label: Option<&'static str>,
) -> (Store<K>, impl Stream<Item = watcher::Result<watcher::Event<K>>> + Send + use<K>)
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + Sync + 'static,
    K::DynamicType: Clone + Eq + Hash + Send + Sync,
{
    let mut config = watcher::Config::default().page_size(PAGE_SIZE);
    config.label_selector = label.map(str::to_owned);
    let plural = K::plural(&kind).into_owned();
    let writer = Writer::new(kind);
    let store = writer.as_reader();
    let changes = watcher(api, config)
        .default_backoff()
        .modify(|object| {
            object.meta_mut().managed_fields = None;
            object.annotations_mut().retain(|name, _| name == LAUNCH_ANNOTATION);
        })
        .reflect(writer)
        .filter(move |event| {
            ready(event.as_ref().inspect_err(|error| tracing::warn!(%error, "cannot watch {plural}")).is_ok())
        });
    (store, changes)
}

fn endpoints_of<K: Resource>(
    changes: impl Stream<Item = watcher::Result<watcher::Event<K>>>,
    label: &'static str,
) -> impl Stream<Item = ObjectRef<Endpoint>> {
    changes.touched_objects().filter_map(move |object| {
        let endpoint =
            |object: K| Some(ObjectRef::new(object.labels().get(label)?).within(&object.namespace()?));
        ready(object.ok().and_then(endpoint))
    })
}
