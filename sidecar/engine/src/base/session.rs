use std::collections::BTreeMap;

pub const ADMIN_ROLE: &str = "admin";

/// Who is asking.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub role: String,
    /// The `x-hasura-*` variables under lower-case names. `x-hasura-role` is always among them.
    pub variables: BTreeMap<String, String>,
    /// The caller sent the admin secret, or no authentication is configured.
    pub trusted: bool,
    /// A trusted caller asked for backend-only permissions.
    pub backend_only: bool,
}

impl Session {
    pub fn admin() -> Self {
        let variables = BTreeMap::from([("x-hasura-role".to_owned(), ADMIN_ROLE.to_owned())]);
        Self { role: ADMIN_ROLE.to_owned(), variables, trusted: true, backend_only: false }
    }

    pub fn is_admin(&self) -> bool {
        self.role == ADMIN_ROLE
    }

    /// The value of the Postgres setting `hasura.user`.
    pub fn variables_json(&self) -> String {
        serde_json::to_string(&self.variables).unwrap_or_default()
    }
}
