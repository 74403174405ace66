//! The one mapping from Postgres's errors to our codes.

use graphql_tx_engine::{Code, Error};
use sqlx::postgres::{PgDatabaseError, PgSeverity};

pub(super) fn database_error(error: &sqlx::Error) -> Option<&PgDatabaseError> {
    error.as_database_error()?.try_downcast_ref()
}

/// Whether the session is over, or cannot be trusted to be in step with us. A connection error that names its
/// place in Postgres's source is about another connection, such as that of a foreign table.
pub(super) fn ends_session(error: &sqlx::Error) -> bool {
    database_error(error).is_none_or(|error| {
        error.severity() != PgSeverity::Error || (error.code().starts_with("08") && error.file().is_none())
    })
}

/// Whether a login might succeed with or without TLS or start-up options. Each pooler refuses those in its own
/// way, so this only rules out a wrong password or database, and a server that is full or down.
pub(super) fn may_depend_on_how_we_asked(error: &sqlx::Error) -> bool {
    match database_error(error) {
        Some(refusal) => !["28P01", "3D", "53", "57"].iter().any(|cause| refusal.code().starts_with(cause)),
        None => matches!(error, sqlx::Error::Protocol(_) | sqlx::Error::Tls(_)),
    }
}

pub(super) fn unavailable(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::DatabaseUnavailable, format!("the database is unavailable: {cause}"))
}

pub(super) fn lost() -> Error {
    unavailable("the connection was lost")
}

pub(super) fn to_error(error: &sqlx::Error) -> Error {
    let Some(refusal) = database_error(error) else {
        return unavailable(error);
    };
    // `Display` would append a line number of Postgres's own source.
    let message = refusal.message();
    let code = match refusal.code() {
        "25P03" | "25P04" | "57014" => Code::TransactionTimeout,
        state if ends_session(error) || state.starts_with("08") => return unavailable(message),
        "40001" => Code::SerializationFailure,
        "40P01" => Code::DeadlockDetected,
        "55P03" => Code::LockTimeout,
        "23514" | "42501" => Code::PermissionError,
        "25006" => Code::NotSupported,
        "22025" => Code::BadRequest,
        "42P10" | "42704" | "42830" => Code::ConstraintError,
        state if state.starts_with("22") => Code::DataException,
        state if state.starts_with("23") => Code::ConstraintViolation,
        state if state.starts_with("54") => Code::LimitExceeded,
        _ => Code::Unexpected,
    };
    Error::new(code, message)
}
