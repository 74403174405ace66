//! The settings for what runs around a mutation: permission queries and hooks.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Duration;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PermissionQuery {
    /// The table, as `name` or `schema.name`.
    pub table: String,
    /// The kind of write to guard.
    pub operation: WriteOperation,
    /// The roles that must pass. Left empty, every role but admin must.
    #[serde(default)]
    pub roles: Vec<String>,
    /// Run before the write, or after all the writes of the transaction.
    #[serde(default)]
    pub when: When,
    /// GraphQL over `some<Table>Exists(filter: ...)`. Every root field must be true.
    pub query: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Hook {
    /// The table, as `name` or `schema.name`.
    pub table: String,
    /// The kind of write that calls the hook.
    pub operation: WriteOperation,
    /// Call before the write, to change or refuse it, or after the commit.
    #[serde(default)]
    pub when: When,
    /// Where to POST `{data, context}`.
    #[schemars(regex(pattern = "^https?://"))]
    pub url: String,
    /// How long to wait for the answer.
    #[serde(default = "default_call_timeout")]
    pub timeout: Duration,
    /// For an after hook, the failed deliveries after which an event is a dead letter.
    #[serde(default = "default_max_attempts")]
    #[schemars(range(min = 1))]
    pub max_attempts: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WriteOperation {
    Create,
    Update,
    Delete,
}

impl WriteOperation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum When {
    #[default]
    Before,
    After,
}

pub(crate) fn default_call_timeout() -> Duration {
    Duration::seconds(5)
}

fn default_max_attempts() -> u32 {
    20
}
