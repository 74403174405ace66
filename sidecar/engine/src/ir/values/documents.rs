//! Checks the JSON that the collections' fields take, and turns it into parameters.

use std::collections::HashSet;

use serde_json::{Map, Value};

use super::{array_literal, as_list, describe, document_filter};
use crate::base::Error;

/// An id and a collection's name must fit in one entry of an index.
const MAX_ID_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(crate) enum DocumentCodec {
    Filter,
    /// Whole documents. Each gets its `_id` from its `id`, unless it has one or has neither.
    Documents,
    /// Keys to merge into documents.
    Patch,
    Ids,
}

impl DocumentCodec {
    pub fn encode(self, value: &Value) -> Result<String, Error> {
        match self {
            Self::Filter => document_filter::json_path(value),
            Self::Documents => documents(value),
            Self::Patch if object(value)?.contains_key("_id") => {
                Err(Error::invalid("a document's _id cannot change"))
            }
            Self::Patch => Ok(value.to_string()),
            Self::Ids if value.is_null() => Ok(array_literal([])),
            Self::Ids => {
                let ids = as_list(value).iter().map(id_text).collect::<Result<Vec<_>, _>>()?;
                Ok(array_literal(ids.into_iter().map(Some)))
            }
        }
    }
}

fn documents(values: &Value) -> Result<String, Error> {
    let not_a_list =
        || Error::invalid(format!("expected a list of documents, but found {}", describe(values)));
    let mut ids = HashSet::new();
    let mut documents = Vec::new();
    for value in values.as_array().ok_or_else(not_a_list)? {
        let given = object(value)?;
        let mut document = given.clone();
        match ["_id", "id"].iter().find_map(|key| given.get(*key).filter(|id| !id.is_null())) {
            Some(id) if !ids.insert(id_text(id)?) => {
                return Err(Error::invalid(format!("two documents have the id {}", describe(id))));
            }
            Some(id) => document.insert("_id".to_owned(), id.clone()),
            None => document.remove("_id"),
        };
        documents.push(Value::Object(document).to_string());
    }
    Ok(format!("[{}]", documents.join(",")))
}

fn object(value: &Value) -> Result<&Map<String, Value>, Error> {
    value
        .as_object()
        .ok_or_else(|| Error::invalid(format!("expected an object, but found {}", describe(value))))
}

fn id_text(id: &Value) -> Result<&str, Error> {
    let text = id.as_str().or(id.as_number().map(|number| number.as_str()));
    text.filter(|text| (1..=MAX_ID_BYTES).contains(&text.len())).ok_or_else(|| {
        Error::invalid(format!(
            "an id is a number or a string of 1 to {MAX_ID_BYTES} bytes, not {}",
            describe(id)
        ))
    })
}
