//! Turns a value in the document into JSON, leaving its variables open.

use apollo_compiler::{Name, Node, ast};
use serde_json::{Map, Value};

use super::input::{Input, Raw, given_twice};
use super::{JsonTemplate, Planner};
use crate::base::Error;
use crate::model::{TableType, TypeKind};
use crate::schema::{Member, Shape, Ty, TypeId};

const NULL: JsonTemplate = JsonTemplate::Constant(Value::Null);

impl<'a> Planner<'a> {
    pub(super) fn template(&mut self, input: &Input<'a>) -> Result<JsonTemplate, Error> {
        self.raw_template(input.raw.clone(), Some(&input.ty))
    }

    /// Also checks what JSON cannot express: the types of variables, and that an enum value has no quotes.
    fn raw_template(&mut self, raw: Raw<'a>, ty: Option<&Ty>) -> Result<JsonTemplate, Error> {
        self.spend(1)?;
        let literal = match raw {
            Raw::Json(_, Some(path)) => return Ok(JsonTemplate::Variable(path)),
            Raw::Json(value, None) => return Ok(JsonTemplate::Constant(value.clone())),
            Raw::Omitted(_) => return Ok(NULL),
            Raw::Literal(literal) => literal,
        };
        let number = |digits: &str| digits.parse().map_or(Value::Null, Value::Number);
        Ok(JsonTemplate::Constant(match literal {
            ast::Value::List(items) => return self.list_template(items, ty),
            ast::Value::Object(fields) => return self.object_template(fields, ty),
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
            TypeId::Scalar(ty) => matches!(ty.kind, TypeKind::Enum(_)),
            _ => self.schema.definition(id).shape == Shape::Enum,
        }
    }

    fn list_template(
        &mut self,
        items: &'a [Node<ast::Value>],
        ty: Option<&Ty>,
    ) -> Result<JsonTemplate, Error> {
        let item_ty = ty.filter(|ty| ty.lists > 0).map(Ty::item);
        let mut templates = Vec::with_capacity(items.len());
        for item in items {
            let raw = self.resolve(item, item_ty.as_ref())?;
            templates.push(self.raw_template(raw, item_ty.as_ref())?);
        }
        if !templates.iter().all(is_constant) {
            return Ok(JsonTemplate::List(templates));
        }
        Ok(JsonTemplate::Constant(templates.into_iter().map(into_constant).collect()))
    }

    fn object_template(
        &mut self,
        fields: &'a [(Name, Node<ast::Value>)],
        ty: Option<&Ty>,
    ) -> Result<JsonTemplate, Error> {
        let id = ty.map(|ty| &ty.id).filter(|id| !matches!(id, TypeId::Scalar(_)));
        let definition = id.map(|id| self.schema.definition(id));
        let is_filter = matches!(id, Some(TypeId::Comparison(_) | TypeId::Table(_, TableType::Filter)));
        let mut templates = indexmap::IndexMap::with_capacity(fields.len());
        for (name, value) in fields {
            let member = definition.as_ref().and_then(|definition| definition.member(name));
            let place = member.map(Member::place);
            let raw = self.resolve(value, place.as_ref())?;
            // An unsent variable leaves its column out. In JSON or a filter, dropping a key would match
            // more rows.
            if matches!(raw, Raw::Omitted(_)) && member.is_some() && !is_filter {
                continue;
            }
            if templates
                .insert(self.spend_on(name)?.to_owned(), self.raw_template(raw, place.as_ref())?)
                .is_some()
            {
                return Err(given_twice(name));
            }
        }
        if !templates.values().all(is_constant) {
            return Ok(JsonTemplate::Object(templates.into_iter().collect()));
        }
        let object: Map<_, _> =
            templates.into_iter().map(|(key, value)| (key, into_constant(value))).collect();
        Ok(JsonTemplate::Constant(object.into()))
    }
}

fn is_constant(template: &JsonTemplate) -> bool {
    matches!(template, JsonTemplate::Constant(_))
}

fn into_constant(template: JsonTemplate) -> Value {
    if let JsonTemplate::Constant(value) = template { value } else { Value::Null }
}
