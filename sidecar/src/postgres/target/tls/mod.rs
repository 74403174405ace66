//! libpq's TLS parameters, and the handshake that they ask for. It uses OpenSSL, as libpq does.

mod verify;

use std::net::IpAddr;
use std::path::Path;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslContext, SslContextBuilder, SslMethod, SslVersion};
use openssl::x509::X509;
use openssl::x509::verify::X509CheckFlags;
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use super::conninfo::Conninfo;
use super::{ReadFile, TargetParts};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, PartialEq)]
pub struct Tls {
    pub mode: SslMode,
    pub ca_pem: Option<String>,
    certificate_pem: Option<String>,
    key_pem: Option<String>,
    key_password: Option<String>,
    /// The path of a list of revoked certificates. OpenSSL reads it at each handshake.
    revocations: Option<String>,
    sends_host_name: bool,
    versions: [Option<SslVersion>; 2],
    /// Why a file cannot be used. The sidecar still starts, because the file may yet appear.
    pub fault: Option<String>,
}

impl Tls {
    pub(super) fn new(
        conninfo: &mut Conninfo,
        parts: &TargetParts,
        read: ReadFile<'_>,
    ) -> Result<Self, String> {
        let mut root = conninfo.take("sslrootcert");
        let system_roots = root.take_if(|root| root == "system").is_some();
        let mode = match conninfo.take("sslmode").map(|mode| mode.to_ascii_lowercase()).as_deref() {
            Some("verify-full") => SslMode::VerifyFull,
            None if system_roots => SslMode::VerifyFull,
            Some(_) if system_roots => return Err("sslrootcert=system needs sslmode=verify-full".to_owned()),
            Some("verify-ca") => SslMode::VerifyCa,
            Some("require") => SslMode::Require,
            Some("prefer") | None => SslMode::Prefer,
            Some("allow") => SslMode::Allow,
            Some("disable") => SslMode::Disable,
            Some(_) => {
                return Err("the SSL mode must be disable, allow, prefer, require, verify-ca or verify-full"
                    .to_owned());
            }
        };
        let mut fault = None;
        let mut pem = |flag: &Option<String>, named: Option<String>, default_name: &str, least: SslMode| {
            if mode < least {
                return None;
            }
            let default = || {
                Some(std::env::home_dir()?.join(".postgresql").join(default_name)).filter(|it| it.is_file())
            };
            let text = match (flag, named) {
                (Some(text), _) => Ok(text.clone()),
                (None, Some(text)) if text.contains("-----BEGIN") => Ok(text),
                (None, Some(path)) => read(Path::new(&path)),
                (None, None) => read(&default()?),
            };
            text.map_err(|cause| fault = Some(cause)).ok()
        };
        let mut tls = Self {
            mode,
            ca_pem: pem(&parts.ca_pem, root, "root.crt", SslMode::Require),
            certificate_pem: pem(
                &parts.certificate_pem,
                conninfo.take("sslcert"),
                "postgresql.crt",
                SslMode::Allow,
            ),
            key_pem: pem(&parts.key_pem, conninfo.take("sslkey"), "postgresql.key", SslMode::Allow),
            key_password: conninfo.take("sslpassword"),
            revocations: conninfo.take("sslcrl"),
            sends_host_name: conninfo.take("sslsni").is_none_or(|sni| sni != "0"),
            versions: [
                version(conninfo, "ssl_min_protocol_version")?,
                version(conninfo, "ssl_max_protocol_version")?,
            ],
            fault,
        };
        // As in libpq, a CA of one's own makes `require` check the certificate.
        if tls.mode == SslMode::Require && tls.ca_pem.is_some() {
            tls.mode = SslMode::VerifyCa;
        }
        if tls.fault.is_none()
            && [&tls.ca_pem, &tls.certificate_pem, &tls.key_pem].iter().any(|pem| pem.is_some())
        {
            tls.fault = tls.context().err();
        }
        Ok(tls)
    }

