//! Logs in to one server.
//!
//! sqlx replaces the database's time zone and date style with its own, and hides the server's process id. So a
//! short probe session comes first, through the `tunnel`, and sees what psql would see. The sessions that do the
//! work then go straight from sqlx to the server, unless their TLS or TCP parameters need the tunnel too.

mod socket;
mod tunnel;

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use reqwest::Url;
use serde::Deserialize;
use socket::Socket;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, Connection, PgConnection};
use tokio::time::Instant;
use tunnel::Tunnelled;

use super::errors::may_depend_on_how_we_asked;
use super::target::{Address, Keepalive, SslMode};
use super::{Isolation, Target, query_json};

/// Sessions that open within this time share one probe.
const PROBE_LIFETIME: Duration = Duration::from_secs(2);

const PROBE: &str = "select json_build_object(
    'pid', pg_backend_pid(),
    'time_zone', current_setting('TimeZone'),
    'is_utc', (select bool_and(extract(timezone from now() + months * interval '1 month') = 0) from unnest('{0,6}'::int[]) months),
    'date_order', split_part(current_setting('DateStyle'), ', ', 2),
    'rounds_floats', current_setting('extra_float_digits')::int <= 0,
    'encoding', current_setting('server_encoding'),
    'isolation', current_setting('default_transaction_isolation'),
    'notices_lost_client', current_setting('server_version_num')::int >= 140000 and version() !~* 'visual c|mingw|msvc'
)::text";

/// What a session with no settings of ours finds on a server.
#[derive(Deserialize)]
pub(super) struct ServerDefaults {
    pub time_zone: String,
    /// Whether that zone is UTC in summer and in winter, under whatever name.
    pub is_utc: bool,
    pub date_order: String,
    pub rounds_floats: bool,
    pub isolation: Isolation,
    pub encoding: String,
    /// Whether it has the setting `client_connection_check_interval`.
    pub notices_lost_client: bool,
    pid: i32,
}

#[derive(Clone)]
pub(super) struct Probe {
    pub defaults: Arc<ServerDefaults>,
    /// A pooler must announce a process id of its own, since it cannot know which server session a later
    /// cancel request should reach.
    pub announced_true_pid: bool,
    has_tls: bool,
    /// sqlx refused the server's certificate, and OpenSSL took it.
    needs_tunnel: bool,
    taken: Instant,
}

/// Opens sessions with the servers of one target, and remembers what their probes found.
pub(super) struct Login {
    pub target: Target,
    probes: HashMap<Address, tokio::sync::Mutex<Option<Probe>>>,
    /// The defaults of the server that the newest session went to.
    pub defaults: ArcSwapOption<ServerDefaults>,
}

impl Login {
    pub fn new(target: Target) -> Arc<Self> {
        let probes = target.addresses.iter().map(|address| (address.clone(), Default::default())).collect();
        Arc::new(Self { target, probes, defaults: ArcSwapOption::empty() })
    }

    pub async fn probe(&self, address: &Address) -> Result<Probe, sqlx::Error> {
        let mut known = self.probes[address].lock().await;
        if let Some(probe) = known.as_ref().filter(|probe| probe.taken.elapsed() < PROBE_LIFETIME) {
            return Ok(probe.clone());
        }
        let (mut session, has_tls) = self.negotiate(address).await?;
        let defaults: Arc<ServerDefaults> = query_json(&mut session.wire, PROBE).await?;
        // The probe is gone before the next session starts, so that a connection limit counts only one.
        session.wire.close().await?;
        _ = session.copying.await;
        let probe = Probe {
            announced_true_pid: session.announced_pid == Some(defaults.pid),
            needs_tunnel: known.as_ref().is_some_and(|earlier| earlier.needs_tunnel),
            taken: Instant::now(),
            defaults,
            has_tls,
        };
        Ok(known.insert(probe).clone())
    }

    /// `settings` are sent as start-up options.
    pub async fn open(
        &self,
        address: &Address,
        probe: &Probe,
        settings: &[(&str, String)],
    ) -> Result<PgConnection, sqlx::Error> {
        let mut options = self.options(address)?;
        if !settings.is_empty() {
            options = options.options(settings.iter().cloned());
        }
        let Target { tls, keepalive, .. } = &self.target;
        let tls_suits_sqlx = !probe.has_tls || (tls.suits_sqlx() && !probe.needs_tunnel);
        if tls_suits_sqlx && (keepalive.is_off || *keepalive == Keepalive::default()) {
            match self.open_without_tunnel(address, probe, options.clone()).await {
                Err(sqlx::Error::Tls(_)) => {}
                Err(sqlx::Error::Io(error)) if probe.has_tls && error.kind() == ErrorKind::InvalidData => {}
                wire => return wire,
            }
            self.probes[address].lock().await.iter_mut().for_each(|probe| probe.needs_tunnel = true);
        }
        let socket = Socket::open(&self.target, address, probe.has_tls).await?;
        Ok(tunnel::log_in(&self.target, options, socket.stream).await?.wire)
    }

    async fn open_without_tunnel(
        &self,
        address: &Address,
        probe: &Probe,
        mut options: PgConnectOptions,
    ) -> Result<PgConnection, sqlx::Error> {
        if address.is_unix_socket() {
            options = options.socket(&address.host);
        }
        if let Some(ip) = address.ip {
            options = options.hostaddr(ip);
        }
        let mode = match self.target.tls.mode {
            _ if !probe.has_tls => PgSslMode::Disable,
            SslMode::VerifyFull => PgSslMode::VerifyFull,
            _ => PgSslMode::Require,
        };
        let ca_pem = self.target.tls.ca_pem.clone().unwrap_or_default();
        options.ssl_mode(mode).ssl_root_cert_from_pem(ca_pem.into_bytes()).connect().await
    }

    /// As in libpq, `allow` and `prefer` try the other way after a refusal. Also returns whether TLS is in use.
    async fn negotiate(&self, address: &Address) -> Result<(Tunnelled, bool), sqlx::Error> {
        let mode = self.target.tls.mode;
        let attempt = async |asks_for_tls| {
            let socket = Socket::open(&self.target, address, asks_for_tls).await?;
            Ok((tunnel::log_in(&self.target, self.options(address)?, socket.stream).await?, socket.has_tls))
        };
        let tls_first = mode >= SslMode::Prefer;
        match attempt(tls_first).await {
            Err(first)
                if matches!(mode, SslMode::Allow | SslMode::Prefer) && may_depend_on_how_we_asked(&first) =>
            {
                attempt(!tls_first)
                    .await
                    .map_err(|second| if may_depend_on_how_we_asked(&second) { first } else { second })
            }
            session => session,
        }
    }

    /// A URL is the only way to give sqlx the `options` as they are, and to have it look in the password file.
    fn options(&self, address: &Address) -> Result<PgConnectOptions, sqlx::Error> {
        let mut url = Url::parse("postgres://").map_err(|error| sqlx::Error::Configuration(error.into()))?;
        let host = if address.is_unix_socket() { "localhost" } else { &address.host };
        (url.query_pairs_mut().extend_pairs(&self.target.login))
            .extend_pairs([("host", host), ("port", &address.port.to_string())])
            .extend_pairs(self.target.password.iter().map(|password| ("password", password)));
        let options = PgConnectOptions::from_url(&url)?.application_name(&self.target.application_name);
        // PgBouncer refuses extra_float_digits at start-up.
        Ok(options.extra_float_digits(None).disable_statement_logging())
    }
}
