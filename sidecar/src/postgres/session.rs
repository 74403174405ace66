//! A session with Postgres: whether it is ours alone, which settings it needs, and how it is cleaned.

use std::sync::Arc;
use std::time::Duration;

use graphql_tx_config::{DateOrder, Settings, Transactions};
use graphql_tx_engine::quote_literal;
use serde::Deserialize;
use sqlx::{AssertSqlSafe, Executor, PgConnection};
use tokio::time::Instant;
use uuid::Uuid;

use super::errors::may_depend_on_how_we_asked;
use super::login::{Login, ServerDefaults};
use super::query_json;
use super::target::Address;

/// How much later than our own deadlines Postgres's backstops fire.
pub(super) const BACKSTOP_MARGIN: Duration = Duration::from_secs(1);
/// The sidecar's own statements must not hold a reserved connection behind someone's lock.
const CONTROL_LOCK_TIMEOUT: Duration = Duration::from_millis(200);
const TOKEN_SETTING: &str = "graphql_tx.session";

/// DISCARD ALL, but for its DEALLOCATE ALL, which would drop the driver's statements too.
const RESET: &str = "CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; UNLISTEN *; \
                     DISCARD TEMP; DISCARD SEQUENCES;";

/// A pooler can only SET a value on a session that it shares, and RESET takes that away again.
const INSPECT: &str = "RESET graphql_tx.session; SET LOCAL role = none; select json_build_object(
    'pid', pg_backend_pid(),
    'started', (select extract(epoch from backend_start)::text from pg_stat_get_activity(pg_backend_pid())),
    'token', current_setting('graphql_tx.session', true),
    'read_only', current_setting('transaction_read_only')::bool,
    'time_zone', current_setting('TimeZone'),
    'date_style', current_setting('DateStyle'),
    'set_by_pooler', array(
        select array[name, setting] from pg_settings where source = 'session' and name !~ 'transaction_(read_only|isolation|deferrable)')
)::text";

#[derive(Deserialize)]
struct Inspection {
    pid: i32,
    started: Option<String>,
    token: Option<String>,
    read_only: bool,
    time_zone: String,
    date_style: String,
    set_by_pooler: Vec<(String, String)>,
}

/// What the endpoint's settings ask of each session of a pool.
#[derive(Clone, PartialEq)]
pub(super) struct SessionSettings {
    pub deadlines: Transactions,
    pub time_zone: Option<String>,
    date_order: Option<DateOrder>,
    /// The session runs only the sidecar's own statements.
    is_control: bool,
}

/// A process of the Postgres server.
#[derive(Clone)]
pub(super) struct Backend {
    pub pid: i32,
    /// Tells this process from a later one with the same pid.
    pub started: Option<String>,
}

pub(super) struct Session {
    pub wire: PgConnection,
    /// Unique to this session.
    pub token: Uuid,
    /// `None` unless the process is proven to be ours alone. Only a transaction then keeps us on one process,
    /// and nothing may outlive it.
    pub backend: Option<Backend>,
    pub defaults: Arc<ServerDefaults>,
    pub read_only: bool,
    /// Goes after BEGIN: the settings that the session itself cannot carry.
    pub after_begin: String,
    /// Goes after the end of a transaction, and undoes whatever a trigger or a function left in the session.
    /// If its last row starts with `t`, something is left that only closing the session removes.
    pub after_end: String,
    pub idle_since: Instant,
}

