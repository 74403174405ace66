//! TLS and URLs, against a real Postgres and beside libpq.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use graphql_tx_testkit::{Database, Launch, Server, eventually, free_port};
use openssl::asn1::Asn1Time;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::symm::Cipher;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};
use serde_json::json;

use crate::bank::launch;

const TLS_VIEW: &str = "create view tls as select ssl from pg_stat_ssl where pid = pg_backend_pid()";

struct Certificate {
    x509: X509,
    key: PKey<Private>,
}

#[derive(PartialEq)]
enum Kind {
    Authority,
    /// With no extensions, as Postgres's manual and a default Citus make them.
    Version1,
    /// With the name as a subject alternative name.
    Version3,
}

impl Certificate {
    fn new(kind: Kind, name: &str, issuer: Option<&Self>) -> Self {
        let make = || -> Result<Self, openssl::error::ErrorStack> {
            let (key, mut subject, mut x509) =
                (PKey::from_rsa(Rsa::generate(2048)?)?, X509Name::builder()?, X509::builder()?);
            subject.append_entry_by_text("CN", name)?;
            let subject = subject.build();
            x509.set_version(if kind == Kind::Version1 { 0 } else { 2 })?;
            x509.set_subject_name(&subject)?;
            x509.set_issuer_name(issuer.map_or(&subject, |issuer| issuer.x509.subject_name()))?;
            x509.set_not_before(&*Asn1Time::from_unix(0)?)?;
            x509.set_not_after(&*Asn1Time::days_from_now(2)?)?;
            x509.set_pubkey(&key)?;
            match kind {
                Kind::Authority => x509.append_extension(BasicConstraints::new().ca().build()?)?,
                Kind::Version1 => {}
                Kind::Version3 => {
                    let names =
                        SubjectAlternativeName::new().dns(name).build(&x509.x509v3_context(None, None))?;
                    x509.append_extension(names)?;
                }
            }
            x509.sign(issuer.map_or(&key, |issuer| &issuer.key), MessageDigest::sha256())?;
            Ok(Self { x509: x509.build(), key })
        };
        make().expect("OpenSSL makes a certificate")
    }

    fn pem(&self) -> String {
        String::from_utf8_lossy(&self.x509.to_pem().expect("it has a PEM form")).into()
    }

    fn key_pem(&self) -> String {
        String::from_utf8_lossy(&self.key.private_key_to_pem_pkcs8().expect("it has a PEM form")).into()
    }
}

struct Site(Database);

impl Site {
    async fn start() -> Self {
        Self(Server::start(&[]).database(TLS_VIEW).await)
    }

    /// Returns the path.
    fn write(&self, name: &str, content: &str) -> String {
        let folder = &self.0.server.folder;
        let (draft, path) = (folder.join("draft"), folder.join("data").join(name));
        let write = || {
            std::fs::write(&draft, content)?;
            std::fs::set_permissions(&draft, PermissionsExt::from_mode(0o600))?;
            std::os::unix::fs::chown(&draft, Some(folder.metadata()?.uid()), None)?;
            std::fs::rename(&draft, &path)
        };
        write().expect("the folder is writable");
        path.to_string_lossy().into()
    }

    /// Restarts Postgres with this certificate, and this one line of pg_hba.conf.
    fn serve(&self, certificate: &Certificate, rule: &str, settings: &[&str]) {
        self.write("server.crt", &certificate.pem());
        self.write("server.key", &certificate.key_pem());
        self.write("pg_hba.conf", rule);
        self.0.server.crash();
        self.0.server.configure(&[&["ssl = on"], settings].concat());
        self.0.server.resume();
    }

    fn url(&self, host: &str, parameters: &str) -> String {
        format!("{}?{parameters}", self.0.url().replace("127.0.0.1", host))
    }

    /// `Ok` holds whether TLS is in use. psql must come to the same result.
    async fn connect_like_psql(&self, host: &str, parameters: &str) -> Result<bool, String> {
        let url = self.url(host, parameters);
        let psql = Command::new(Server::program("psql"))
            .args(["-XwAtc", "table tls", &url])
            .output()
            .expect("psql runs");
        let ours = connect(launch(&url, json!({}))).await;
        let theirs = psql.status.success().then(|| psql.stdout == b"t\n");
        assert_eq!(ours.clone().ok(), theirs, "{parameters}: {ours:?}, but psql: {psql:?}");
        ours
    }
}

