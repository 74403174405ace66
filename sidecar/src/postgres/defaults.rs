//! What the database's own settings mean for our sessions. Nothing is known of them before the first connection.

use std::sync::Arc;

use graphql_tx_engine::{Code, Error, Statement};

use super::{Begin, Isolation, Lane, Postgres};

impl Postgres {
    pub fn default_isolation(&self) -> Isolation {
        self.login().defaults.load().as_ref().map(|server| server.isolation).unwrap_or_default()
    }

    pub fn time_zone_and_date_order(&self) -> Option<(String, String)> {
        let server = self.login().defaults.load_full()?;
        Some(self.session_settings().time_zone_and_date_order(&server))
    }

    /// For those who upgrade from a release that always used UTC.
    pub fn time_zone_warning(&self) -> Option<String> {
        let server = self.login().defaults.load_full()?;
        (!server.is_utc && self.session_settings().time_zone.is_none()).then(|| {
            format!(
                "sessions use the database's time zone, {}. Earlier releases of graphql-tx wrote UTC into \
                 timestamp columns: set timeZone to UTC to go on doing so, or to this zone to confirm it",
                server.time_zone
            )
        })
    }

    /// What the URL or the database asks for and does not get.
    pub fn notices(&self) -> Vec<String> {
        let login = self.login();
        let floats = "the database's extra_float_digits would round floats, and is overridden so that none loses digits";
        let floats =
            login.defaults.load_full().filter(|server| server.rounds_floats).map(|_| floats.to_owned());
        login.target.notices.iter().cloned().chain(floats).collect()
    }

    /// Postgres's reason, if it answers and does not know this zone.
    pub async fn refusal_of_time_zone(self: &Arc<Self>, zone: &str) -> Option<String> {
        let statement = Statement::new("select set_config('TimeZone', $1, true)").bind(zone);
        match self.fetch_in_transaction(Lane::Control, &Begin::housekeeping(), &statement).await {
            Err(Error { code: Code::DataException, message, .. }) => Some(message),
            _ => None,
        }
    }
}
