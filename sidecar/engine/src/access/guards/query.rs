//! Compiles a permission query into a condition on the values of one row.

use std::sync::Arc;

use apollo_compiler::diagnostic::ToCliReport;
use apollo_compiler::parser::{SourceMap, SourceSpan};
use apollo_compiler::{Name, Node, ast};
use graphql_tx_config::{PermissionQuery, WriteOperation};
use serde_json::Value;

use super::{RowVariable, find_table};
use crate::access::filter::FilterReader;
use crate::ir::{Expr, Filter, Rows};
use crate::model::operators::{self, Operand};
use crate::model::{Column, Model, PgType, Table, TypeKind};

type Fields = [(Name, Node<ast::Value>)];

/// Adds the row variables that it uses to `variables`. An error says where in the query it lies.
pub(super) fn compile(
    model: &Model,
    table: usize,
    entry: &PermissionQuery,
    variables: &mut Vec<RowVariable>,
) -> Result<Filter, String> {
    let document = ast::Document::parse(&entry.query, "query").map_err(|invalid| {
        let first = invalid.errors.iter().next();
        first.map(|it| placed(ToCliReport::location(it.error), it.sources, it.error)).unwrap_or_default()
    })?;
    let mut compiler =
        Compiler { model, table, operation: entry.operation, sources: &document.sources, variables };
    let operation = match &document.definitions[..] {
        [ast::Definition::OperationDefinition(only)] if only.operation_type.is_query() => only,
        all => {
            return Err(compiler.at(
                all.last().and_then(ast::Definition::location),
                "expected one query, with no fragments",
            ));
        }
    };
    let conditions =
        operation.selection_set.iter().map(|selection| compiler.exists(selection, operation.location()));
    conditions.collect::<Result<Vec<_>, _>>().map(Filter::all)
}

struct Compiler<'a> {
    model: &'a Model,
    /// The table that is written.
    table: usize,
    operation: WriteOperation,
    sources: &'a SourceMap,
    variables: &'a mut Vec<RowVariable>,
}

