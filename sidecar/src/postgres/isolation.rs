//! Postgres's isolation levels, and how clients spell them.

use graphql_tx_engine::{Code, Error};
use serde::Deserialize;

/// In order of strictness.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub enum Isolation {
    #[default]
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl Isolation {
    /// Takes any letter case and any separator: `read-committed`, `READ COMMITTED`, `ReadCommitted`.
    pub fn named(name: &str) -> Option<Self> {
        match name.replace(['-', '_', ' '], "").to_ascii_lowercase().as_str() {
            // Postgres runs read uncommitted as read committed.
            "readcommitted" | "readuncommitted" => Some(Self::ReadCommitted),
            "repeatableread" => Some(Self::RepeatableRead),
            "serializable" | "serialisable" => Some(Self::Serializable),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::ReadCommitted => "read-committed",
            Self::RepeatableRead => "repeatable-read",
            Self::Serializable => "serializable",
        }
    }

    /// Fails if a transaction that runs at this level is asked for a stricter one.
    pub fn must_provide(self, asked: Option<Self>) -> Result<(), Error> {
        let Some(asked) = asked.filter(|asked| *asked > self) else { return Ok(()) };
        let (asked, level) = (asked.name(), self.name());
        let message =
            format!("this transaction began at {level}, so it cannot be {asked}: ask when it begins");
        Err(Error::new(Code::NotSupported, message))
    }
}

impl TryFrom<String> for Isolation {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let levels = "read-committed, repeatable-read or serializable";
        Self::named(&name).ok_or_else(|| format!("\"{name:.100}\" is no isolation level: choose {levels}"))
    }
}
