use serde_json::{Value, json};

macro_rules! codes {
    ($($variant:ident = $text:literal,)*) => {
        /// The stable value of `extensions.code`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Code {
            $($variant,)*
        }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

codes! {
    // Hasura's.
    AccessDenied = "access-denied",
    BadRequest = "bad-request",
    ConstraintError = "constraint-error",
    ConstraintViolation = "constraint-violation",
    DataException = "data-exception",
    InvalidHeaders = "invalid-headers",
    InvalidJson = "invalid-json",
    InvalidJwt = "invalid-jwt",
    JwtInvalidClaims = "jwt-invalid-claims",
    JwtMissingRoleClaims = "jwt-missing-role-claims",
    NotFound = "not-found",
    NotSupported = "not-supported",
    ParseFailed = "parse-failed",
    PermissionError = "permission-error",
    Unexpected = "unexpected",
    ValidationFailed = "validation-failed",
    // Ours.
    AlreadyCommitted = "already-committed",
    AlreadyPrepared = "already-prepared",
    DatabaseUnavailable = "database-unavailable",
    DeadlockDetected = "deadlock-detected",
    HookRejected = "hook-rejected",
    LimitExceeded = "limit-exceeded",
    LockTimeout = "lock-timeout",
    OutcomeUnknown = "outcome-unknown",
    PoolExhausted = "pool-exhausted",
    SerializationFailure = "serialization-failure",
    ShuttingDown = "shutting-down",
    TransactionAborted = "transaction-aborted",
    TransactionTimeout = "transaction-timeout",
    UnknownTransaction = "unknown-transaction",
}

impl Code {
    /// Whether running the whole transaction again is safe and may help.
    fn is_retryable(self) -> bool {
        matches!(
            self,
            Self::DatabaseUnavailable
                | Self::DeadlockDetected
                | Self::LockTimeout
                | Self::PoolExhausted
                | Self::SerializationFailure
                | Self::ShuttingDown
        )
    }
}

/// A failure as the client sees it. Its message never holds a secret.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
    /// Where in the request the fault is, as a JSON path.
    pub path: String,
    pub retryable: bool,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), path: "$".to_owned(), retryable: code.is_retryable() }
    }

    pub fn at(self, path: impl Into<String>) -> Self {
        Self { path: path.into(), ..self }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::ValidationFailed, message)
    }

    pub(crate) fn too_large(message: impl Into<String>) -> Self {
        Self::new(Code::LimitExceeded, message)
    }

    /// Puts a step at the start of the path, as the error travels outwards.
    pub(crate) fn within(mut self, step: impl std::fmt::Display) -> Self {
        self.path = format!("$.{step}{}", self.path.trim_start_matches('$'));
        self
    }

    /// One entry of a GraphQL `errors` list.
    pub fn to_json(&self) -> Value {
        let mut extensions = json!({"code": self.code.as_str(), "path": self.path});
        if self.retryable {
            extensions["retryable"] = true.into();
        }
        json!({"message": self.message, "extensions": extensions})
    }

    /// A whole GraphQL response.
    pub fn to_response(&self) -> Value {
        json!({"errors": [self.to_json()]})
    }
}
