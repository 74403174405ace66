//! What a role may do to which collection.

use std::collections::BTreeMap;

use graphql_tx_config::{CollectionAccess, CollectionOperation as Operation};

use super::Verb;
use crate::ADMIN_ROLE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Nothing,
    /// The documents that were created under the caller's user id.
    Own,
    All,
}

#[derive(Clone)]
pub(crate) enum Grants {
    Everything,
    Listed(Vec<CollectionAccess>),
}

impl Grants {
    pub const NONE: Self = Self::Listed(Vec::new());

    /// For each role that the settings name.
    pub fn by_role(access: &[CollectionAccess]) -> BTreeMap<&str, Self> {
        let of = |role| access.iter().filter(|entry| entry.roles.contains(role)).cloned().collect();
        let roles = access.iter().flat_map(|entry| &entry.roles).filter(|role| *role != ADMIN_ROLE);
        roles.map(|role| (role.as_str(), Self::Listed(of(role)))).collect()
    }

    /// Whether the role has this field, for any collection.
    pub fn offers(&self, verb: Verb) -> bool {
        match self {
            Self::Everything => true,
            Self::Listed(entries) => {
                entries.iter().any(|it| self.reach(&it.collection, verb) > Reach::Nothing)
            }
        }
    }

    pub fn reach(&self, collection: &str, verb: Verb) -> Reach {
        let Self::Listed(entries) = self else { return Reach::All };
        let granted = |operation| {
            let entries = entries
                .iter()
                .filter(|entry| entry.collection == collection && entry.operations.contains(&operation));
            entries
                .map(|entry| if entry.owner_only { Reach::Own } else { Reach::All })
                .max()
                .unwrap_or(Reach::Nothing)
        };
        match verb {
            Verb::Read => granted(Operation::Read),
            Verb::Create => granted(Operation::Create),
            Verb::Update => granted(Operation::Update),
            // Its filter and its result both tell what the documents hold.
            Verb::UpdateQuery => granted(Operation::Update).min(granted(Operation::Read)),
            Verb::Delete => granted(Operation::Delete),
        }
    }
}
