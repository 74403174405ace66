//! What is selected of rows: columns, links and aggregates.

use std::sync::Arc;

use super::Planner;
use super::input::Inputs;
use super::selection::{Selected, Sets};
use crate::base::{Code, Error};
use crate::ir::values::Codec;
use crate::ir::{Call, Expr, Format, Json, Param, Rows};
use crate::model::{Function, PAIR_PREDICATES, PgType, TableType, TypeKind};
use crate::schema::{Meaning, TypeId};

impl<'a> Planner<'a> {
    pub(super) fn list(&mut self, table: usize, mut rows: Rows, sets: Sets<'_, 'a>) -> Result<Json, Error> {
        rows.limits.extend(self.row_limit(table));
        Ok(Json::Group(Arc::new(rows), Box::new(Json::Each(Box::new(self.row(table, sets)?)))))
    }

    pub(super) fn first(&mut self, table: usize, rows: Rows, sets: Sets<'_, 'a>) -> Result<Json, Error> {
        Ok(Json::First(Box::new(rows), Box::new(self.row(table, sets)?)))
    }

    fn row_limit(&self, table: usize) -> Option<Param> {
        let limit = self.schema.read_rule(table)?.limit?;
        Some(Param::constant(Some(limit.min(i64::MAX as u64).to_string())))
    }

    pub(super) fn row(&mut self, table: usize, sets: Sets<'_, 'a>) -> Result<Json, Error> {
        self.object(&TypeId::Table(table, TableType::Row), sets, &mut |planner, field| match field.meaning {
            Meaning::Link(link) | Meaning::LinkAggregate(link) => planner.link(table, link, &field),
            _ => planner
                .scalar(table, &field)
                .map(|(expr, ty)| Json::Value(expr, Format::of(&planner.schema.model, ty))),
        })
    }

    fn link(&mut self, table: usize, at: usize, field: &Selected<'a>) -> Result<Json, Error> {
        let link = &self.schema.table(table).links[at];
        let rows = match link.function() {
            Some(function) => Rows::of_call(self.call(function, &field.arguments)?),
            None => Rows::of_link(&self.schema.model, table, at),
        };
        let rows = self.chosen_rows(link.target, rows, &field.arguments)?;
        match field.meaning {
            Meaning::LinkAggregate(_) => self.summary(link.target, rows, &field.sets),
            _ if link.is_list() => self.list(link.target, rows, &field.sets),
            _ => self.first(link.target, rows, &field.sets),
        }
    }

    /// A selected column or scalar computed field, and its type.
    fn scalar(&mut self, table: usize, field: &Selected<'a>) -> Result<(Expr, &'a Arc<PgType>), Error> {
        let Meaning::Column(at) = field.meaning else {
            return Err(Error::new(Code::Unexpected, "not a column"));
        };
        let column = &self.schema.table(table).columns[at];
        let mut expr = match &column.function {
            Some(function) => Expr::Call(self.call(function, &field.arguments)?),
            None => Expr::Column(column.clone()),
        };
        if let Some(path) = field.arguments.get("path") {
            expr =
                expr.binary("#>", Expr::Values(self.param(path, Codec::JsonPath)?, PgType::built_in("text")));
        }
        Ok((self.masked(table, at, expr), &column.ty))
    }

    pub(super) fn call(&mut self, function: &Arc<Function>, arguments: &Inputs<'a>) -> Result<Call, Error> {
        let mut call = Call::new(function);
        if let Some(args) = self.optional(arguments, "args") {
            for input in self.fields(args)?.given() {
                if let Meaning::Argument(at) = input.meaning {
                    call.arguments[at] = Some(self.nullable_value(input, &function.arguments[at].ty)?);
                }
            }
        }
        let mut skipped = false;
        for (at, name, argument) in function.inputs() {
            let fault = match &call.arguments[at] {
                None if !argument.has_default => "has no default, so it cannot be left out",
                Some(_) if skipped && argument.name.is_none() => {
                    "has no name, so none before it can be left out"
                }
                given => {
                    skipped |= given.is_none();
                    continue;
                }
            };
            return Err(Error::new(Code::NotSupported, format!("the argument {name} {fault}")));
        }
        Ok(call)
    }

