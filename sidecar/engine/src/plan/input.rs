//! Reads arguments against their types, alike from the document and from variables.

use std::sync::Arc;

use apollo_compiler::{Node, ast};
use serde_json::Value;

use super::variables::{Assumption, Expectation, Key, Path, Slot};
use super::{JsonTemplate, Planner};
use crate::base::{Error, hints};
use crate::ir::values::{self, Codec};
use crate::ir::{Expr, Param};
use crate::model::{Name, PgType};
use crate::schema::{Meaning, Member, Ty};

#[derive(Clone)]
pub(super) enum Raw<'a> {
    Literal(&'a ast::Value),
    /// JSON, with its path in the variables if it came from them.
    Json(&'a Value, Option<Path>),
    /// A variable that was not sent.
    Omitted(&'a str),
}

/// The value of an argument, an input field or a list's item.
#[derive(Clone)]
pub(super) struct Input<'a> {
    pub(super) name: Name,
    pub(super) meaning: Meaning,
    pub(super) ty: Ty,
    pub(super) raw: Raw<'a>,
    /// Where the value, or the variable that holds it, is in the document.
    pub(super) offset: Option<usize>,
}

impl<'a> Input<'a> {
    pub fn constant(member: &Member, value: &'a Value) -> Self {
        Self::new(member, Raw::Json(value, None), None)
    }

    fn new(member: &Member, raw: Raw<'a>, offset: Option<usize>) -> Self {
        Self { name: member.name.clone(), meaning: member.meaning, ty: member.ty.clone(), raw, offset }
    }

    pub(super) fn is_omitted(&self) -> bool {
        matches!(self.raw, Raw::Omitted(_))
    }

    pub(super) fn mismatch(&self, expected: &str) -> Error {
        let found = match &self.raw {
            Raw::Literal(ast::Value::List(_)) => "a list".to_owned(),
            Raw::Literal(ast::Value::Object(_)) => "an object".to_owned(),
            Raw::Literal(ast::Value::String(_)) => "a string".to_owned(),
            Raw::Literal(other) => other.to_string(),
            Raw::Json(value, _) => values::describe(value),
            Raw::Omitted(variable) => format!("${variable}, which was not sent"),
        };
        Error::invalid(format!("expected {expected} for \"{}\", but found {found}", self.name))
            .at_offset(self.offset)
    }
}

pub(super) fn given_twice(name: &str) -> Error {
    Error::invalid(format!("the field \"{name}\" is given twice"))
}

/// The arguments of a field, or the fields of an input object, in the order given.
pub(super) struct Inputs<'a>(pub Vec<Input<'a>>);

