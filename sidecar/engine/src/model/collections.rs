//! The GraphQL names that collections bring.

/// The scalar that collections take and return.
pub(crate) const JSON_SCALAR: &str = "JSON";

/// The root fields of collections.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum CollectionField {
    Read,
    Create,
    Update,
    UpdateQuery,
    Delete,
}

impl CollectionField {
    pub const ALL: [Self; 5] = [Self::Read, Self::Create, Self::Update, Self::UpdateQuery, Self::Delete];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Create => "create",
            Self::Update => "update",
            Self::UpdateQuery => "updateQuery",
            Self::Delete => "delete",
        }
    }

    pub fn input_type(self) -> &'static str {
        match self {
            Self::Read => "ReadInput",
            Self::Create => "CreateInput",
            Self::Update => "UpdateInput",
            Self::UpdateQuery => "UpdateQueryInput",
            Self::Delete => "DeleteInput",
        }
    }
}
