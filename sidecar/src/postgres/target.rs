//! Where Postgres is and how to log in.

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

/// A URL, and single parts that override it.
#[derive(Clone, Default, PartialEq)]
pub struct TargetParts {
    pub url: Option<String>,
    pub host: Option<String>,
    pub port: Option<String>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub name: Option<String>,
    pub ssl_mode: Option<String>,
    pub ca_pem: Option<String>,
}

/// The servers to try, in order. It has no `Debug`, because it holds the password.
#[derive(Clone)]
pub struct Target {
    pub(super) servers: Vec<PgConnectOptions>,
    ca_pem: Option<String>,
}

impl Target {
    /// Errors never quote the URL, which may hold a password.
    pub fn new(parts: &TargetParts, application_name: &str) -> Result<Self, String> {
        if parts.url.is_none() && parts.host.is_none() {
            return Err("no database is given: set --database-url or GRAPHQL_TX_DATABASE_URL".to_owned());
        }
        let urls = one_url_per_host(parts.url.as_deref().unwrap_or("postgres://").trim())?;
        let servers =
            urls.iter().map(|url| server(url, parts, application_name)).collect::<Result<_, _>>()?;
        Ok(Self { servers, ca_pem: parts.ca_pem.clone() })
    }

    /// Whether open connections are still right. A new password matters only to new ones.
    pub(super) fn same_apart_from_password(&self, other: &Self) -> bool {
        let addresses = |target: &Self| -> Vec<_> {
            target.servers.iter().map(|server| server.clone().password("").to_url_lossy()).collect()
        };
        self.ca_pem == other.ca_pem && addresses(self) == addresses(other)
    }
}

fn server(url: &str, parts: &TargetParts, application_name: &str) -> Result<PgConnectOptions, String> {
    let mut options: PgConnectOptions = url.parse().map_err(|error| {
        format!("the database URL cannot be read ({error}); percent-encode any of @:/?# in its password")
    })?;
    if let Some(host) = &parts.host {
        options = if host.starts_with('/') { options.socket(host) } else { options.host(host) };
    }
    if let Some(port) = &parts.port {
        options = options.port(port.trim().parse().map_err(|_| "the database port is not a port number")?);
    }
    if let Some(user) = &parts.user {
        options = options.username(user);
    }
    if let Some(password) = &parts.password {
        options = options.password(password);
    }
    if let Some(name) = &parts.name {
        options = options.database(name);
    }
    if let Some(mode) = &parts.ssl_mode {
        let modes = "disable, allow, prefer, require, verify-ca or verify-full";
        options = options.ssl_mode(mode.parse().map_err(|_| format!("the SSL mode must be {modes}"))?);
    }
    if let Some(ca_pem) = &parts.ca_pem {
        options = options.ssl_root_cert_from_pem(ca_pem.clone().into_bytes());
    }
    // As in libpq, a CA of one's own makes `require` check the certificate.
    let has_ca = parts.ca_pem.is_some() || url.contains("sslrootcert=");
    if has_ca && matches!(options.get_ssl_mode(), PgSslMode::Require) {
        options = options.ssl_mode(PgSslMode::VerifyCa);
    }
    // PgBouncer refuses extra_float_digits, and Postgres prints floats exactly without it.
    Ok(options.extra_float_digits(None).application_name(application_name).disable_statement_logging())
}

/// libpq's URLs may list several hosts, `postgres://a:5432,b:5432/shop`. sqlx takes one at a time.
fn one_url_per_host(url: &str) -> Result<Vec<String>, String> {
    let (scheme, rest) = (url.split_once("://"))
        .filter(|(scheme, _)| ["postgres", "postgresql"].contains(&scheme.to_ascii_lowercase().as_str()))
        .ok_or("the database URL must start with postgres:// or postgresql://")?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    // A login without a host, as used with ?host=/run/postgresql, is not a URL to sqlx.
    let placeholder = if hosts.is_empty() && !login.is_empty() { "localhost" } else { "" };
    Ok(hosts.split(',').map(|host| format!("{scheme}://{login}{host}{placeholder}{tail}")).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(url: &str) -> Result<Target, String> {
        Target::new(&TargetParts { url: Some(url.to_owned()), ..TargetParts::default() }, "test")
    }

    #[test]
    fn a_url_may_list_several_hosts() {
        let servers =
            target("postgresql://app:p%40ss@one:5432,two:6432/shop?sslmode=require").unwrap().servers;
        let found: Vec<_> =
            servers.iter().map(|it| (it.get_host(), it.get_port(), it.get_database())).collect();
        assert_eq!(found, [("one", 5432, Some("shop")), ("two", 6432, Some("shop"))]);
    }

    #[test]
    fn only_a_new_password_keeps_connections() {
        let old = target("postgres://app:old@db/shop").unwrap();
        assert!(old.same_apart_from_password(&target("postgres://app:new@db/shop").unwrap()));
        assert!(!old.same_apart_from_password(&target("postgres://other:old@db/shop").unwrap()));
    }

    #[test]
    fn a_bad_url_is_not_quoted() {
        for url in ["mysql://app:hunter2@db", "postgres://app:hunter2/x@db/shop", "host=db password=hunter2"]
        {
            let message = target(url).err().unwrap();
            assert!(message.contains("database URL") && !message.contains("hunter2"), "{message}");
        }
    }
}
