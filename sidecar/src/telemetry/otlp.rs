//! The OTLP exporter, set up by the standard `OTEL_*` variables. It runs on a thread of its own behind
//! a bounded queue, so a dead collector costs spans and nothing else.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use graphql_tx_config::files;
use opentelemetry::KeyValue;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{Protocol, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::resource::{EnvResourceDetector, TelemetryResourceDetector};
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::{metrics, variable};
use crate::outbound;

const DEFAULT_TIMEOUT_MILLIS: u64 = 10_000;

/// `None` unless the variables ask for traces.
pub fn provider(endpoint: &str, instance: &str) -> Result<Option<SdkTracerProvider>, String> {
    // The SDK reads neither of these two.
    let disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let wanted = match variable("OTEL_TRACES_EXPORTER").map(|names| names.to_lowercase()) {
        _ if disabled => false,
        Some(names) if names == "none" => false,
        Some(names) if names.split(',').any(|name| name.trim() == "otlp") => true,
        Some(names) => return Err(format!("OTEL_TRACES_EXPORTER is {names}, but only otlp is supported")),
        None => exporter_variable("ENDPOINT").is_some(),
    };
    if !wanted {
        return Ok(None);
    }
    let exporter = Watched { inner: exporter()?, failing: AtomicBool::new(false) };
    let builder = SdkTracerProvider::builder().with_resource(resource(endpoint, instance));
    Ok(Some(builder.with_batch_exporter(exporter).build()))
}

fn exporter_variable(suffix: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{suffix}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{suffix}")))
}

/// The library reads the endpoint, the headers and the compression.
fn exporter() -> Result<opentelemetry_otlp::SpanExporter, String> {
    let (builder, roots) = (opentelemetry_otlp::SpanExporter::builder(), roots()?);
    // A collector takes JSON and protobuf on one port, so only gRPC makes a difference.
    let built = if exporter_variable("PROTOCOL").is_some_and(|name| name.eq_ignore_ascii_case("grpc")) {
        builder.with_tonic().with_tls_config(ClientTlsConfig::new().trust_anchors(roots.roots)).build()
    } else {
        // A blocking client cannot be built on one of Tokio's threads.
        let client = std::thread::spawn(|| http_client(roots)).join();
        let client = client.map_err(|_| "the exporter did not start")??;
        builder.with_http().with_protocol(Protocol::HttpBinary).with_http_client(client).build()
    };
    // The library's own message quotes the endpoint, which may hold credentials.
    built.map_err(|_| {
        "OTEL_EXPORTER_OTLP_ENDPOINT, or another OTEL_EXPORTER_OTLP_* variable, is invalid".to_owned()
    })
}

fn roots() -> Result<RootCertStore, String> {
    let Some(path) = exporter_variable("CERTIFICATE") else { return Ok(outbound::roots()) };
    let pem = files::read_text(Path::new(&path)).map_err(|error| error.to_string())?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
    if roots.is_empty() {
        return Err(format!("{path}: the file holds no PEM certificate"));
    }
    Ok(roots)
}

fn http_client(roots: RootCertStore) -> Result<reqwest::blocking::Client, String> {
    let timeout = exporter_variable("TIMEOUT").and_then(|millis| millis.parse().ok());
    let client = reqwest::blocking::Client::builder()
        .tls_backend_preconfigured(outbound::tls(roots)?)
        .timeout(Duration::from_millis(timeout.unwrap_or(DEFAULT_TIMEOUT_MILLIS)))
        .no_proxy();
    let client = outbound::proxies()?.into_iter().fold(client, reqwest::blocking::ClientBuilder::proxy);
    client.build().map_err(outbound::describe)
}

/// The attributes that describe this process. Those from the `OTEL_*` variables override ours.
fn resource(endpoint: &str, instance: &str) -> Resource {
    Resource::builder_empty()
        .with_service_name("graphql-tx")
        .with_attributes([
            KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
            KeyValue::new("service.instance.id", instance.to_owned()),
            KeyValue::new("graphql_tx.endpoint", endpoint.to_owned()),
        ])
        .with_detector(Box::new(TelemetryResourceDetector))
        .with_detector(Box::new(EnvResourceDetector::new()))
        .with_attributes(variable("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name)))
        .build()
}

/// Counts the spans that the collector did not take, and says so once per outage.
#[derive(Debug)]
struct Watched {
    inner: opentelemetry_otlp::SpanExporter,
    failing: AtomicBool,
}

impl SpanExporter for Watched {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let spans = batch.len();
        let failed = self.inner.export(batch).await.is_err();
        if failed {
            metrics::count_unexported_spans(spans);
        }
        match (self.failing.swap(failed, Ordering::Relaxed), failed) {
            (false, true) => tracing::warn!("the OTLP collector does not take spans; they are dropped"),
            (true, false) => tracing::info!("the OTLP collector takes spans again"),
            _ => {}
        }
        Ok(())
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.inner.shutdown_with_timeout(timeout)
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.inner.set_resource(resource);
    }
}