    /// `aggregate` and `nodes`. As in Hasura, a permission's limit cuts only the nodes.
    pub(super) fn summary(&mut self, table: usize, rows: Rows, sets: Sets<'_, 'a>) -> Result<Json, Error> {
        let limited = self.row_limit(table).map(|limit| {
            let mut limited = rows.clone();
            limited.limits.push(limit);
            Arc::new(limited)
        });
        let rows = Arc::new(rows);
        let json =
            self.object(&TypeId::Table(table, TableType::Aggregate), sets, &mut |planner, field| {
                let is_nodes = field.meaning == Meaning::Word("nodes");
                let json = match is_nodes {
                    true => Json::Each(Box::new(planner.row(table, &field.sets)?)),
                    false => planner.aggregates(table, &field)?,
                };
                Ok(match &limited {
                    Some(limited) => {
                        Json::Group(if is_nodes { limited } else { &rows }.clone(), Box::new(json))
                    }
                    None => json,
                })
            })?;
        Ok(if limited.is_some() { json } else { Json::Group(rows, Box::new(json)) })
    }

    fn aggregates(&mut self, table: usize, field: &Selected<'a>) -> Result<Json, Error> {
        self.object(&field.id, &field.sets, &mut |planner, field| {
            let TypeId::Table(_, TableType::StatisticFields(function)) = field.id else {
                let count = planner.aggregate_of(table, "count", &field.arguments, "columns")?;
                return Ok(Json::Value(count, Format::Verbatim));
            };
            planner.object(&field.id, &field.sets, &mut |planner, field| {
                let (expr, ty) = planner.scalar(table, &field)?;
                Ok(Json::Value(statistic(function, expr, ty), Format::of(&planner.schema.model, ty)))
            })
        })
    }

    /// An aggregate over the columns that an argument lists, perhaps of their distinct values.
    pub(super) fn aggregate_of(
        &mut self,
        table: usize,
        function: &'static str,
        inputs: &Inputs<'a>,
        columns: &'static str,
    ) -> Result<Expr, Error> {
        let given = self.optional(inputs, columns);
        let (mut chosen, is_pair) = (Vec::new(), PAIR_PREDICATES.contains(&function));
        match given {
            Some(pair) if is_pair => {
                let pair = self.fields(pair)?;
                for name in ["Y", "X"] {
                    chosen.extend(self.column_list(pair.get(name))?);
                }
            }
            _ => chosen = self.column_list(given)?,
        }
        if function != "count" && chosen.len() != 1 + usize::from(is_pair) {
            return Err(Error::invalid(format!(
                "{function} takes exactly {}",
                if is_pair { "two columns" } else { "one column" }
            )));
        }
        let arguments = chosen.into_iter().map(|column| self.column(table, column)).collect();
        Ok(Expr::Aggregate { function, schema: None, arguments, distinct: self.flag(inputs, "distinct")? })
    }
}

pub(super) fn statistic(function: &'static str, argument: Expr, ty: &PgType) -> Expr {
    // Postgres has no min or max of a uuid, and no mean of money.
    let argument = match function {
        _ if ty.kind == TypeKind::Uuid => argument.cast(PgType::built_in("text")),
        "min" | "max" | "sum" => argument,
        _ if ty.is_money() => argument.cast(PgType::built_in("numeric")),
        _ => argument,
    };
    let is_own = matches!(function, "min" | "max") && ty.kind != TypeKind::Uuid;
    let schema = ty
        .listed
        .as_ref()
        .and_then(|listed| listed.extremes.clone())
        .filter(|it| is_own && it != "pg_catalog");
    Expr::Aggregate { function, schema, arguments: vec![argument], distinct: false }
}
