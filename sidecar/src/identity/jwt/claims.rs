//! From a verified payload to roles and session variables.

use std::collections::BTreeMap;

use graphql_tx_engine::{Code, Error};
use serde_json::Value;

use super::json_path::JsonPath;
use crate::identity::variables::{self, Variables};

pub const ALLOWED_ROLES: &str = "x-hasura-allowed-roles";
pub const DEFAULT_ROLE: &str = "x-hasura-default-role";

pub enum ClaimsSource {
    /// One object of the payload holds them all.
    Namespace { name: String, path: JsonPath, stringified: bool },
    /// Each comes from its own place. The names are in lower case.
    Map(BTreeMap<String, MappedClaim>),
}

/// A literal is a default without a path.
pub struct MappedClaim {
    pub path: Option<JsonPath>,
    pub default: Option<Value>,
}

pub struct Claims {
    pub allowed_roles: Vec<String>,
    pub default_role: String,
    pub variables: Variables,
}

impl ClaimsSource {
    pub fn read(&self, payload: &Value) -> Result<Claims, Error> {
        let mut claims = self.gather(payload)?;
        let mut take = |name: &str| claims.remove(name).ok_or_else(|| missing(name));
        let allowed_roles = serde_json::from_value(take(ALLOWED_ROLES)?)
            .map_err(|_| invalid(format!("{ALLOWED_ROLES} must be a list of strings")))?;
        let Value::String(default_role) = take(DEFAULT_ROLE)? else {
            return Err(invalid(format!("{DEFAULT_ROLE} must be a string")));
        };
        if default_role.is_empty() || default_role.contains('\0') {
            return Err(invalid(format!("{DEFAULT_ROLE} is not the name of a role")));
        }
        Ok(Claims { allowed_roles, default_role, variables: variables::from_json(claims).map_err(invalid)? })
    }

    fn gather(&self, payload: &Value) -> Result<BTreeMap<String, Value>, Error> {
        match self {
            Self::Namespace { name, path, stringified } => {
                let found =
                    path.find(payload).ok_or_else(|| invalid(format!("there is nothing at {name}")))?;
                let claims = match (found, stringified) {
                    (Value::Object(claims), false) => claims.clone(),
                    (_, false) => {
                        return Err(invalid(format!("{name} must be an object, as claims_format is json")));
                    }
                    (_, true) => (found.as_str().and_then(|text| serde_json::from_str(text).ok()))
                        .ok_or_else(|| {
                            invalid(format!(
                                "{name} must be an object in a string, as claims_format is stringified_json"
                            ))
                        })?,
                };
                Ok(claims.into_iter().map(|(name, value)| (name.to_lowercase(), value)).collect())
            }
            Self::Map(mapped) => (mapped.iter())
                .map(|(name, claim)| {
                    let value =
                        claim.path.as_ref().and_then(|path| path.find(payload)).or(claim.default.as_ref());
                    let value =
                        value.ok_or_else(|| invalid(format!("there is nothing at the path of {name}")))?;
                    Ok((name.clone(), value.clone()))
                })
                .collect(),
        }
    }
}

fn missing(name: &str) -> Error {
    Error::new(Code::JwtMissingRoleClaims, format!("the JWT's claims lack {name}"))
}

fn invalid(reason: String) -> Error {
    Error::new(Code::JwtInvalidClaims, format!("the JWT's claims are refused: {reason}"))
}
