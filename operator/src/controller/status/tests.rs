use serde_json::json;

use super::*;
use crate::fixtures::{DEPLOYMENT, endpoint, endpoint_with_status, valid, validate_with};

/// A ready pod that runs the newest files of `spec`, until `change` says otherwise.
fn pod(spec: &str, name: &str, change: impl FnOnce(&mut PodReport, &mut SidecarStatus)) -> PodReport {
    let mut answer = SidecarStatus {
        revision: Some(valid(&endpoint(spec)).revision),
        database_reachable: true,
        database_max_connections: Some(30),
        ..SidecarStatus::default()
    };
    let mut pod =
        PodReport { name: name.into(), injected: true, serves: true, ready: true, ..PodReport::default() };
    change(&mut pod, &mut answer);
    PodReport { answer: Some(answer), ..pod }
}

fn status_at(endpoint: &Endpoint, pods: &[PodReport], second: i64) -> EndpointStatus {
    let configured = validate_with(endpoint, |_| {});
    let findings = Findings { configured: &configured, rollout: &Ok(()), launch: None, pods };
    summarize(endpoint, &findings, Timestamp::from_second(second).expect("a time"))
}

fn says(spec: &str, pods: &[PodReport], kind: &str) -> String {
    let status = status_at(&endpoint(spec), pods, 0);
    let condition = status.condition(kind).expect("the condition");
    format!("{} {}: {}", condition.status, condition.reason, condition.message)
}

#[test]
fn pods_and_transactions_are_counted() {
    let pods = [
        pod("{}", "a", |_, answer| (answer.open_transactions, answer.in_doubt_transactions) = (2, 4)),
        pod("{}", "b", |pod, answer| {
            (pod.stale, answer.revision) = (true, Some("older".into()));
            (answer.open_transactions, answer.in_doubt_transactions) = (3, 4);
        }),
        PodReport { name: "missed".into(), stale: true, ..PodReport::default() },
    ];
    let status = status_at(&endpoint("{}"), &pods, 0);
    assert_eq!(status.pods, PodCounts { matched: 3, injected: 2, ready: 2, updated: 1, stale: 2 });
    assert_eq!(
        (status.open_transactions, status.in_doubt_transactions, status.observed_generation),
        (5, 4, 7)
    );
    assert!(says("{}", &pods, "PodsUpToDate").starts_with("False NotInjected: the pod missed "));
}

#[test]
fn without_pods_nothing_is_claimed_of_the_database() {
    assert!(says("{}", &[], "Ready").starts_with("True AwaitingPods"));
    assert!(says(DEPLOYMENT, &[], "Ready").starts_with("False PodsNotReady"));
    for kind in ["DatabaseReachable", "MetadataConsistent", "ConnectionsFit"] {
        assert!(says("{}", &[], kind).starts_with("Unknown"), "{kind}");
    }
}

#[test]
fn one_pod_without_the_database_shows_but_only_all_of_them_end_readiness() {
    let cut_off = pod("{}", "b", |_, answer| {
        (answer.database_reachable, answer.database_error) = (false, Some("connection refused".into()));
    });
    let pods = [pod("{}", "a", |_, _| {}), cut_off];
    let message = "the pod b cannot use the database: connection refused";
    assert_eq!(says("{}", &pods, "DatabaseReachable"), format!("False Unreachable: {message}"));
    assert!(says("{}", &pods, "Ready").starts_with("True"));
    assert_eq!(says("{}", &pods[1..], "Ready"), format!("False DatabaseUnreachable: {message}"));
}

#[test]
fn replicas_that_are_yet_to_start_count_towards_connections() {
    let pods = [pod(DEPLOYMENT, "a", |pod, _| pod.replica = true)];
    assert!(says(DEPLOYMENT, &pods, "ConnectionsFit").starts_with("True"));
    assert_eq!(
        says(&format!("{DEPLOYMENT}\nreplicas: 3"), &pods, "ConnectionsFit"),
        "False TooManyConnections: 3 pods may open 12 connections each, 36 of max_connections 30"
    );
}

#[test]
fn a_refused_reload_is_told_apart_from_a_slow_one() {
    let slow = pod("{}", "a", |_, answer| answer.revision = None);
    assert!(says("{}", &[slow], "PodsUpToDate").starts_with("False Reloading"));
    let refused = pod("{}", "a", |_, answer| answer.reload_error = Some("bad JWT secret".into()));
    assert_eq!(
        says("{}", &[refused], "PodsUpToDate"),
        "False ReloadFailed: the pod a keeps its old files: bad JWT secret"
    );
}

#[test]
fn a_background_task_that_panics_shows() {
    let failing = pod("{}", "a", |_, answer| answer.failing_tasks = vec!["reload".into()]);
    assert_eq!(
        says("{}", &[failing], "PodsUpToDate"),
        "False TaskFailing: in the pod a, these have panicked: reload"
    );
}

#[test]
fn a_long_message_is_cut_between_characters() {
    let pods = [pod("{}", "a", |_, answer| answer.problems = vec!["größe".repeat(50); 100])];
    let message = says("{}", &pods, "MetadataConsistent");
    assert!(
        message.starts_with("False Inconsistent: 100 not fitting the database: größe")
            && message.len() < 1024
    );
}

#[test]
fn the_same_findings_give_the_same_status_and_warn_once() {
    let broken = "pool: {acquireTimeout: 0s}";
    let first = status_at(&endpoint(broken), &[], 100);
    let nothing = EndpointStatus::default();
    let reasons: Vec<_> =
        new_warnings(&nothing, &first).iter().map(|warning| warning.reason.clone()).collect();
    assert_eq!(reasons, ["InvalidSpec"]);

    let second = status_at(&endpoint_with_status(broken, json!(first)), &[], 200);
    assert_eq!(second, first);
    assert!(new_warnings(&first, &second).is_empty());

    let mended = status_at(&endpoint_with_status("{}", json!(first)), &[], 300);
    assert_eq!(mended.condition(READY).unwrap().last_transition_time.0.as_second(), 300);
}
