//! Writes the JSON of an introspection query. Our schemas have no abstract types.

use apollo_compiler::ast::{self, OperationType, Type};
use apollo_compiler::{Name, Node};

use super::definitions::Members;
use super::{STANDARD, TypeIndex};
use crate::schema::Shape;

/// A selected field, with its fragments expanded.
pub(crate) struct SelectedField<'a> {
    pub key: &'a str,
    pub field: &'a str,
    /// The type that has the field, which is the answer to `__typename`.
    pub owner: &'a str,
    /// Its argument `includeDeprecated`.
    pub with_deprecated: bool,
    pub inner: Vec<SelectedField<'a>>,
}

pub(crate) enum Target<'a> {
    Schema,
    Type(&'a str),
}

impl TypeIndex<'_> {
    /// `None` if the answer would be longer than `most` bytes.
    pub fn answer(&self, target: Target<'_>, selected: &[SelectedField<'_>], most: usize) -> Option<String> {
        let mut writer = JsonWriter { index: self, text: Vec::new(), most };
        match target {
            Target::Schema => writer.schema(selected),
            Target::Type(name) => writer.named(Name::new(name).ok().as_ref(), selected),
        }
        String::from_utf8(writer.text).ok().filter(|text| text.len() <= most)
    }
}

struct JsonWriter<'a> {
    index: &'a TypeIndex<'a>,
    text: Vec<u8>,
    most: usize,
}

