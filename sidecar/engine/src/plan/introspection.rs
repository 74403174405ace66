//! `__schema` and `__type`. apollo-compiler validates them.

use apollo_compiler::validation::Valid;
use apollo_compiler::{Node, ast};

use super::Planner;
use super::input::Raw;
use super::parse::{Fragments, refuse};
use super::selection::Groups;
use super::variables::{Assumption, Expectation};
use crate::base::Error;
use crate::ir::Json;
use crate::schema::introspection::{STANDARD, SelectedField, Target, TypeIndex};

const MAX_BYTES: usize = 64 * 1024 * 1024;
/// Each root field is validated in a document of its own, with all the variables, and that is slow.
const WORK_PER_VARIABLE: usize = 10;

impl<'a> Planner<'a> {
    /// Answers root fields that share a key.
    pub(super) fn introspect(&mut self, fields: &[&'a Node<ast::Field>]) -> Result<Json, Error> {
        if !self.schema.access.introspection {
            return Err(Error::invalid("introspection is disabled for this role"));
        }
        self.spend(WORK_PER_VARIABLE * self.variables.len())?;
        self.validate_introspection(fields)?;
        let (target, type_name) = match fields[0].arguments.first() {
            Some(name) => (Target::Type(self.text(&name.value)?), "__Type"),
            None => (Target::Schema, "__Schema"),
        };
        let selected = self.selected(type_name, fields)?;
        let index = self.index.get_or_insert_with(|| TypeIndex::new(self.schema));
        let text = index.answer(target, &selected, MAX_BYTES - self.introspection_bytes);
        let text =
            text.ok_or_else(|| Error::too_large("the answer to introspection would be larger than 64 MiB"))?;
        self.introspection_bytes += text.len();
        Ok(Json::Text(text))
    }

    fn validate_introspection(&self, fields: &[&Node<ast::Field>]) -> Result<(), Error> {
        let document = match self.document_of(fields).to_executable_validate(&STANDARD) {
            Ok(document) => document,
            Err(invalid) => {
                refuse(&invalid.errors, &["UnusedVariable"]).map(|()| Valid::assume_valid(invalid.partial))?
            }
        };
        let operation = document.operations.get(None);
        let checked = operation.and_then(|it| apollo_compiler::introspection::check_max_depth(&document, it));
        checked.map_err(|error| Error::too_large(error.message().to_string()))
    }

    /// What these fields, whose type has this name, select.
    fn selected(
        &mut self,
        owner: &'static str,
        fields: &[&'a Node<ast::Field>],
    ) -> Result<Vec<SelectedField<'a>>, Error> {
        let mut groups = Groups::new();
        fields.iter().try_for_each(|field| self.collect(&field.selection_set, owner, &mut groups))?;
        let mut selected = Vec::new();
        for (key, fields) in groups {
            let field = fields[0].name.as_str();
            let ty = STANDARD.type_field(owner, field).map_or("", |it| it.ty.inner_named_type().as_str());
            let with_deprecated = self.includes_deprecated(fields[0])?;
            selected.push(SelectedField {
                key,
                field,
                owner,
                with_deprecated,
                inner: self.selected(ty, &fields)?,
            });
        }
        Ok(selected)
    }

    fn includes_deprecated(&mut self, field: &'a ast::Field) -> Result<bool, Error> {
        let Some(argument) = field.arguments.iter().find(|it| it.name == "includeDeprecated") else {
            return Ok(false);
        };
        Ok(match self.resolve(&argument.value, None)? {
            Raw::Json(value, path) => {
                self.assumptions
                    .extend(path.map(|path| Assumption(path, Expectation::Equals(value.clone()))));
                *value == true
            }
            raw => matches!(raw, Raw::Literal(ast::Value::Boolean(true))),
        })
    }

    /// A query of just these fields.
    fn document_of(&self, fields: &[&Node<ast::Field>]) -> ast::Document {
        let selection_set: Vec<_> =
            fields.iter().map(|field| ast::Selection::Field((*field).clone())).collect();
        let mut fragments = Fragments::new();
        if let Some(parsed) = self.parsed {
            gather_fragments(&selection_set, &parsed.fragments, &mut fragments);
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
