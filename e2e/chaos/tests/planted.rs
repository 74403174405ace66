//! The whole harness, from clients to checker, must catch bugs that are planted around real sidecars.

use std::path::Path;
use std::process::Command;

/// What the harness prints for a short run with no fault but the bug.
fn verdict_on(bug: &str) -> String {
    let harness = Path::new(env!("CARGO_BIN_EXE_graphql-tx-chaos"));
    let sidecar = harness.with_file_name("graphql-tx");
    assert!(sidecar.exists(), "build the sidecar first, as `cargo test --workspace` does");
    let mut command = Command::new(harness);
    command.args(["--transactions=800", "--faults=0", "--plant", bug, "--sidecar"]).arg(sidecar);
    let output = command.output().expect("the harness starts");
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8_lossy(&output.stdout).into()
}

#[test]
fn a_relay_that_turns_commits_into_aborts_is_caught() {
    let verdict = verdict_on("lying-relay");
    assert!(verdict.contains("LostCommit"), "{verdict}");
}

#[test]
fn a_weaker_isolation_level_is_caught() {
    let verdict = verdict_on("weak-isolation");
    for violation in ["LostUpdate", "TornRead", "NotSerializable"] {
        assert!(verdict.contains(violation), "no {violation} in {verdict}");
    }
}
