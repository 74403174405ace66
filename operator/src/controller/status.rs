//! Sums up a reconcile's findings. The same findings give the same status, which is then not written.

use graphql_tx_config::SidecarStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::pods::PodReport;
use super::validate::Valid;
use crate::crd::{Endpoint, EndpointStatus, Mode, PodCounts, READY};
use crate::launch::Launch;
use crate::names::OWNER_LABEL;
use crate::problem::Problem;

/// An Event's note holds no more than 1,024 bytes.
const MAX_MESSAGE_BYTES: usize = 1000;
/// Reasons that pass by themselves, and so are worth no Event.
const PASSING: [&str; 2] = ["Reloading", "RollingOut"];

pub struct Findings<'a> {
    pub configured: &'a Result<Valid, Problem>,
    pub rollout: &'a Result<(), Problem>,
    pub launch: Option<&'a Launch>,
    pub pods: &'a [PodReport],
}

/// A condition's status, where None is Unknown, with its reason and message.
#[derive(Clone)]
struct Verdict(Option<bool>, &'static str, String);

fn yes(reason: &'static str, message: impl ToString) -> Verdict {
    Verdict(Some(true), reason, message.to_string())
}

fn no(reason: &'static str, message: impl ToString) -> Verdict {
    Verdict(Some(false), reason, message.to_string())
}

pub fn summarize(endpoint: &Endpoint, findings: &Findings, now: Timestamp) -> EndpointStatus {
    let before = endpoint.status();
    let generation = endpoint.metadata.generation;
    let verdicts = [
        (READY, findings.ready()),
        ("Configured", findings.configured()),
        ("DatabaseReachable", findings.database()),
        ("MetadataConsistent", findings.metadata()),
        ("PodsUpToDate", findings.up_to_date()),
        ("ConnectionsFit", findings.connections()),
    ];
    let conditions = verdicts.map(|(kind, Verdict(holds, reason, mut message))| {
        let status = holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let unchanged = before.condition(kind).filter(|before| before.status == status);
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: reason.into(),
            message,
            observed_generation: generation,
            last_transition_time: unchanged.map_or(Time(now), |before| before.last_transition_time.clone()),
        }
    });
    let answers = || findings.answers().map(|(_, answer)| answer);
    EndpointStatus {
        observed_generation: generation.unwrap_or_default(),
        conditions: conditions.into(),
        url: findings.launch.map(|launch| launch.url.clone()).unwrap_or_default(),
        pods: PodCounts {
            matched: findings.count(|pod| !pod.replica),
            injected: findings.count(|pod| !pod.replica && pod.injected),
            ready: findings.count(|pod| pod.ready),
            updated: findings.count(|pod| findings.is_updated(pod)),
            stale: findings.count(|pod| pod.stale),
        },
        open_transactions: answers().map(|answer| answer.open_transactions).fold(0, u32::saturating_add),
        in_doubt_transactions: answers().map(|answer| answer.in_doubt_transactions).max().unwrap_or(0),
        replicas: findings.count(|pod| pod.replica),
        selector: format!("{OWNER_LABEL}={}", endpoint.name_any()),
    }
}

/// The conditions that have turned false, or false for another cause. Ready only repeats the others.
pub fn new_warnings<'a>(before: &'a EndpointStatus, after: &'a EndpointStatus) -> Vec<&'a Condition> {
    let is_new = |now: &Condition| {
        // The other messages name pods, which come and go while the cause stays.
        let same_cause = |old: &Condition| now.type_ != "Configured" || old.message == now.message;
        !before.condition(&now.type_).is_some_and(|old| old.reason == now.reason && same_cause(old))
    };
    (after.conditions.iter())
        .filter(|now| now.status == "False" && now.type_ != READY && !PASSING.contains(&now.reason.as_str()))
        .filter(|now| is_new(now))
        .collect()
}