    /// Whether sqlx's own TLS would check and offer exactly what these parameters ask for. It always trusts
    /// the system's roots, which is harmless only when the host's name is checked too.
    pub fn suits_sqlx(&self) -> bool {
        let is_plain =
            self.certificate_pem.is_none() && self.revocations.is_none() && self.versions == [None; 2];
        is_plain && self.sends_host_name && self.mode != SslMode::VerifyCa
    }

    pub async fn handshake(&self, host: &str, socket: TcpStream) -> Result<SslStream<TcpStream>, String> {
        let (context, address) = (self.context()?, host.parse::<IpAddr>().ok());
        let start = || {
            let mut ssl = Ssl::new(&context)?;
            if address.is_none() && self.sends_host_name {
                ssl.set_hostname(host)?;
            }
            if address.is_none() && self.mode == SslMode::VerifyFull {
                ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
                ssl.param_mut().set_host(host)?;
            }
            SslStream::new(ssl, socket)
        };
        let mut stream = start().map_err(blame("TLS cannot start"))?;
        Pin::new(&mut stream)
            .connect()
            .await
            .map_err(|error| format!("the TLS handshake failed: {error}"))?;
        self.verify(stream.ssl(), host)?;
        Ok(stream)
    }

    fn context(&self) -> Result<SslContext, String> {
        let start = || {
            let mut context = SslContext::builder(SslMethod::tls_client())?;
            context.set_min_proto_version(self.versions[0].or(Some(SslVersion::TLS1_2)))?;
            context.set_max_proto_version(self.versions[1])?;
            Ok(context)
        };
        let mut context = start().map_err(blame("TLS cannot start"))?;
        if self.mode >= SslMode::VerifyCa {
            context.set_cert_store(self.trust_store()?);
        }
        match (&self.certificate_pem, &self.key_pem) {
            (Some(certificate), Some(key)) => self.offer_certificate(&mut context, certificate, key)?,
            (None, None) => {}
            _ => return Err("a client certificate for the database needs both sslcert and sslkey".to_owned()),
        }
        Ok(context.build())
    }

    fn offer_certificate(
        &self,
        context: &mut SslContextBuilder,
        chain: &str,
        key: &str,
    ) -> Result<(), String> {
        let mut chain = certificates(chain, "client certificate")?;
        // With no password at all, OpenSSL would ask for one at the terminal.
        let password = self.key_password.as_deref().unwrap_or_default();
        let key = PKey::private_key_from_pem_passphrase(key.as_bytes(), password.as_bytes()).map_err(
            |_| "the database's client key is not a PEM private key, or needs another sslpassword",
        )?;
        let offer = || {
            context.set_certificate(&chain.remove(0))?;
            chain.into_iter().try_for_each(|issuer| context.add_extra_chain_cert(issuer))?;
            context.set_private_key(&key)?;
            context.check_private_key()
        };
        offer().map_err(blame("the database's client certificate and key cannot be used together"))
    }
}

/// At least one.
fn certificates(pem: &str, what: &str) -> Result<Vec<X509>, String> {
    let found = X509::stack_from_pem(pem.as_bytes()).ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("the database's {what} file holds no PEM certificate"))
}

fn version(conninfo: &mut Conninfo, keyword: &str) -> Result<Option<SslVersion>, String> {
    let named = |name: String| match name.to_ascii_lowercase().as_str() {
        "tlsv1" => Ok(SslVersion::TLS1),
        "tlsv1.1" => Ok(SslVersion::TLS1_1),
        "tlsv1.2" => Ok(SslVersion::TLS1_2),
        "tlsv1.3" => Ok(SslVersion::TLS1_3),
        _ => Err(format!("the database's {keyword} must be TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3")),
    };
    conninfo.take(keyword).map(named).transpose()
}

fn blame(what: &str) -> impl Fn(ErrorStack) -> String {
    move |error| {
        format!("{what}: {}", error.errors().first().and_then(|it| it.reason()).unwrap_or("no reason"))
    }
}