impl<'a> Inputs<'a> {
    /// The inputs, except those whose variable was not sent.
    pub fn given(&self) -> impl Iterator<Item = &Input<'a>> {
        self.0.iter().filter(|input| !input.is_omitted())
    }

    pub fn get(&self, word: &'static str) -> Option<&Input<'a>> {
        self.given().find(|input| input.meaning == Meaning::Word(word))
    }

    pub fn required(&self, word: &'static str) -> Result<&Input<'a>, Error> {
        self.get(word).ok_or_else(|| Error::invalid(format!("\"{word}\" is required")))
    }
}

impl<'a> Planner<'a> {
    pub(super) fn assume(&mut self, input: &Input<'a>, test: impl FnOnce(&Value) -> Expectation) {
        if let Raw::Json(value, Some(path)) = &input.raw {
            self.work += path.len();
            self.assumptions.push(Assumption(path.clone(), test(value)));
        }
    }

    pub(super) fn is_null(&mut self, input: &Input<'a>) -> bool {
        self.assume(input, |value| Expectation::Null(value.is_null()));
        matches!(input.raw, Raw::Literal(ast::Value::Null) | Raw::Json(Value::Null, _) | Raw::Omitted(_))
    }

    /// The input with this name, unless it is absent or null.
    pub(super) fn optional<'i>(
        &mut self,
        inputs: &'i Inputs<'a>,
        word: &'static str,
    ) -> Option<&'i Input<'a>> {
        inputs.get(word).filter(|input| !self.is_null(input))
    }

    pub(super) fn arguments(
        &mut self,
        members: &[Member],
        given: &'a [Node<ast::Argument>],
        owner: &str,
    ) -> Result<Inputs<'a>, Error> {
        let inputs = given.iter().map(|argument| {
            let member = members.iter().find(|member| *member.name == *argument.name);
            let member = member.ok_or_else(|| {
                let error = Error::invalid(format!("{owner} has no argument \"{}\"", argument.name))
                    .depending_on_role();
                error
                    .with_hint(hints::nearest(&argument.name, Member::names(members)))
                    .at_span(argument.location())
            })?;
            self.literal_input(member, &argument.value)
        });
        let inputs = inputs.collect::<Result<_, Error>>()?;
        self.complete(members, inputs)
    }

    fn literal_input(&self, member: &Member, value: &'a Node<ast::Value>) -> Result<Input<'a>, Error> {
        let offset = value.location().map(|span| span.offset());
        let raw = self.resolve(value, Some(&member.place())).map_err(|error| error.at_offset(offset))?;
        Ok(Input::new(member, raw, offset))
    }

    fn complete(&mut self, members: &[Member], inputs: Vec<Input<'a>>) -> Result<Inputs<'a>, Error> {
        self.spend(1 + inputs.len())?;
        let mut required = members.iter().filter(|member| member.must_be_given());
        if self.schema.model.naming.is_camel() {
            let twice = inputs
                .iter()
                .enumerate()
                .find(|(at, input)| inputs[..*at].iter().any(|it| it.meaning == input.meaning));
            twice.map_or(Ok(()), |(_, input)| Err(given_twice(&input.name)))?;
        }
        match required.find(|member| !inputs.iter().any(|input| input.meaning == member.meaning)) {
            Some(missing) => Err(Error::invalid(format!("\"{}\" is required", missing.name))),
            None => Ok(Inputs(inputs)),
        }
    }

    pub(super) fn fields(&mut self, input: &Input<'a>) -> Result<Inputs<'a>, Error> {
        let schema = self.schema;
        let definition = schema.definition(&input.ty.id);
        let member = |name: &str| {
            let member = definition.member(name).filter(|member| member.meaning != Meaning::Placeholder);
            member.ok_or_else(|| schema.unknown_field(&input.ty.id, name))
        };
        let mut inputs: Vec<Input<'a>> = Vec::new();
        match &input.raw {
            Raw::Literal(ast::Value::Object(fields)) => {
                for (name, value) in fields {
                    if inputs.iter().any(|earlier| *earlier.name == **name) {
                        return Err(given_twice(name));
                    }
                    inputs.push(self.literal_input(
                        member(name).map_err(|error| error.at_span(name.location()))?,
                        value,
                    )?);
                }
            }
            Raw::Json(Value::Object(fields), path) => {
                for (name, value) in fields {
                    let path = path.as_ref().map(|path| path.then(Key::Field(name.clone())));
                    inputs.push(Input::new(member(name)?, Raw::Json(value, path), input.offset));
                }
                self.assume(input, |_| Expectation::Keys(fields.keys().cloned().collect()));
            }
            _ => return Err(input.mismatch("an object")),
        }
        self.complete(&definition.members, inputs)
    }

    /// One value that is no list counts as a list of itself.
    pub(super) fn items(&mut self, input: &Input<'a>) -> Result<Vec<Input<'a>>, Error> {
        self.assume(input, |value| Expectation::Length(value.as_array().map(Vec::len)));
        let ty = input.ty.item();
        let raws = match &input.raw {
            Raw::Literal(ast::Value::Null) | Raw::Json(Value::Null, _) | Raw::Omitted(_) => {
                return Err(input.mismatch("a list"));
            }
            Raw::Literal(ast::Value::List(items)) => {
                self.spend(items.len())?;
                items.iter().map(|item| self.resolve(item, Some(&ty))).collect::<Result<_, _>>()?
            }
            Raw::Json(Value::Array(items), path) => {
                self.spend(items.len() * (1 + path.as_ref().map_or(0, Path::len)))?;
                let item = |(at, item)| Raw::Json(item, path.as_ref().map(|path| path.then(Key::Item(at))));
                items.iter().enumerate().map(item).collect()
            }
            single => vec![single.clone()],
        };
        let item = |raw| Input { ty: ty.clone(), raw, ..input.clone() };
        Ok(raws.into_iter().map(item).collect())
    }

    /// Reads an enum value that decides the SQL, so the plan holds only for that value.
    pub(super) fn choice(&mut self, input: &Input<'a>) -> Result<Meaning, Error> {
        let name = match &input.raw {
            Raw::Literal(ast::Value::Enum(name)) => name.as_str(),
            Raw::Json(Value::String(name), _) => name,
            _ => "",
        };
        let definition = self.schema.definition(&input.ty.id);
        let meaning = definition.member(name).map(|member| member.meaning);
        let meaning = meaning.filter(|meaning| *meaning != Meaning::Placeholder).ok_or_else(|| {
            let error = input.mismatch(&format!("a value of {}", self.schema.name(&input.ty.id)));
            error.depending_on_role().with_hint(hints::choices(name, Member::names(&definition.members)))
        })?;
        self.assume(input, |value| Expectation::Equals(value.clone()));
        Ok(meaning)
    }

    /// The value of one of the enums that every schema has.
    pub(super) fn word(&mut self, input: &Input<'a>) -> Result<&'static str, Error> {
        Ok(if let Meaning::Word(word) = self.choice(input)? { word } else { "" })
    }

    /// A list of columns by name, each once.
    pub(super) fn column_list(&mut self, input: Option<&Input<'a>>) -> Result<Vec<usize>, Error> {
        let mut columns = Vec::new();
        for item in input.map(|input| self.items(input)).transpose()?.unwrap_or_default() {
            match self.choice(&item)? {
                Meaning::Column(column) if !columns.contains(&column) => columns.push(column),
                _ => {}
            }
        }
        Ok(columns)
    }

    /// Reads a boolean that decides the SQL, so the plan holds only for that value.
    pub(super) fn boolean(&mut self, input: &Input<'a>) -> Result<bool, Error> {
        let (Raw::Literal(&ast::Value::Boolean(truth)) | Raw::Json(&Value::Bool(truth), _)) = input.raw
        else {
            return Err(input.mismatch("true or false"));
        };
        self.assume(input, |value| Expectation::Equals(value.clone()));
        Ok(truth)
    }

    pub(super) fn flag(&mut self, inputs: &Inputs<'a>, word: &'static str) -> Result<bool, Error> {
        self.optional(inputs, word).map_or(Ok(false), |input| self.boolean(input))
    }

    /// Makes a parameter of the input, so that the plan serves any value of it.
    pub(super) fn param(&mut self, input: &Input<'a>, codec: Codec) -> Result<Param, Error> {
        match self.template(input)? {
            JsonTemplate::Constant(value) => codec
                .encode(&value)
                .map(Param::constant)
                .map_err(|it| it.within(&input.name).at_offset(input.offset)),
            template => {
                self.slots.push(Slot::Value(template, codec, input.offset));
                Ok(Param::Slot(self.slots.len() - 1))
            }
        }
    }

    pub(super) fn value(&mut self, input: &Input<'a>, ty: &Arc<PgType>) -> Result<Expr, Error> {
        Ok(Expr::Value(self.param(input, Codec::Required(ty.clone()))?, ty.clone()))
    }

    pub(super) fn nullable_value(&mut self, input: &Input<'a>, ty: &Arc<PgType>) -> Result<Expr, Error> {
        Ok(Expr::Value(self.param(input, Codec::Nullable(ty.clone()))?, ty.clone()))
    }
}
