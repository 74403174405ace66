//! Schemaless collections of JSON documents, all kept in one table.
//!
//! A filter becomes one value of type jsonpath, so a statement's text depends only on what is selected.

use std::sync::Arc;

use super::Param;
use crate::base::TableId;
use crate::model::Name;

/// Which documents of a collection a role may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Nothing,
    /// The documents that were created under the caller's user id.
    Own,
    All,
}

/// Some documents of a collection, and what is selected of each.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DocumentSet {
    pub collection: Arc<str>,
    pub reach: Reach,
    pub filter: Option<Param>,
    pub selection: DocumentSelection,
}

impl DocumentSet {
    /// Each collection counts as a table, so that a write wakes only the subscribers of its own collection.
    pub fn table_id(&self) -> TableId {
        TableId(format!("collection {}", self.collection).into())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum DocumentSelection {
    Whole,
    /// For each selected key: its alias, its name in the document, and what is selected of its value.
    Keys(Vec<(Name, Name, DocumentSelection)>),
}

pub(crate) enum CollectionEdit {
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