async fn connect(launch: Launch) -> Result<bool, String> {
    let response = launch.spawn().await.query("{ tls { ssl } }").await;
    response["data"]["tls"][0]["ssl"].as_bool().ok_or_else(|| response["errors"][0]["message"].to_string())
}

fn assert_refused(result: Result<bool, String>, cause: &str) {
    assert!(result.as_ref().is_err_and(|message| message.contains(cause)), "{result:?}");
}

#[tokio::test]
async fn each_mode_treats_each_kind_of_certificate_as_psql_does() {
    let (site, authority) = (Site::start().await, Certificate::new(Kind::Authority, "authority", None));
    let other = site.write("other.crt", &Certificate::new(Kind::Authority, "other", None).pem());
    for (kind, issuer) in
        [(Kind::Version1, Some(&authority)), (Kind::Version3, Some(&authority)), (Kind::Authority, None)]
    {
        let certificate = Certificate::new(kind, "localhost", issuer);
        site.serve(&certificate, "host all all all trust", &[]);
        let root = site.write("root.crt", &issuer.unwrap_or(&certificate).pem());
        for (host, parameters, expected) in [
            ("localhost", String::new(), Some(true)),
            ("localhost", "sslmode=allow".to_owned(), Some(false)),
            ("localhost", "sslmode=require&ssl_max_protocol_version=TLSv1.2".to_owned(), Some(true)),
            ("localhost", format!("sslmode=require&sslrootcert={other}"), None),
            ("127.0.0.1", format!("sslmode=verify-ca&sslrootcert={root}"), Some(true)),
            ("localhost", format!("sslmode=verify-full&sslrootcert={root}"), Some(true)),
            ("localhost", format!("sslmode=verify-full&sslrootcert={other}"), None),
            ("127.0.0.1", format!("sslmode=verify-full&sslrootcert={root}"), None),
            ("wrong.test", format!("sslmode=verify-full&sslrootcert={root}&hostaddr=127.0.0.1"), None),
        ] {
            match (site.connect_like_psql(host, &parameters).await, expected) {
                (result, None) => assert_refused(result, "certificate is refused"),
                (result, Some(has_tls)) => assert_eq!(result, Ok(has_tls), "{parameters}"),
            }
        }
    }
}

#[tokio::test]
async fn allow_and_prefer_try_the_other_way() {
    let (site, certificate) = (Site::start().await, Certificate::new(Kind::Version1, "localhost", None));
    assert_refused(site.connect_like_psql("localhost", "sslmode=require").await, "has no TLS");
    site.serve(&certificate, "hostssl all all all trust", &[]);
    assert_eq!(site.connect_like_psql("localhost", "sslmode=allow").await, Ok(true));
    assert_refused(site.connect_like_psql("localhost", "sslmode=disable").await, "pg_hba.conf");
    site.serve(&certificate, "hostnossl all all all trust", &[]);
    assert_eq!(site.connect_like_psql("localhost", "sslmode=prefer").await, Ok(false));
}

#[tokio::test]
async fn a_public_ca_counts_beside_a_private_one_only_with_the_name() {
    let (site, public) = (Site::start().await, Certificate::new(Kind::Authority, "public", None));
    site.serve(&Certificate::new(Kind::Version3, "localhost", Some(&public)), "host all all all trust", &[]);
    let system = site.write("system.crt", &public.pem());
    let private = site.write("private.crt", &Certificate::new(Kind::Authority, "private", None).pem());
    let with = async |parameters: &str| {
        connect(launch(&site.url("localhost", parameters), json!({})).variable("SSL_CERT_FILE", &system))
            .await
    };
    assert_refused(with(&format!("sslmode=verify-ca&sslrootcert={private}")).await, "certificate is refused");
    assert_eq!(with(&format!("sslmode=verify-full&sslrootcert={private}")).await, Ok(true));
    assert_eq!(with("sslrootcert=system").await, Ok(true));
}

#[tokio::test]
async fn a_ca_with_the_name_of_its_server_is_trusted_as_it_was_when_released() {
    let (site, authority) = (Site::start().await, Certificate::new(Kind::Authority, "localhost", None));
    site.serve(
        &Certificate::new(Kind::Version3, "localhost", Some(&authority)),
        "host all all all trust",
        &[],
    );
    let with = async |host, ca: &Certificate| {
        connect(launch(&site.url(host, "sslmode=verify-full"), json!({})).file("database-ca-file", ca.pem()))
            .await
    };
    assert_eq!(with("localhost", &authority).await, Ok(true));
    assert_refused(with("127.0.0.1", &authority).await, "certificate is refused");
    assert_refused(
        with("localhost", &Certificate::new(Kind::Authority, "localhost", None)).await,
        "certificate is refused",
    );
}

