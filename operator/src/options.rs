use std::net::SocketAddr;

use graphql_tx_config::Duration;

/// Runs graphql-tx for the GraphQLTxEndpoints of a cluster. The Helm chart sets these flags.
#[derive(Debug, clap::Parser)]
#[command(name = "graphql-tx-operator", version)]
pub struct Options {
    /// The name of the operator's Deployment, Service and Lease. Its certificate is in the Secret NAME-tls.
    #[arg(long, default_value = crate::names::OPERATOR)]
    pub name: String,
    /// The namespace that holds those.
    #[arg(long, env = "POD_NAMESPACE", default_value = "default")]
    pub namespace: String,
    /// This replica's name in the Lease and in Events.
    #[arg(long, env = "POD_NAME")]
    pub instance: String,
    /// The image for endpoints that name none.
    #[arg(long)]
    pub sidecar_image: String,
    /// Serve only these namespaces, separated by commas. Unset, serve all.
    #[arg(long, value_delimiter = ',')]
    pub watch_namespaces: Vec<String>,
    /// The MutatingWebhookConfiguration whose caBundle the operator keeps.
    #[arg(long, default_value = crate::names::OPERATOR)]
    pub webhook_configuration: String,
    /// Leave the certificate and the caBundle to another program, such as cert-manager.
    #[arg(long)]
    pub external_certificate: bool,
    /// How long a certificate lasts. It is renewed after two thirds of that.
    #[arg(long, default_value = "90d")]
    pub certificate_lifetime: Duration,
    /// Apply this version's CRD at start.
    #[arg(long)]
    pub upgrade_crd: bool,
    /// Honour restartStalePods.
    #[arg(long)]
    pub rollouts: bool,
    /// How often each endpoint's Secrets, ConfigMap and pods are looked at.
    #[arg(long, default_value = "15s")]
    pub resync_interval: Duration,
    /// Where the webhook listens.
    #[arg(long, default_value = "0.0.0.0:9443")]
    pub webhook_listen: SocketAddr,
    /// Where /healthz, /readyz and /metrics listen.
    #[arg(long, default_value = "0.0.0.0:8081")]
    pub ops_listen: SocketAddr,
}
