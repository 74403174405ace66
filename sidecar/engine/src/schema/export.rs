//! The whole of a role's schema, for introspection and SDL. It is large, so it is built for one use.

use std::collections::{BTreeMap, HashSet};

use apollo_compiler::Node;
use apollo_compiler::ast::{self, DirectiveLocation, OperationType};
use apollo_compiler::validation::Valid;

use super::{Member, Schema, Shape, Ty, TypeId, directive_arguments};
use crate::model::{Name, Part};
use crate::{Code, Error, OperationKind};

const DIRECTIVES: [(&str, &[DirectiveLocation], &str); 3] = [
    ("cached", &[DirectiveLocation::Query], "Accepted for Hasura's clients. Nothing is cached."),
    (
        "isolation",
        &[DirectiveLocation::Query, DirectiveLocation::Mutation],
        "The isolation level of a request that is a transaction of its own.",
    ),
    (
        "lock",
        &[DirectiveLocation::Field],
        "Locks the rows of a root field of a query until the transaction ends.",
    ),
];

struct Exporter<'a> {
    schema: &'a Schema,
    /// Holds each name once, for all its uses to share.
    reached: HashSet<Name>,
    waiting: Vec<(Name, TypeId)>,
}

fn ast_name(name: &Name) -> apollo_compiler::Name {
    apollo_compiler::Name::from_arc_unchecked(name.clone())
}

impl Schema {
    pub fn export(&self) -> Result<Valid<apollo_compiler::Schema>, Error> {
        let mut exporter = Exporter { schema: self, reached: HashSet::new(), waiting: Vec::new() };
        let mut document = ast::Document::new();
        document.definitions.push(exporter.roots());
        document.definitions.extend(DIRECTIVES.map(|directive| exporter.directive(directive)));
        let mut types = BTreeMap::new();
        while let Some((name, id)) = exporter.waiting.pop() {
            if !matches!(&*name, "Boolean" | "Float" | "ID" | "Int" | "String") {
                types.insert(name.clone(), exporter.definition(ast_name(&name), &id));
            }
        }
        document.definitions.extend(types.into_values());
        document.to_schema_validate().map_err(|invalid| {
            let first = invalid.errors.iter().next().map(|diagnostic| diagnostic.error.to_string());
            Error::new(Code::Unexpected, format!("the schema is not valid: {}", first.unwrap_or_default()))
        })
    }
}

impl Exporter<'_> {
    fn reach(&mut self, id: &TypeId) -> Name {
        let name = self.schema.name(id);
        if let Some(known) = self.reached.get(&name) {
            return known.clone();
        }
        self.reached.insert(name.clone());
        self.waiting.push((name.clone(), id.clone()));
        name
    }

    fn ty(&mut self, ty: &Ty) -> ast::Type {
        ty.to_ast(&self.reach(&ty.id))
    }

    fn roots(&mut self) -> ast::Definition {
        let mut root_operations = Vec::new();
        for operation in [OperationType::Query, OperationType::Mutation, OperationType::Subscription] {
            let id = TypeId::Root(OperationKind::of(operation));
            if operation.is_query() || !self.schema.define(&id).is_empty() {
                root_operations.push(Node::new((operation, ast_name(&self.reach(&id)))));
            }
        }
        let directives = ast::DirectiveList::new();
        ast::Definition::SchemaDefinition(Node::new(ast::SchemaDefinition {
            description: None,
            directives,
            root_operations,
        }))
    }

    fn directive(
        &mut self,
        (name, locations, description): (&str, &[DirectiveLocation], &str),
    ) -> ast::Definition {
        ast::Definition::DirectiveDefinition(Node::new(ast::DirectiveDefinition {
            description: Some(description.into()),
            name: ast_name(&name.into()),
            arguments: self.inputs(&directive_arguments(name)),
            repeatable: false,
            locations: locations.to_vec(),
        }))
    }

    fn inputs(&mut self, members: &[Member]) -> Vec<Node<ast::InputValueDefinition>> {
        let input = |member: &Member| ast::InputValueDefinition {
            description: member.description.as_deref().map(Node::from),
            name: ast_name(&member.name),
            ty: Node::new(self.ty(&member.ty)),
            default_value: member.default.as_deref().cloned().map(Node::new),
            directives: ast::DirectiveList::new(),
        };
        members.iter().map(input).map(Node::new).collect()
    }

    fn definition(&mut self, name: apollo_compiler::Name, id: &TypeId) -> ast::Definition {
        let definition = self.schema.define(id);
        let members = definition.members.iter();
        let directives = ast::DirectiveList::new();
        let description = match id {
            TypeId::Table(table, Part::Row) => {
                self.schema.table(*table).description.as_deref().map(Node::from)
            }
            _ => None,
        };
        match definition.shape {
            Shape::Scalar => ast::Definition::ScalarTypeDefinition(Node::new(ast::ScalarTypeDefinition {
                description,
                name,
                directives,
            })),
            Shape::Enum => {
                let value = |member: &Member| ast::EnumValueDefinition {
                    description: member.description.as_deref().map(Node::from),
                    value: ast_name(&member.name),
                    directives: ast::DirectiveList::new(),
                };
                let values = members.map(value).map(Node::new).collect();
                let definition = ast::EnumTypeDefinition { description, name, directives, values };
                ast::Definition::EnumTypeDefinition(Node::new(definition))
            }
            Shape::Input => {
                let fields = self.inputs(&definition.members);
                let definition = ast::InputObjectTypeDefinition { description, name, directives, fields };
                ast::Definition::InputObjectTypeDefinition(Node::new(definition))
            }
            Shape::Object => {
                let field = |member: &Member| ast::FieldDefinition {
                    description: member.description.as_deref().map(Node::from),
                    name: ast_name(&member.name),
                    arguments: self.inputs(&self.schema.arguments(id, member)),
                    ty: self.ty(&member.ty),
                    directives: ast::DirectiveList::new(),
                };
                let fields = members.map(field).map(Node::new).collect();
                let implements_interfaces = Vec::new();
                let definition = ast::ObjectTypeDefinition {
                    description,
                    name,
                    implements_interfaces,
                    directives,
                    fields,
                };
                ast::Definition::ObjectTypeDefinition(Node::new(definition))
            }
        }
    }
}