impl JsonWriter<'_> {
    fn raw(&mut self, json: &str) {
        self.text.extend_from_slice(json.as_bytes());
    }

    fn string(&mut self, text: Option<&str>) {
        _ = serde_json::to_writer(&mut self.text, &text);
    }

    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, mut each: impl FnMut(&mut Self, T)) {
        self.raw("[");
        for (at, item) in items.into_iter().enumerate() {
            if self.text.len() > self.most {
                return;
            }
            self.raw(if at == 0 { "" } else { "," });
            each(self, item);
        }
        self.raw("]");
    }

    /// A field for which `each` writes nothing is null, or false if it is a boolean.
    fn object(
        &mut self,
        selected: &[SelectedField<'_>],
        mut each: impl FnMut(&mut Self, &SelectedField<'_>),
    ) {
        self.raw("{");
        for (at, one @ SelectedField { key, field, owner, .. }) in selected.iter().enumerate() {
            self.raw(if at == 0 { "\"" } else { ",\"" });
            self.raw(key);
            self.raw("\":");
            let start = self.text.len();
            match *field {
                "__typename" => self.string(Some(owner)),
                _ => each(self, one),
            }
            if self.text.len() == start {
                self.raw(if matches!(*field, "isDeprecated" | "isRepeatable") { "false" } else { "null" });
            }
        }
        self.raw("}");
    }

    fn schema(&mut self, selected: &[SelectedField<'_>]) {
        let index = self.index;
        let root =
            |wanted| index.roots.iter().find(|(operation, _)| *operation == wanted).map(|(_, name)| name);
        self.object(selected, |out, SelectedField { field, inner, .. }| match *field {
            "queryType" => out.named(root(OperationType::Query), inner),
            "mutationType" => out.named(root(OperationType::Mutation), inner),
            "subscriptionType" => out.named(root(OperationType::Subscription), inner),
            "types" => out.list(index.names(), |out, name| out.named(Some(name), inner)),
            "directives" => {
                let directives =
                    STANDARD.directive_definitions.values().cloned().chain(index.own_directives());
                out.list(directives, |out, directive| out.directive(&directive, inner));
            }
            _ => {}
        });
    }

    fn directive(&mut self, directive: &ast::DirectiveDefinition, selected: &[SelectedField<'_>]) {
        self.object(selected, |out, SelectedField { field, inner, .. }| match *field {
            "name" => out.string(Some(&directive.name)),
            "description" => out.string(directive.description.as_deref()),
            "locations" => out.list(&directive.locations, |out, location| out.string(Some(location.name()))),
            "args" => out.inputs(&directive.arguments, inner),
            _ => {}
        });
    }

    fn ty(&mut self, ty: &Type, selected: &[SelectedField<'_>]) {
        let (kind, wrapped) = match ty {
            Type::Named(name) => return self.named(Some(name), selected),
            Type::List(item) => ("LIST", (**item).clone()),
            required => ("NON_NULL", required.clone().nullable()),
        };
        self.object(selected, |out, SelectedField { field, inner, .. }| match *field {
            "kind" => out.string(Some(kind)),
            "ofType" => out.ty(&wrapped, inner),
            _ => {}
        });
    }

    fn named(&mut self, name: Option<&Name>, selected: &[SelectedField<'_>]) {
        let index = self.index;
        let Some((name, shape)) = name.and_then(|name| Some((name, index.shape(name)?))) else {
            return self.raw("null");
        };
        let described = std::cell::LazyCell::new(|| index.describe(name));
        self.object(selected, |out, SelectedField { field, inner, with_deprecated, .. }| match *field {
            "name" => out.string(Some(name)),
            "kind" => out.string(Some(match shape {
                Shape::Scalar => "SCALAR",
                Shape::Enum => "ENUM",
                Shape::Input => "INPUT_OBJECT",
                Shape::Object => "OBJECT",
            })),
            "interfaces" if shape == Shape::Object => out.raw("[]"),
            "description" => out.string(described.as_ref().and_then(|it| it.description.as_deref())),
            "fields" | "inputFields" | "enumValues" => {
                let is_shown =
                    |directives: &ast::DirectiveList| *with_deprecated || !directives.has("deprecated");
                match (*field, described.as_ref().map(|it| &it.members)) {
                    ("fields", Some(Members::Fields(fields))) => out
                        .list(fields.iter().filter(|it| is_shown(&it.directives)), |out, it| {
                            out.field(it, inner)
                        }),
                    ("inputFields", Some(Members::Inputs(inputs))) => out.inputs(inputs, inner),
                    ("enumValues", Some(Members::Values(values))) => out
                        .list(values.iter().filter(|it| is_shown(&it.directives)), |out, it| {
                            out.value(it, inner)
                        }),
                    _ => {}
                }
            }
            _ => {}
        });
    }

    fn field(&mut self, definition: &ast::FieldDefinition, selected: &[SelectedField<'_>]) {
        self.object(selected, |out, SelectedField { field, inner, .. }| match *field {
            "name" => out.string(Some(&definition.name)),
            "description" => out.string(definition.description.as_deref()),
            "args" => out.inputs(&definition.arguments, inner),
            "type" => out.ty(&definition.ty, inner),
            other => out.deprecation(other, &definition.directives),
        });
    }

    fn inputs(&mut self, inputs: &[Node<ast::InputValueDefinition>], selected: &[SelectedField<'_>]) {
        self.list(inputs, |out, input| {
            out.object(selected, |out, SelectedField { field, inner, .. }| match *field {
                "name" => out.string(Some(&input.name)),
                "description" => out.string(input.description.as_deref()),
                "defaultValue" => {
                    out.string(input.default_value.as_ref().map(ToString::to_string).as_deref())
                }
                "type" => out.ty(&input.ty, inner),
                _ => {}
            });
        });
    }

    fn value(&mut self, value: &ast::EnumValueDefinition, selected: &[SelectedField<'_>]) {
        self.object(selected, |out, SelectedField { field, .. }| match *field {
            "name" => out.string(Some(&value.value)),
            "description" => out.string(value.description.as_deref()),
            other => out.deprecation(other, &value.directives),
        });
    }

    fn deprecation(&mut self, field: &str, directives: &ast::DirectiveList) {
        match (field, directives.get("deprecated")) {
            ("isDeprecated", Some(_)) => self.raw("true"),
            ("deprecationReason", Some(directive)) => {
                self.string(directive.specified_argument_by_name("reason").and_then(|it| it.as_str()))
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::STANDARD;

    /// The writer answers null for a field that it does not know, so a new one must be noticed.
    #[test]
    fn the_standard_has_no_required_field_that_is_not_answered() {
        let objects = STANDARD.types.keys().filter_map(|name| STANDARD.get_object(name));
        let fields = objects.flat_map(|object| object.fields.values());
        let required: BTreeSet<_> =
            fields.filter(|it| it.ty.is_non_null()).map(|it| it.name.as_str()).collect();
        let answered = [
            "args",
            "directives",
            "isDeprecated",
            "isRepeatable",
            "kind",
            "locations",
            "name",
            "queryType",
            "type",
            "types",
        ];
        assert_eq!(required, answered.into());
    }
}
