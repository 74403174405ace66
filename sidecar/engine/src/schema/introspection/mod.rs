//! A role's whole schema, as SDL and as the answers to `__schema` and `__type`.
//!
//! apollo-compiler's own executor needs every type at once and builds its answer as a tree, which for
//! hundreds of tables is more memory than a sidecar has. Here types are defined and written one by one.

mod answer;
mod definitions;

use std::collections::{BTreeMap, HashSet};
use std::sync::LazyLock;

use apollo_compiler::ast::{self, OperationType};
use apollo_compiler::validation::Valid;
use apollo_compiler::{Name, Node};

pub(crate) use self::answer::{SelectedField, Target};
use self::definitions::{DIRECTIVES, ast_name};
use crate::base::{Code, Error, OperationKind};
use crate::schema::{Schema, Shape, TypeId, directive_arguments};

/// What every schema has: the types of introspection, and the standard directives.
pub(crate) static STANDARD: LazyLock<Valid<apollo_compiler::Schema>> = LazyLock::new(|| {
    let text = "schema { query: query_root } type query_root { _: Boolean }";
    apollo_compiler::Schema::parse_and_validate(text, "standard")
        .unwrap_or_else(|it| Valid::assume_valid(it.partial))
});

/// The types that a role can reach.
pub(crate) struct TypeIndex<'a> {
    schema: &'a Schema,
    roots: Vec<(OperationType, Name)>,
    types: BTreeMap<Name, (TypeId, Shape)>,
}

impl<'a> TypeIndex<'a> {
    pub fn new(schema: &'a Schema) -> Self {
        let mut index = Self { schema, roots: Vec::new(), types: BTreeMap::new() };
        let arguments = DIRECTIVES.iter().flat_map(|(name, ..)| directive_arguments(name));
        let mut waiting: Vec<_> = arguments.map(|argument| argument.ty.id).collect();
        for operation in [OperationType::Query, OperationType::Mutation, OperationType::Subscription] {
            let id = TypeId::Root(OperationKind::of(operation));
            if operation.is_query() || !schema.define(&id).is_empty() {
                index.roots.push((operation, ast_name(&schema.name(&id))));
                waiting.push(id);
            }
        }
        let mut seen: HashSet<_> = waiting.iter().cloned().collect();
        while let Some(id) = waiting.pop() {
            let definition = schema.define(&id);
            for member in &definition.members {
                let arguments = if definition.shape == Shape::Object {
                    schema.arguments(&id, member)
                } else {
                    Vec::new()
                };
                let used = arguments.iter().chain([member]).map(|member| &member.ty.id);
                waiting.extend(used.filter(|id| seen.insert((*id).clone())).cloned());
            }
            index.types.insert(ast_name(&schema.name(&id)), (id, definition.shape));
        }
        index
    }

    pub fn sdl(&self) -> Result<String, Error> {
        let mut document = ast::Document::new();
        document.definitions.push(ast::Definition::SchemaDefinition(Node::new(ast::SchemaDefinition {
            description: None,
            directives: ast::DirectiveList::new(),
            root_operations: self.roots.iter().cloned().map(Node::new).collect(),
        })));
        document.definitions.extend(self.own_directives().map(ast::Definition::DirectiveDefinition));
        let own = self
            .types
            .keys()
            .filter(|name| !matches!(name.as_str(), "Boolean" | "Float" | "ID" | "Int" | "String"));
        document
            .definitions
            .extend(own.filter_map(|name| self.describe(name)).map(|it| it.into_definition()));
        match document.to_schema_validate() {
            Ok(schema) => Ok(schema.to_string()),
            Err(invalid) => {
                let first = invalid.errors.iter().next().map(|diagnostic| diagnostic.error.to_string());
                Err(Error::new(
                    Code::Unexpected,
                    format!("the schema is not valid: {}", first.unwrap_or_default()),
                ))
            }
        }
    }
}