impl Session {
    pub async fn open(
        login: &Login,
        address: &Address,
        settings: &SessionSettings,
    ) -> Result<Self, sqlx::Error> {
        let (probe, token) = (login.probe(address).await?, Uuid::new_v4());
        let standing = settings.standing(&probe.defaults);
        // Start-up options are what RESET ALL goes back to, so they need not be set again after a transaction.
        let startup = [&standing[..], &[(TOKEN_SETTING, token.to_string())]].concat();
        let mut wire =
            match login.open(address, &probe, if probe.announced_true_pid { &startup } else { &[] }).await {
                Err(error) if may_depend_on_how_we_asked(&error) => login.open(address, &probe, &[]).await?,
                wire => wire?,
            };
        let found: Inspection = query_json(&mut wire, INSPECT).await?;
        let is_ours_alone = found.token == Some(token.to_string());

        // sqlx's start-up message outranks any option for these two.
        let mut temporal = settings.temporal(&probe.defaults).to_vec();
        let (after_begin, after_end) = if is_ours_alone {
            temporal.retain(|(_, value)| ![&found.time_zone, &found.date_style].contains(&value));
            let restore = set_all("SET", &temporal);
            if !restore.is_empty() {
                wire.execute(AssertSqlSafe(restore.clone())).await?;
            }
            let has_prepared = "EXISTS (SELECT FROM pg_prepared_statement() WHERE from_sql)";
            (String::new(), format!("{RESET} {restore} SELECT {has_prepared}, pg_advisory_unlock_all()"))
        } else {
            let local = [standing, temporal, vec![("client_encoding", "UTF8".to_owned())]].concat();
            // Other clients of the pooler may rely on what it has set, with its connect query for one.
            let restore = |(name, value): &(String, String)| {
                format!(", set_config({}, {}, false)", quote_literal(name), quote_literal(value))
            };
            let restore: String = found.set_by_pooler.iter().map(restore).collect();
            (set_all("SET LOCAL", &local), format!("{RESET} SELECT false, pg_advisory_unlock_all(){restore}"))
        };
        Ok(Self {
            wire,
            token,
            backend: is_ours_alone.then_some(Backend { pid: found.pid, started: found.started }),
            defaults: probe.defaults,
            read_only: found.read_only,
            after_begin,
            after_end,
            idle_since: Instant::now(),
        })
    }
}

impl SessionSettings {
    pub fn new(settings: &Settings, is_control: bool) -> Self {
        let Settings { transactions, time_zone, date_order, .. } = settings;
        Self {
            deadlines: transactions.clone(),
            time_zone: time_zone.clone(),
            date_order: *date_order,
            is_control,
        }
    }

    /// Mostly backstops, by which Postgres frees our locks even if this process freezes or vanishes.
    fn standing(&self, server: &ServerDefaults) -> Vec<(&'static str, String)> {
        let deadlines = &self.deadlines;
        let silence = deadlines.idle_timeout.get().min(deadlines.max_duration.get()) + BACKSTOP_MARGIN;
        let mut durations = vec![
            ("statement_timeout", deadlines.statement_timeout.get()),
            (
                "lock_timeout",
                if self.is_control { CONTROL_LOCK_TIMEOUT } else { deadlines.lock_timeout.get() },
            ),
            ("idle_in_transaction_session_timeout", silence),
            // No timeout above ends a backend that is stuck sending to us.
            ("tcp_user_timeout", silence + deadlines.statement_timeout.get()),
        ];
        if server.notices_lost_client {
            durations.push(("client_connection_check_interval", Duration::from_millis(250)));
        }
        let mut settings: Vec<_> =
            durations.into_iter().map(|(name, it)| (name, milliseconds(it).to_string())).collect();
        // Statements that build JSON look costly to the planner, and compiling takes longer than running them.
        settings.push(("jit", "off".to_owned()));
        // Floats pass through text in keys, cursors and responses, and must come back the same.
        settings.push(("extra_float_digits", "1".to_owned()));
        if self.is_control {
            settings.push(("default_transaction_isolation", "read committed".to_owned()));
        }
        settings
    }

    /// Output stays ISO, which is what JSON has and the only style that always reads back the same.
    fn temporal(&self, server: &ServerDefaults) -> [(&'static str, String); 2] {
        let (time_zone, date_order) = self.time_zone_and_date_order(server);
        [("TimeZone", time_zone), ("DateStyle", format!("ISO, {date_order}"))]
    }

    pub fn time_zone_and_date_order(&self, server: &ServerDefaults) -> (String, String) {
        let date_order = self.date_order.map_or(server.date_order.as_str(), |order| order.name());
        (self.time_zone.as_ref().unwrap_or(&server.time_zone).clone(), date_order.to_owned())
    }
}

fn set_all(command: &str, settings: &[(&str, String)]) -> String {
    settings.iter().map(|(name, value)| format!("{command} {name} = {};", quote_literal(value))).collect()
}

pub(super) fn milliseconds(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}
