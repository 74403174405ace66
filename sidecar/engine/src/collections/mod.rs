//! Schemaless collections of JSON documents, all kept in one table.
//!
//! A filter becomes one value of type jsonpath, so a statement's text depends only on what is selected.

mod filter;
mod grants;
mod values;

use std::sync::Arc;

pub(crate) use self::grants::{Grants, Reach};
pub(crate) use self::values::Encoding;
use crate::ir::Param;
use crate::model::Name;
use crate::sql::Template;
use crate::{Code, Error, TableId};

pub(crate) const SCALAR: &str = "JSON";
/// The session variable that names a document's owner.
pub(crate) const OWNER: &str = "x-hasura-user-id";
/// A write answers with this and an id, in place of its JSON, if it could not write that document.
pub(crate) const REFUSED: &str = "!";

/// The root fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Verb {
    Read,
    Create,
    Update,
    UpdateQuery,
    Delete,
}

impl Verb {
    pub const ALL: [Self; 5] = [Self::Read, Self::Create, Self::Update, Self::UpdateQuery, Self::Delete];

    pub fn field(self) -> &'static str {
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

/// Some documents of a collection, and what is selected of each.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Documents {
    pub collection: Arc<str>,
    pub reach: Reach,
    pub filter: Option<Param>,
    pub selection: Selection,
}

impl Documents {
    /// A write wakes only the subscribers of its own collection.
    pub fn table_id(&self) -> TableId {
        TableId(format!("collection {}", self.collection).into())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Selection {
    Whole,
    /// Each with its key in the response and its key in the document.
    Keys(Vec<(Name, Name, Selection)>),
}

pub(crate) enum Edit {
    /// Replaces the documents that exist and are within reach, and adds the others if `create` allows.
    Store {
        values: Param,
        create: Reach,
    },
    Merge {
        value: Param,
    },
    Delete {
        ids: Param,
    },
}

/// A mutation field, as one statement.
pub(crate) struct DocumentWrite {
    pub verb: Verb,
    pub table: TableId,
    pub statement: Template,
}

impl DocumentWrite {
    /// The field's JSON. After an error the caller must roll back what was written.
    pub fn outcome(&self, answer: String) -> Result<String, Error> {
        let Some(id) = answer.strip_prefix(REFUSED) else { return Ok(answer) };
        let (code, cause) = match self.verb {
            Verb::Delete => (Code::NotFound, "there is no document"),
            Verb::Create => (Code::PermissionError, "this caller may not replace the document"),
            _ => (Code::PermissionError, "this caller may not create or replace the document"),
        };
        Err(Error::new(code, format!("{cause} with the id {id:?}")))
    }
}
