//! `read`, `create`, `update`, `updateQuery` and `delete`.

use std::sync::Arc;

use apollo_compiler::ast;
use serde_json::Value;

use super::input::{Input, Inputs, Raw};
use super::selection::{Groups, Selected, Sets, require_same_field};
use super::variables::Expectation;
use super::{CollectionWrite, Planner, Step};
use crate::base::{Code, Error};
use crate::ir::values::{Codec, DocumentCodec};
use crate::ir::{CollectionEdit, DocumentSelection, DocumentSet, Json, Param, Reach};
use crate::model::{CollectionField, JSON_SCALAR};

const MAX_NAME_BYTES: usize = 256;

impl<'a> Planner<'a> {
    pub(super) fn collection_field(
        &mut self,
        which: CollectionField,
        field: &Selected<'a>,
    ) -> Result<Json, Error> {
        let input = self.fields(field.arguments.required("input")?)?;
        let collection = self.collection_name(input.required("collection")?)?;
        let grants = &self.schema.access.collections;
        let reach = |which| grants.reach(&collection, which);
        if reach(which) == Reach::Nothing {
            let message = format!("this role may not use {} on the collection {collection:?}", which.name());
            return Err(Error::new(Code::PermissionError, message));
        }
        let documents = DocumentSet {
            collection: collection.clone(),
            // To create over an existing document is to update it.
            reach: reach(if which == CollectionField::Create { CollectionField::Update } else { which }),
            filter: self.document_filter(which, &input)?,
            selection: self.document_selection(&field.sets)?,
        };
        let mut encoded = |word, encoding| self.param(input.required(word)?, Codec::Collection(encoding));
        let edit = match which {
            CollectionField::Read => return Ok(Json::Documents(Box::new(documents))),
            CollectionField::Create | CollectionField::Update => CollectionEdit::Store {
                values: encoded("values", DocumentCodec::Documents)?,
                create: reach(CollectionField::Create),
            },
            CollectionField::UpdateQuery => {
                CollectionEdit::Merge { value: encoded("value", DocumentCodec::Patch)? }
            }
            CollectionField::Delete => CollectionEdit::Delete { ids: encoded("ids", DocumentCodec::Ids)? },
        };
        Ok(self.step(Step::Collection(CollectionWrite { field: which, documents, edit })))
    }

    /// A collection's name decides what the role may do, so the plan holds only for that name.
    fn collection_name(&mut self, input: &Input<'a>) -> Result<Arc<str>, Error> {
        match input.raw {
            Raw::Literal(ast::Value::String(name)) | Raw::Json(Value::String(name), _)
                if (1..=MAX_NAME_BYTES).contains(&name.len()) =>
            {
                self.assume(input, |value| Expectation::Equals(value.clone()));
                Ok(name.as_str().into())
            }
            _ => Err(input.mismatch(&format!("a name of 1 to {MAX_NAME_BYTES} bytes"))),
        }
    }

    /// JavaScript drops a key whose value is undefined. So for a write, only `{}` may mean every document.
    fn document_filter(
        &mut self,
        which: CollectionField,
        input: &Inputs<'a>,
    ) -> Result<Option<Param>, Error> {
        let Some(filter) = self.optional(input, "filter") else {
            return match which {
                CollectionField::UpdateQuery => {
                    Err(Error::invalid("updateQuery needs a filter; for every document, write {}"))
                }
                _ => Ok(None),
            };
        };
        if let Raw::Literal(literal) = filter.raw {
            self.require_variables(literal)?;
        }
        self.param(filter, Codec::Collection(DocumentCodec::Filter)).map(Some)
    }

    /// A variable that was not sent would read as null, and `ne: null` matches nearly everything.
    fn require_variables(&self, value: &'a ast::Value) -> Result<(), Error> {
        match self.resolve(value, None)? {
            Raw::Omitted(name) => Err(Error::invalid(format!("the filter uses ${name}, which was not sent"))),
            Raw::Literal(ast::Value::List(items)) => {
                items.iter().try_for_each(|item| self.require_variables(item))
            }
            Raw::Literal(ast::Value::Object(fields)) => {
                fields.iter().try_for_each(|(_, value)| self.require_variables(value))
            }
            _ => Ok(()),
        }
    }

    fn document_selection(&mut self, sets: Sets<'_, 'a>) -> Result<DocumentSelection, Error> {
        if sets.iter().any(|set| set.is_empty()) {
            return Ok(DocumentSelection::Whole);
        }
        let mut groups = Groups::new();
        sets.iter().try_for_each(|set| self.collect(set, JSON_SCALAR, &mut groups))?;
        let mut keys = Vec::with_capacity(groups.len());
        for (alias, fields) in groups {
            require_same_field(&fields)?;
            if !fields[0].arguments.is_empty() {
                return Err(Error::invalid(format!("the document's key \"{alias}\" takes no arguments")));
            }
            let sets: Vec<_> = fields.iter().map(|field| field.selection_set.as_slice()).collect();
            keys.push((alias.into(), fields[0].name.as_str().into(), self.document_selection(&sets)?));
        }
        Ok(DocumentSelection::Keys(keys))
    }
}
