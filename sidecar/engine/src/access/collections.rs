//! What a role may do to which collection.

use std::collections::BTreeMap;

use graphql_tx_config::{CollectionAccess, CollectionOperation as Operation};

use crate::base::ADMIN_ROLE;
use crate::ir::Reach;
use crate::model::CollectionField;

#[derive(Clone)]
pub(crate) enum CollectionGrants {
    Everything,
    Listed(Vec<CollectionAccess>),
}

impl CollectionGrants {
    pub const NONE: Self = Self::Listed(Vec::new());

    /// The grants of each role that the settings name.
    pub fn by_role(access: &[CollectionAccess]) -> BTreeMap<&str, Self> {
        let of = |role| access.iter().filter(|entry| entry.roles.contains(role)).cloned().collect();
        let roles = access.iter().flat_map(|entry| &entry.roles).filter(|role| *role != ADMIN_ROLE);
        roles.map(|role| (role.as_str(), Self::Listed(of(role)))).collect()
    }

    /// Whether the role has this field, for any collection.
    pub fn offers(&self, which: CollectionField) -> bool {
        match self {
            Self::Everything => true,
            Self::Listed(entries) => {
                entries.iter().any(|it| self.reach(&it.collection, which) > Reach::Nothing)
            }
        }
    }

    pub fn reach(&self, collection: &str, which: CollectionField) -> Reach {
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
        match which {
            CollectionField::Read => granted(Operation::Read),
            CollectionField::Create => granted(Operation::Create),
            CollectionField::Update => granted(Operation::Update),
            // The filter and the result of updateQuery both reveal what documents hold, so it needs read too.
            CollectionField::UpdateQuery => granted(Operation::Update).min(granted(Operation::Read)),
            CollectionField::Delete => granted(Operation::Delete),
        }
    }
}
