//! The names that a safeguard goes by, in headers and in JSON.

use std::collections::BTreeSet;

use parking_lot::Mutex;

const MAX_LOGGED_KEYS: usize = 100;
const MAX_LOGGED_KEY_CHARS: usize = 64;

#[derive(Clone, Copy)]
pub enum Safeguard {
    TransactionId,
    IdempotencyKey,
    Isolation,
    ReadOnly,
    /// `"read only"` or `"read write"`, as in Drizzle and Kysely.
    AccessMode,
    Deadline(Deadline, Unit),
}

#[derive(Clone, Copy)]
pub enum Deadline {
    Idle,
    Total,
    Statement,
    Lock,
}

/// What a bare number means.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Unknown,
    Milliseconds,
}

/// Drops letter case and separators, so that `isolation_level` and `Isolation-Level` are the same name.
pub fn normalize(name: &str) -> String {
    name.chars().filter(|letter| !"-_ ".contains(*letter)).map(|letter| letter.to_ascii_lowercase()).collect()
}

impl Safeguard {
    /// By a normalized JSON key. A header's name is taken as a key too.
    pub fn of_key(key: &str) -> Option<Self> {
        let key = key.strip_prefix('x').unwrap_or(key);
        let name = key.strip_prefix("transaction").or(key.strip_prefix("tx")).unwrap_or(key);
        let has_prefix = name != key;
        let (stem, unit) =
            name.strip_suffix("ms").map_or((name, Unit::Unknown), |it| (it, Unit::Milliseconds));
        Some(match (name, stem) {
            ("id", _) if has_prefix => Self::TransactionId,
            ("idempotencykey" | "idempotencekey" | "idempotentkey" | "idempotencytoken", _) => {
                Self::IdempotencyKey
            }
            ("isolation" | "isolationlevel", _) => Self::Isolation,
            ("readonly", _) => Self::ReadOnly,
            ("accessmode", _) => Self::AccessMode,
            (_, "idletimeout" | "idleintransactionsessiontimeout") => Self::Deadline(Deadline::Idle, unit),
            (_, "maxduration") => Self::Deadline(Deadline::Total, unit),
            (_, "timeout") if has_prefix => Self::Deadline(Deadline::Total, unit),
            (_, "statementtimeout") => Self::Deadline(Deadline::Statement, unit),
            (_, "locktimeout") => Self::Deadline(Deadline::Lock, unit),
            _ => return None,
        })
    }

    /// By a header's lower-case name. Proxies add headers of their own, so a name must be unmistakable:
    /// `Transaction-Id` and `X-Read-Only` may be meant for someone else.
    pub fn of_header(name: &str) -> Option<Self> {
        let bare = name.strip_prefix("x-").or(name.strip_prefix("x_"));
        let is_ours = bare.is_some_and(|bare| bare.starts_with("transaction"))
            || ["idempoten", "isolation", "transaction-isolation"]
                .iter()
                .any(|it| bare.unwrap_or(name).starts_with(it));
        if is_ours { Self::of_key(&normalize(name)) } else { None }
    }
}

/// An unknown key is not refused, because released clients may send it. Only its name is logged.
pub fn log_unknown_key(key: &str) {
    static LOGGED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    let key: String = key.chars().take(MAX_LOGGED_KEY_CHARS).collect();
    let mut logged = LOGGED.lock();
    if logged.len() < MAX_LOGGED_KEYS && !logged.contains(&key) {
        tracing::warn!(key, "a client sent an unknown key, which has no effect");
        logged.insert(key);
    }
}
