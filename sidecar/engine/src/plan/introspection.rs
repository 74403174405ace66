//! `__schema` and `__type`, which apollo-compiler checks and answers.

use apollo_compiler::request::{RequestError, coerce_variable_values};
use apollo_compiler::response::JsonValue;
use apollo_compiler::validation::Valid;
use apollo_compiler::{ExecutableDocument, Node, ast, introspection};

use super::Planner;
use super::document::{Fragments, refuse};
use crate::Error;
use crate::ir::Json;

const MAX_BYTES: usize = 128 * 1024 * 1024;

impl<'a> Planner<'a> {
    /// Answers root fields that share a key.
    pub(super) fn introspect(&mut self, fields: &[&'a Node<ast::Field>]) -> Result<Json, Error> {
        if !self.schema.access.introspection {
            return Err(Error::invalid("introspection is disabled for this role"));
        }
        let schema = self.exported.take().map_or_else(|| self.schema.export(), Ok)?;
        let document = match self.document_of(fields).to_executable_validate(&schema) {
            Ok(document) => document,
            Err(invalid) => {
                refuse(&invalid.errors, &["UnusedVariable"])?;
                Valid::assume_valid(invalid.partial)
            }
        };
        let variables = JsonValue::from(serde_json::Value::from(self.guard_plain_variables()));
        let text = answer(&schema, &document, &variables)
            .map_err(|error| Error::invalid(error.message().to_string()))?;
        self.exported = Some(schema);
        self.introspection_bytes += text.len();
        if self.introspection_bytes > MAX_BYTES {
            return Err(Error::too_large("the answer to introspection would be larger than 128 MiB"));
        }
        Ok(Json::Text(text))
    }

    /// A query of just these fields.
    fn document_of(&self, fields: &[&Node<ast::Field>]) -> ast::Document {
        let selection_set: Vec<_> =
            fields.iter().map(|field| ast::Selection::Field((*field).clone())).collect();
        let mut fragments = Fragments::new();
        if let Some(document) = self.document {
            gather_fragments(&selection_set, &document.fragments, &mut fragments);
        }
        let variables = self.variables.values().map(|(definition, _)| (*definition).clone());
        let operation = ast::OperationDefinition {
            operation_type: ast::OperationType::Query,
            name: None,
            variables: variables
                .filter(|it| matches!(it.ty.inner_named_type().as_str(), "String" | "Boolean"))
                .collect(),
            directives: ast::DirectiveList::new(),
            selection_set,
        };
        let mut document = ast::Document::new();
        document.definitions.push(ast::Definition::OperationDefinition(Node::new(operation)));
        document.definitions.extend(fragments.into_values().map(ast::Definition::FragmentDefinition));
        document
    }
}

fn answer(
    schema: &Valid<apollo_compiler::Schema>,
    document: &Valid<ExecutableDocument>,
    variables: &JsonValue,
) -> Result<String, RequestError> {
    let operation = document.operations.get(None)?;
    introspection::check_max_depth(document, operation)?;
    let variables =
        coerce_variable_values(schema, operation, &variables.as_object().cloned().unwrap_or_default())?;
    let response =
        introspection::partial_execute(schema, &schema.implementers_map(), document, operation, &variables)?;
    Ok(serde_json::to_string(&response.data.as_ref().and_then(|data| data.values().next()))
        .unwrap_or_default())
}

fn gather_fragments(set: &[ast::Selection], all: &Fragments, used: &mut Fragments) {
    for selection in set {
        let inner = match selection {
            ast::Selection::Field(field) => &field.selection_set,
            ast::Selection::InlineFragment(inline) => &inline.selection_set,
            ast::Selection::FragmentSpread(spread) => match all.get(&spread.fragment_name) {
                Some(fragment) if used.insert(fragment.name.clone(), fragment.clone()).is_none() => {
                    &fragment.selection_set
                }
                _ => continue,
            },
        };
        gather_fragments(inner, all, used);
    }
}
