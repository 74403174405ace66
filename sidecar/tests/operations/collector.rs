//! A real OTLP receiver, for HTTP and for gRPC.

use std::io::Read;
use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use axum::routing::post;
use flate2::read::GzDecoder;
use graphql_tx_testkit::{Launch, serve};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::ResourceSpans;
use parking_lot::Mutex;
use prost::Message;
use rcgen::CertifiedKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tonic::codec::CompressionEncoding;

#[derive(Clone, Default)]
pub struct Collector {
    spans: Arc<Mutex<Vec<ResourceSpans>>>,
    last_headers: Arc<Mutex<HeaderMap>>,
}

impl Collector {
    /// Over plain HTTP.
    pub async fn attach(&self, launch: Launch) -> Launch {
        exporting_to(launch, &format!("http://{}", serve(self.router()).await))
    }

    /// Returns the URL. With a certificate for `localhost`, it is an https one.
    pub async fn listen(&self, grpc: bool, certificate: Option<&CertifiedKey<rcgen::KeyPair>>) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let port = listener.local_addr().expect("it is bound").port();
        let (router, tls) = (self.router(), certificate.map(|certificate| acceptor(certificate, grpc)));
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                match &tls {
                    None => answer(stream, grpc, &router),
                    Some(tls) => answer(tls.accept(stream).await.expect("a handshake"), grpc, &router),
                }
            }
        });
        format!("{}:{port}", if certificate.is_some() { "https://localhost" } else { "http://127.0.0.1" })
    }

    pub fn received(&self) -> Vec<ResourceSpans> {
        self.spans.lock().clone()
    }

    pub fn last_headers(&self) -> HeaderMap {
        self.last_headers.lock().clone()
    }

    fn router(&self) -> Router {
        let grpc = TraceServiceServer::new(self.clone()).accept_compressed(CompressionEncoding::Gzip);
        Router::new().route("/v1/traces", post(receive)).fallback_service(grpc).with_state(self.clone())
    }

    fn keep(&self, headers: HeaderMap, request: ExportTraceServiceRequest) {
        *self.last_headers.lock() = headers;
        self.spans.lock().extend(request.resource_spans);
    }
}

pub fn exporting_to(launch: Launch, url: &str) -> Launch {
    launch.variable("OTEL_EXPORTER_OTLP_ENDPOINT", url).variable("OTEL_BSP_SCHEDULE_DELAY", "20")
}

async fn receive(State(collector): State<Collector>, headers: HeaderMap, mut body: Bytes) {
    if headers.contains_key(header::CONTENT_ENCODING) {
        let mut unpacked = Vec::new();
        GzDecoder::new(&*body).read_to_end(&mut unpacked).expect("the body is gzip");
        body = unpacked.into();
    }
    collector.keep(headers, ExportTraceServiceRequest::decode(body).expect("the body is OTLP"));
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> Result<tonic::Response<ExportTraceServiceResponse>, tonic::Status> {
        self.keep(request.metadata().clone().into_headers(), request.into_inner());
        Ok(ExportTraceServiceResponse::default().into())
    }
}

fn acceptor(certificate: &CertifiedKey<rcgen::KeyPair>, grpc: bool) -> TlsAcceptor {
    #[expect(deprecated, reason = "ring is the provider that sqlx links")]
    let provider = rustls::crypto::ring::default_provider();
    let key = certificate.signing_key.serialize_der().try_into().expect("a private key");
    let config = rustls::ServerConfig::builder_with_provider(provider.into());
    let config = config.with_safe_default_protocol_versions().expect("ring has them").with_no_client_auth();
    let mut config = config.with_single_cert(vec![certificate.cert.der().clone()], key).expect("they match");
    config.alpn_protocols.extend(grpc.then(|| b"h2".to_vec()));
    Arc::new(config).into()
}

fn answer(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, grpc: bool, router: &Router) {
    let (stream, service) = (TokioIo::new(stream), TowerToHyperService::new(router.clone()));
    if grpc {
        tokio::spawn(http2::Builder::new(TokioExecutor::new()).serve_connection(stream, service));
    } else {
        tokio::spawn(http1::Builder::new().serve_connection(stream, service));
    }
}
