//! Turns a value in the document into JSON, leaving its variables open.

use apollo_compiler::{Name, Node, ast};
use serde_json::{Map, Value};

use super::input::{Input, Raw};
use super::{Pattern, Planner};
use crate::Error;
use crate::model::{Kind, Part};
use crate::schema::{Member, Shape, Ty, TypeId};

const NULL: Pattern = Pattern::Constant(Value::Null);

impl<'a> Planner<'a> {
    pub(super) fn pattern(&mut self, input: &Input<'a>) -> Result<Pattern, Error> {
        self.raw_pattern(input.raw.clone(), Some(&input.ty))
    }

    /// Checks only what the JSON will no longer show: the variables' types, and enum against string.
    fn raw_pattern(&mut self, raw: Raw<'a>, ty: Option<&Ty>) -> Result<Pattern, Error> {
        self.spend(1)?;
        let literal = match raw {
            Raw::Json(_, Some(path)) => return Ok(Pattern::Variable(path)),
            Raw::Json(value, None) => return Ok(Pattern::Constant(value.clone())),
            Raw::Omitted(_) => return Ok(NULL),
            Raw::Literal(literal) => literal,
        };
        let number = |digits: &str| digits.parse().map_or(Value::Null, Value::Number);
        Ok(Pattern::Constant(match literal {
            ast::Value::List(items) => return self.list_pattern(items, ty),
            ast::Value::Object(fields) => return self.object_pattern(fields, ty),
            ast::Value::Null | ast::Value::Variable(_) => Value::Null,
            ast::Value::Enum(name) => self.spend_on(name)?.into(),
            ast::Value::String(text) => {
                if let Some(ty) = ty.filter(|ty| self.is_enum(&ty.id)) {
                    let name = self.schema.name(&ty.id);
                    return Err(Error::invalid(format!(
                        "a value of the enum {name} is written without quotes"
                    )));
                }
                self.spend_on(text)?.into()
            }
            ast::Value::Int(digits) => number(self.spend_on(digits.as_str())?),
            ast::Value::Float(digits) => number(self.spend_on(digits.as_str())?),
            ast::Value::Boolean(truth) => (*truth).into(),
        }))
    }

    fn is_enum(&self, id: &TypeId) -> bool {
        match id {
            TypeId::Scalar(ty) => matches!(ty.kind, Kind::Enum(_)),
            _ => self.schema.definition(id).shape == Shape::Enum,
        }
    }

    fn list_pattern(&mut self, items: &'a [Node<ast::Value>], ty: Option<&Ty>) -> Result<Pattern, Error> {
        let item_ty = ty.filter(|ty| ty.lists > 0).map(Ty::item);
        let mut patterns = Vec::with_capacity(items.len());
        for item in items {
            let raw = self.resolve(item, item_ty.as_ref())?;
            patterns.push(self.raw_pattern(raw, item_ty.as_ref())?);
        }
        if !patterns.iter().all(is_constant) {
            return Ok(Pattern::List(patterns));
        }
        Ok(Pattern::Constant(patterns.into_iter().map(into_constant).collect()))
    }

    fn object_pattern(
        &mut self,
        fields: &'a [(Name, Node<ast::Value>)],
        ty: Option<&Ty>,
    ) -> Result<Pattern, Error> {
        let id = ty.map(|ty| &ty.id).filter(|id| !matches!(id, TypeId::Scalar(_)));
        let definition = id.map(|id| self.schema.definition(id));
        let is_filter = matches!(id, Some(TypeId::Comparison(_) | TypeId::Table(_, Part::Filter)));
        let mut patterns = indexmap::IndexMap::with_capacity(fields.len());
        for (name, value) in fields {
            let member = definition.as_ref().and_then(|definition| definition.member(name));
            let place = member.map(Member::place);
            let raw = self.resolve(value, place.as_ref())?;
            // A column then keeps its default. In JSON or in a filter, a missing key would match more.
            if matches!(raw, Raw::Omitted(_)) && member.is_some() && !is_filter {
                continue;
            }
            if patterns
                .insert(self.spend_on(name)?.to_owned(), self.raw_pattern(raw, place.as_ref())?)
                .is_some()
            {
                return Err(Error::invalid(format!("the field \"{name}\" is given twice")));
            }
        }
        if !patterns.values().all(is_constant) {
            return Ok(Pattern::Object(patterns.into_iter().collect()));
        }
        let object: Map<_, _> =
            patterns.into_iter().map(|(key, value)| (key, into_constant(value))).collect();
        Ok(Pattern::Constant(object.into()))
    }
}

fn is_constant(pattern: &Pattern) -> bool {
    matches!(pattern, Pattern::Constant(_))
}

fn into_constant(pattern: Pattern) -> Value {
    if let Pattern::Constant(value) = pattern { value } else { Value::Null }
}