#[tokio::test]
async fn a_client_certificate_logs_in() {
    let (site, authority) = (Site::start().await, Certificate::new(Kind::Authority, "authority", None));
    site.write("clients.crt", &authority.pem());
    let server = Certificate::new(Kind::Version3, "localhost", Some(&authority));
    site.serve(&server, "hostssl all all all cert", &["ssl_ca_file = 'clients.crt'"]);
    let client = Certificate::new(Kind::Version1, "postgres", Some(&authority));
    let locked = client.key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_128_cbc(), b"sesame").unwrap();
    let files = format!(
        "sslcert={}&sslkey={}",
        site.write("me.crt", &client.pem()),
        site.write("me.key", &String::from_utf8_lossy(&locked))
    );
    assert_eq!(site.connect_like_psql("localhost", &format!("{files}&sslpassword=sesame")).await, Ok(true));
    assert_refused(
        site.connect_like_psql("localhost", &format!("{files}&sslpassword=wrong")).await,
        "sslpassword",
    );
    assert_refused(site.connect_like_psql("localhost", "").await, "client certificate");

    let as_windows_saves = |pem: String| format!("\u{FEFF}{}", pem.replace('\n', "\r\n"));
    let with_flags = |key: &Certificate| {
        (launch(&site.url("localhost", ""), json!({}))
            .file("database-cert-file", as_windows_saves(client.pem())))
        .file("database-key-file", as_windows_saves(key.key_pem()))
    };
    assert_eq!(connect(with_flags(&client)).await, Ok(true));
    assert_refused(connect(with_flags(&server)).await, "cannot be used together");
}

#[tokio::test]
async fn a_file_that_the_url_names_may_come_late_be_spoilt_and_be_rotated() {
    let site = Site::start().await;
    let root = site.0.server.folder.join("data/root.crt");
    let url = site.url("localhost", &format!("sslmode=verify-full&sslrootcert={}", root.display()));
    let sidecar = launch(&url, json!({})).spawn().await;
    assert!(sidecar.query("{ tls { ssl } }").await.to_string().contains("root.crt"));
    let is_served = async || sidecar.query("{ tls { ssl } }").await["data"]["tls"][0]["ssl"] == true;
    for name in ["first", "second"] {
        let authority = Certificate::new(Kind::Authority, name, None);
        site.serve(
            &Certificate::new(Kind::Version3, "localhost", Some(&authority)),
            "host all all all trust",
            &[],
        );
        site.write("root.crt", &authority.pem());
        eventually("the file is taken", async || {
            sidecar.status().await["reloadError"].is_null() && is_served().await
        })
        .await;
        site.write("root.crt", "not a certificate");
        eventually("the edit is refused", async || {
            sidecar.status().await["reloadError"].to_string().contains("no PEM certificate")
        })
        .await;
        assert!(is_served().await);
    }
}

#[tokio::test]
async fn hosts_passwords_and_server_kinds_are_read_as_psql_reads_them() {
    let site = Site::start().await;
    site.0.execute("set password_encryption = 'scram-sha-256'; alter role postgres password 'a+b c'").await;
    let sockets = format!("unix_socket_directories = '{}'", site.0.server.folder.display());
    let rules = "local all all trust\nhost all all all scram-sha-256";
    site.serve(&Certificate::new(Kind::Version1, "localhost", None), rules, &[&sockets]);
    let (closed, open) = (free_port(), site.0.server.port);
    for (parameters, expected) in [
        (format!("password=a+b%20c&host=127.0.0.1,localhost&port={closed},{open}"), Some(true)),
        (format!("host={}&sslmode=require", site.0.server.folder.display()), Some(false)),
        ("password=a+b%20c&sslmode=disable&keepalives_idle=30&connect_timeout=20".to_owned(), Some(false)),
        ("password=a+b%20c&target_session_attrs=prefer-standby".to_owned(), Some(true)),
        ("password=a+b%20c&target_session_attrs=standby".to_owned(), None),
        ("password=wrong".to_owned(), None),
    ] {
        assert_eq!(site.connect_like_psql("localhost", &parameters).await.ok(), expected, "{parameters}");
    }
    let passwords = site.write("pgpass", &format!("localhost:{open}:*:postgres:a+b c\n"));
    assert_eq!(
        connect(launch(&site.url("localhost", ""), json!({})).variable("PGPASSFILE", &passwords)).await,
        Ok(true)
    );
}