impl Compiler<'_> {
    fn at(&self, place: Option<SourceSpan>, reason: impl std::fmt::Display) -> String {
        placed(place, self.sources, reason)
    }

    fn exists(
        &mut self,
        selection: &ast::Selection,
        operation: Option<SourceSpan>,
    ) -> Result<Filter, String> {
        let expected = "expected a field of the form some<Table>Exists(filter: ...)";
        let ast::Selection::Field(field) = selection else { return Err(self.at(operation, expected)) };
        let stem = field
            .name
            .strip_prefix(['s', 'S'])
            .and_then(|rest| rest.strip_prefix("ome")?.strip_suffix("Exists"));
        let stem = stem.filter(|_| field.selection_set.is_empty() && field.directives.is_empty());
        let table = find_table(self.model, stem.ok_or_else(|| self.at(field.location(), expected))?);
        let table = table.map_err(|reason| self.at(field.location(), reason))?;
        let filter = match &field.arguments[..] {
            [] => Filter::TRUE,
            [only] if only.name == "filter" => self.filter(table, &only.value)?,
            _ => return Err(self.at(field.location(), "the only argument is filter")),
        };
        Ok(Rows::of_table(self.model, table).any(filter))
    }

    fn filter(&mut self, table: usize, value: &Node<ast::Value>) -> Result<Filter, String> {
        let fields = value.as_object().ok_or_else(|| self.at(value.location(), "expected an object"))?;
        let parts = fields.iter().map(|(name, value)| self.entry(table, name, value));
        parts.collect::<Result<Vec<_>, _>>().map(Filter::all)
    }

    fn entry(&mut self, table: usize, name: &Name, value: &Node<ast::Value>) -> Result<Filter, String> {
        let here = &self.model.tables[table];
        let needs_arguments =
            |compiler: &Self| compiler.at(name.location(), format_args!("{name} needs arguments"));
        if let Some(column) = find_column(here, name).map(|at| &here.columns[at]) {
            if column.needs_arguments() {
                return Err(needs_arguments(self));
            }
            return self.comparisons(table, column, value);
        }
        if let Some(at) = here.links.iter().position(|link| *link.field == **name) {
            if here.links[at].needs_arguments() {
                return Err(needs_arguments(self));
            }
            let filter = self.filter(here.links[at].target, value)?;
            return Ok(Rows::of_link(self.model, table, at).any(filter));
        }
        let mut each =
            || items(value).iter().map(|item| self.filter(table, item)).collect::<Result<Vec<_>, _>>();
        match name.as_str() {
            "_and" | "AND" => each().map(Filter::all),
            "_or" | "OR" => each().map(Filter::Any),
            "_not" | "NOT" => each().map(|parts| Filter::Any(parts).negate()),
            _ => Err(self.at(name.location(), format_args!("{} has no field {name}", here.relation.name))),
        }
    }

    /// A plain value is short for `_eq`, and `null` for `_is_null`.
    fn comparisons(
        &mut self,
        table: usize,
        column: &Arc<Column>,
        value: &Node<ast::Value>,
    ) -> Result<Filter, String> {
        let is_operators =
            |fields: &Fields| !fields.is_empty() && fields.iter().all(|(name, _)| name.starts_with('_'));
        match &**value {
            ast::Value::Null => Ok(Filter::IsNull(Expr::of(column))),
            ast::Value::Object(fields) if is_operators(fields) => {
                let parts =
                    fields.iter().map(|(operator, value)| self.comparison(table, column, operator, value));
                parts.collect::<Result<Vec<_>, _>>().map(Filter::all)
            }
            _ => self.comparison(table, column, "_eq", value),
        }
    }

    fn comparison(
        &mut self,
        table: usize,
        column: &Arc<Column>,
        operator: &str,
        value: &Node<ast::Value>,
    ) -> Result<Filter, String> {
        let (left, ty) = (Expr::of(column), column.ty.unrestricted());
        let is_variable = |item: &Node<ast::Value>| item.as_variable().is_some();
        if let (Some(list), "_in" | "_nin") =
            (value.as_list().filter(|list| list.iter().any(is_variable)), operator)
        {
            let equals = list.iter().map(|item| self.comparison(table, column, "_eq", item));
            let any = Filter::Any(equals.collect::<Result<_, _>>()?);
            return Ok(if operator == "_in" { any } else { any.negate() });
        }
        let known = operators::find(&ty, operator).map(|known| (known, known.operand));
        let filter = match (value.as_variable().filter(|name| session_variable(name).is_none()), known) {
            (Some(name), Some((operator, Operand::One(of)))) => self
                .row_variable(name, of.resolve(&ty))
                .map(|operand| operator.apply(left, &ty, vec![operand])),
            // Constants and session variables are read as in a table's permission.
            _ => to_json(value).and_then(|value| {
                FilterReader { model: self.model, root: table }
                    .comparison(table, &left, &ty, operator, &value)
            }),
        };
        filter.map_err(|reason| self.at(value.location(), reason))
    }

    fn row_variable(&mut self, name: &str, wanted: Arc<PgType>) -> Result<Expr, String> {
        let table = &self.model.tables[self.table];
        let stored = |column: &str| {
            let only_key = <[usize; 1]>::try_from(&table.primary_key[..]).ok().filter(|_| column == "id");
            let found = find_column(table, column).or(only_key.map(|[key]| key));
            let found = found.filter(|at| table.columns[*at].is_stored());
            found.ok_or_else(|| format!("${name} names no column of {}", table.relation.name))
        };
        let variable = match name.split_once('_') {
            Some(("node", column)) => RowVariable::Node(stored(column)?),
            Some(("input", _)) if self.operation == WriteOperation::Delete => {
                return Err("a delete has no input".into());
            }
            Some(("input", column)) => RowVariable::Input(stored(column)?),
            _ => return Err(format!("the server supplies no variable ${name}")),
        };
        let actual = table.columns[variable.column()].ty.unrestricted();
        let read_as = match (&actual.kind, &wanted.kind) {
            _ if actual.is_number() && wanted.is_number() => actual,
            (TypeKind::Text, _) | (_, TypeKind::Text) => wanted,
            _ if actual.name == wanted.name => wanted,
            _ => {
                return Err(format!(
                    "${name} has the type {}, where {} is expected",
                    actual.name, wanted.name
                ));
            }
        };
        if !self.variables.contains(&variable) {
            self.variables.push(variable);
        }
        let position = self.variables.iter().position(|known| *known == variable).unwrap_or_default();
        Ok(Expr::DataColumn(position).cast(read_as))
    }
}

fn placed(place: Option<SourceSpan>, sources: &SourceMap, reason: impl std::fmt::Display) -> String {
    match place.and_then(|place| place.line_column(sources)) {
        Some(at) => format!("line {}, column {}: {reason}", at.line, at.column),
        None => reason.to_string(),
    }
}

fn find_column(table: &Table, name: &str) -> Option<usize> {
    table.columns.iter().position(|column| &*column.field == name).or_else(|| table.column(name).ok())
}

fn items(value: &Node<ast::Value>) -> &[Node<ast::Value>] {
    value.as_list().unwrap_or(std::slice::from_ref(value))
}

/// `$x_hasura_org_id` stands for `x-hasura-org-id`.
fn session_variable(name: &str) -> Option<String> {
    let header = if name == "user_id" {
        "x-hasura-user-id".to_owned()
    } else {
        name.to_ascii_lowercase().replace('_', "-")
    };
    header.starts_with("x-hasura-").then_some(header)
}

fn to_json(value: &ast::Value) -> Result<Value, String> {
    Ok(match value {
        ast::Value::Null => return Err("null is no operand; use _is_null".to_owned()),
        ast::Value::Variable(name) => {
            session_variable(name).ok_or_else(|| format!("${name} cannot be used here"))?.into()
        }
        ast::Value::Enum(name) => name.as_str().into(),
        ast::Value::String(text) => text.as_str().into(),
        ast::Value::Boolean(truth) => (*truth).into(),
        ast::Value::Int(_) | ast::Value::Float(_) => {
            value.to_string().parse().map_or(Value::Null, Value::Number)
        }
        ast::Value::List(items) => items.iter().map(|item| to_json(item)).collect::<Result<_, _>>()?,
        ast::Value::Object(fields) => fields
            .iter()
            .map(|(key, value)| Ok((key.to_string(), to_json(value)?)))
            .collect::<Result<_, String>>()?,
    })
}