impl Findings<'_> {
    fn count(&self, wanted: impl Fn(&PodReport) -> bool) -> u32 {
        self.pods.iter().filter(|pod| wanted(pod)).count().try_into().unwrap_or(u32::MAX)
    }

    fn answers(&self) -> impl Iterator<Item = (&str, &SidecarStatus)> {
        self.pods.iter().filter_map(|pod| Some((pod.name.as_str(), pod.answer.as_ref()?)))
    }

    fn is_updated(&self, pod: &PodReport) -> bool {
        let revision = pod.answer.as_ref().and_then(|answer| answer.revision.as_deref());
        self.configured.as_ref().is_ok_and(|valid| revision.map(str::trim) == Some(&valid.revision))
    }

    /// Why nothing can be said of what only a sidecar knows.
    fn unknown(&self) -> Verdict {
        match self.pods.iter().find(|pod| pod.address.is_some()) {
            None => Verdict(None, "NoPods", "no graphql-tx container is running".into()),
            Some(pod) => Verdict(
                None,
                "NoAnswer",
                format!(
                    "the pod {} has not told its status: it is starting, or a NetworkPolicy keeps the operator out",
                    pod.name
                ),
            ),
        }
    }

    fn not_configured(&self) -> Verdict {
        Verdict(None, "NotConfigured", "pods keep the last configuration that was good".into())
    }

    fn ready(&self) -> Verdict {
        let Ok(valid) = self.configured else { return self.configured() };
        let deployed = valid.workload.mode == Mode::Deployment;
        let serving = |pod: &PodReport| pod.replica == deployed;
        let (all, ready) = (self.count(serving), self.count(|pod| serving(pod) && pod.ready));
        if let Verdict(Some(false), _, message) = self.database()
            && !self.answers().any(|(_, answer)| answer.database_reachable)
        {
            return no("DatabaseUnreachable", message);
        }
        match (ready, deployed) {
            (1.., _) => yes("Serving", format!("{ready} of {all} pods are ready")),
            (0, true) if valid.workload.replicas == 0 => no("ScaledToZero", "spec.replicas is 0"),
            (0, false) if all == 0 => yes("AwaitingPods", "labelled pods will get the sidecar"),
            (0, _) => no("PodsNotReady", format!("0 of {all} pods are ready; describe them to see why")),
        }
    }

    fn configured(&self) -> Verdict {
        match self.configured {
            Ok(_) => yes("Applied", "the spec is valid, and all that it refers to exists"),
            Err(problem) => no(problem.reason, problem),
        }
    }

    fn database(&self) -> Verdict {
        match self.answers().find(|(_, answer)| !answer.database_reachable) {
            Some((pod, answer)) => {
                let error = answer.database_error.as_deref().unwrap_or_default();
                no("Unreachable", format!("the pod {pod} cannot use the database: {error}"))
            }
            None if self.answers().next().is_none() => self.unknown(),
            None => yes("Reachable", "every pod that answered reaches the database"),
        }
    }

    fn metadata(&self) -> Verdict {
        match self.answers().find(|(_, answer)| !answer.problems.is_empty()) {
            Some((_, SidecarStatus { problems, .. })) => no(
                "Inconsistent",
                format!("{} not fitting the database: {}", problems.len(), problems.join("; ")),
            ),
            None if self.answers().next().is_none() => self.unknown(),
            None if !self.answers().any(|(_, answer)| answer.database_reachable) => Verdict(
                None,
                "DatabaseUnreachable",
                "there is no database to compare the metadata with".into(),
            ),
            None => yes("Consistent", "the metadata and the settings fit the database"),
        }
    }

    fn up_to_date(&self) -> Verdict {
        let pods = |wanted: &dyn Fn(&PodReport) -> bool| {
            let first = &self.pods.iter().find(|pod| wanted(pod))?.name;
            Some(match self.count(wanted) {
                1 => format!("the pod {first}"),
                count => format!("the pod {first} and {} more", count - 1),
            })
        };
        let hindrance =
            self.rollout.as_ref().err().map(|problem| format!(" ({problem})")).unwrap_or_default();
        let refused = self.answers().find_map(|(pod, answer)| Some((pod, answer.reload_error.as_ref()?)));

        if let Some(pods) = pods(&|pod| !pod.injected) {
            no(
                "NotInjected",
                format!("{pods} got the label without passing the webhook; restart to fix{hindrance}"),
            )
        } else if self.configured.is_err() {
            self.not_configured()
        } else if let Some((pod, error)) = refused {
            no("ReloadFailed", format!("the pod {pod} keeps its old files: {error}"))
        } else if let Some((pod, answer)) = self.answers().find(|(_, it)| !it.failing_tasks.is_empty()) {
            no(
                "TaskFailing",
                format!("in the pod {pod}, these have panicked: {}", answer.failing_tasks.join(", ")),
            )
        } else if let Some(pods) = pods(&|pod| pod.stale && !pod.replica) {
            no("RestartNeeded", format!("{pods} must be restarted to match the spec{hindrance}"))
        } else if let Some(pods) = pods(&|pod| pod.stale) {
            no("RollingOut", format!("{pods} will be replaced"))
        } else if let Some(pods) = pods(&|pod| pod.answer.is_some() && !self.is_updated(pod)) {
            no("Reloading", format!("the kubelet has yet to bring the newest files to {pods}"))
        } else if let Some(pods) = pods(&|pod| pod.serves && pod.answer.is_none()) {
            Verdict(None, "NoAnswer", format!("no status has come from {pods}"))
        } else {
            yes("UpToDate", "every pod matches the spec")
        }
    }

    fn connections(&self) -> Verdict {
        let Ok(valid) = self.configured else { return self.not_configured() };
        let Some(allowed) = self.answers().filter_map(|(_, answer)| answer.database_max_connections).min()
        else {
            return Verdict(
                None,
                "LimitUnknown",
                "no pod has reported the database's max_connections".into(),
            );
        };
        let replicas = if valid.workload.mode == Mode::Deployment { valid.workload.replicas } else { 0 };
        let pods = self.count(|pod| pod.serves).max(replicas.into());
        let each = valid.settings.pool.max_total();
        let total = u64::from(pods) * u64::from(each);
        let message =
            format!("{pods} pods may open {each} connections each, {total} of max_connections {allowed}");
        if total > allowed.into() { no("TooManyConnections", message) } else { yes("WithinLimit", message) }
    }
}

#[cfg(test)]
mod tests;
