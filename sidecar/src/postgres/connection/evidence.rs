//! What proves that a COMMIT or a PREPARE failed. An error alone does not: a pooler that loses its server
//! answers with an error of its own choosing, even if Postgres has committed.

use graphql_tx_engine::quote_literal;
use sqlx::postgres::PgRow;

use crate::postgres::errors::database_error;
use crate::postgres::session::Session;
use crate::postgres::text_at;

/// What Postgres says of a transaction just before its ending. It arrives together with any error of Postgres's
/// own, and lets us ask Postgres afterwards what became of the transaction.
pub(super) struct Witness {
    /// `None` if the transaction wrote nothing.
    transaction_id: Option<String>,
    pid: String,
    began: String,
    server_started: String,
}

impl Witness {
    /// The comment lets another session see that the ending is still running.
    pub fn select(session: &Session) -> String {
        // Otherwise Postgres would cancel the ending if our socket closed, as it does when the sidecar exits.
        let stop_watching_socket = match session.defaults.notices_lost_client {
            true => ", set_config('client_connection_check_interval', '0', true)",
            false => "",
        };
        format!(
            "SELECT /*{}*/ pg_current_xact_id_if_assigned(), pg_backend_pid(), now(), \
             pg_postmaster_start_time(){stop_watching_socket}",
            session.token
        )
    }

    pub fn read(row: &PgRow) -> Option<Self> {
        let text = |at| text_at(row, at).map(str::to_owned);
        Some(Self { transaction_id: text(0), pid: text(1)?, began: text(2)?, server_started: text(3)? })
    }

    /// After a crash or a failover the id may belong to other work. Neither has happened if the transaction's own
    /// backend is still there, which only the login's own role may see.
    pub fn select_aborted(&self) -> String {
        let aborted = match &self.transaction_id {
            Some(id) => format!("pg_xact_status({}) = 'aborted'", quote_literal(id)),
            None => "true".to_owned(),
        };
        let [pid, began, server_started] =
            [&self.pid, &self.began, &self.server_started].map(|it| quote_literal(it));
        format!(
            "SET LOCAL role = none; SELECT {aborted} FROM pg_stat_get_activity({pid}) \
             WHERE backend_start <= {began} AND pg_postmaster_start_time() = {server_started}"
        )
    }
}

/// For an error that came before the answer to any command: whether Postgres's main loop wrote it, and so never
/// reached the ending. A pooler might forward such an error and drop the answers before it, so from a pooler
/// only the errors count that cannot follow a commit: a failed transaction, and one that was idle for too long.
pub(super) fn precedes_any_command(error: &sqlx::Error, is_direct: bool) -> bool {
    database_error(error).is_some_and(|error| {
        error.file() == Some("postgres.c") && (is_direct || ["25P02", "25P03"].contains(&error.code()))
    })
}

/// Postgres always says where in its source an error arose.
pub(super) fn names_its_source(error: &sqlx::Error) -> bool {
    database_error(error).is_some_and(|error| error.file().is_some())
}
