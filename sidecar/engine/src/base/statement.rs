use std::fmt::Write;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::{Code, Error};

/// SQL and its parameters, which are text. The result is at most one row with one `text` column, so that no
/// change of a column's type can make a prepared statement stale.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Statement {
    pub sql: Arc<str>,
    pub params: Vec<Option<String>>,
    /// The parameters that are best bound with their own type, so that the planner sees them as constants.
    /// Bound as `text`, they give the same result.
    pub typed: Vec<(usize, Arc<ParamType>)>,
    /// The best plan depends on the values, so the statement should not be kept prepared.
    pub plan_each_time: bool,
}

/// The Postgres type of a parameter.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ParamType {
    pub oid: u32,
    /// As SQL, quoted.
    pub name: String,
    /// For a list, the type of its items.
    pub item_oid: Option<u32>,
    /// Of the value, or of a list's items.
    pub form: BinaryForm,
}

/// How a type's binary form follows from its text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BinaryForm {
    SameAsText,
    Integer {
        bits: u32,
    },
    Uuid,
    /// Only Postgres can tell.
    Other,
}

impl Statement {
    pub fn new(sql: impl Into<Arc<str>>) -> Self {
        Self { sql: sql.into(), params: Vec::new(), typed: Vec::new(), plan_each_time: false }
    }

    pub fn bind(self, value: impl ToString) -> Self {
        self.bind_optional(Some(value))
    }

    pub fn bind_optional(mut self, value: Option<impl ToString>) -> Self {
        self.params.push(value.map(|value| value.to_string()));
        self
    }
}

/// Runs statements on one connection.
pub trait Database: Send {
    /// The text that the statement returns; `None` for NULL or no row.
    fn fetch(&mut self, statement: &Statement) -> impl Future<Output = Result<Option<String>, Error>> + Send;

    /// Like `fetch`, with the rights of the login role, even if the caller has taken on another Postgres
    /// role.
    fn fetch_unrestricted(
        &mut self,
        statement: &Statement,
    ) -> impl Future<Output = Result<Option<String>, Error>> + Send {
        self.fetch(statement)
    }
}

/// Reads the JSON that one of our own statements returned.
pub(crate) fn decode<T: DeserializeOwned>(text: Option<&str>) -> Result<T, Error> {
    serde_json::from_str(text.unwrap_or("null"))
        .map_err(|error| Error::new(Code::Unexpected, format!("Postgres gave an unreadable answer: {error}")))
}

/// Quotes text for the commands that take no parameters. The result has no control character, and means the
/// same under any `standard_conforming_strings` and `backslash_quote`. Postgres refuses a NUL in it.
pub fn quote_literal(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len() + 3);
    quoted.push_str("E'");
    for character in text.chars() {
        match character {
            '\'' => quoted.push_str("''"),
            '\\' => quoted.push_str("\\\\"),
            // Only ASCII can be escaped in every server encoding.
            _ if !character.is_ascii_control() => quoted.push(character),
            _ => _ = write!(quoted, "\\U{:08X}", u32::from(character)),
        }
    }
    quoted.push('\'');
    quoted
}
