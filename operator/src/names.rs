//! The names that pods, the chart and the operator agree on.

use std::fmt::Write;

pub const OPERATOR: &str = "graphql-tx-operator";
/// The sidecar's container, and the volume that holds its files.
pub const CONTAINER: &str = "graphql-tx";
pub const OPS_PORT: &str = "graphql-tx-ops";
pub const URL_VARIABLE: &str = "GRAPHQL_TX_URL";
pub const SERVICE_PORT: u16 = 8080;

/// On an application's pod: the endpoint that it opts in to.
pub const ENDPOINT_LABEL: &str = "graphql-tx.dev/endpoint";
/// On what the operator creates, Deployment mode's pods included: the endpoint that it belongs to.
pub const OWNER_LABEL: &str = "graphql-tx.dev/owner";
/// On a pod: a hash of what it was given at its start and cannot change while it runs.
pub const LAUNCH_ANNOTATION: &str = "graphql-tx.dev/launch";
/// On a workload's pod template: the launch hash for which the operator last rolled it.
pub const RESTARTED_ANNOTATION: &str = "graphql-tx.dev/restarted-for";

/// The name of every object that an endpoint owns. The suffix keeps it from the application's own objects.
pub fn child(endpoint: &str) -> String {
    format!("{endpoint}-graphql-tx")
}

/// Stable across restarts and versions of the operator, unlike the standard library's hasher.
pub fn content_hash(content: &str) -> String {
    hex(&ring::digest::digest(&ring::digest::SHA256, content.as_bytes()).as_ref()[..8])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
