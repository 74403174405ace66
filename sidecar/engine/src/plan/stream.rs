//! The arguments of a `_stream` field.

use std::sync::Arc;

use apollo_compiler::ast;
use serde_json::Value;

use super::Planner;
use super::input::{Input, Inputs, Raw};
use super::variables::{Expectation, Slot};
use crate::base::Error;
use crate::ir::values::Codec;
use crate::ir::{Expr, Filter, Param, Rows, Stream};
use crate::model::{PgType, Table};
use crate::schema::Meaning;

/// The words that Postgres reads as a time relative to the present, each with its distance from today in
/// days.
const RELATIVE_TIMES: [(&str, Option<i8>); 4] =
    [("now", None), ("today", Some(0)), ("tomorrow", Some(1)), ("yesterday", Some(-1))];

fn relative_time(text: &str) -> Option<Option<i8>> {
    let word = text.trim_matches(|it: char| it.is_whitespace() || "()".contains(it));
    RELATIVE_TIMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(word)).map(|(_, days)| *days)
}

impl<'a> Planner<'a> {
    /// The first batch of a stream: the rows past its cursor, or from the start if that is null.
    pub(super) fn stream_batch(
        &mut self,
        table: usize,
        rows: Rows,
        arguments: &Inputs<'a>,
    ) -> Result<Rows, Error> {
        let one_column = || Error::invalid("a stream takes one cursor, on one column");
        let [cursor] = &self.items(arguments.required("cursor")?)?[..] else { return Err(one_column()) };
        let cursor = self.fields(cursor)?;
        let ordering = self.optional(&cursor, "ordering").map(|ordering| self.word(ordering)).transpose()?;
        let descending = ordering == Some("DESC");
        let (past, direction) = if descending { ("<", " DESC") } else { (">", " ASC") };
        let [start @ Input { meaning: Meaning::Column(at), .. }] =
            &self.fields(cursor.required("initial_value")?)?.0[..]
        else {
            return Err(one_column());
        };
        let (key, ty) = (self.column(table, *at), &self.schema.table(table).columns[*at].ty);
        let ahead = match self.is_null(start) {
            true => Filter::IsNull(key.clone()).negate(),
            false => Filter::compare(key.clone(), ty, past, self.stream_start(start, ty)?),
        };
        let rows =
            self.visible(table, rows).keep(self.optional_filter(table, arguments, "where")?).keep(ahead);
        let limits = vec![self.param(arguments.required("batch_size")?, Codec::BatchSize)?];
        // The primary key breaks ties, even where the role cannot see it: the cursor is never sent.
        let Table { columns, primary_key, .. } = self.schema.table(table);
        let others = primary_key.iter().filter(|other| *other != at).map(|other| &columns[*other]);
        let others = others.map(|column| ((Expr::of(column), direction), column.ty.clone()));
        let (order, key_types) =
            [((key, direction), columns[*at].ty.clone())].into_iter().chain(others).unzip();
        let stream = Some(Stream { key_types, descending, keeps_ties: primary_key.is_empty() });
        Ok(Rows { order, limits, stream, ..rows })
    }

    /// A start such as "now()" would move with every poll, so it is fixed at the time of the request.
    fn stream_start(&mut self, input: &Input<'a>, ty: &Arc<PgType>) -> Result<Expr, Error> {
        let is_time = matches!(ty.name.as_str(), "timestamptz" | "timestamp" | "date" | "timetz" | "time");
        let text = match input.raw {
            Raw::Literal(ast::Value::String(text)) | Raw::Json(Value::String(text), _) => text.as_str(),
            _ => "",
        };
        let Some(days) = relative_time(text).filter(|_| is_time) else {
            if is_time {
                self.assume(input, |_| {
                    Expectation::Satisfies(|value| value.as_str().and_then(relative_time).is_none())
                });
            }
            return self.value(input, ty);
        };
        self.assume(input, |value| Expectation::Equals(value.clone()));
        self.slots.push(Slot::RequestTime);
        let now = Expr::Value(Param::Slot(self.slots.len() - 1), PgType::built_in("timestamptz"));
        let Some(days) = days else { return Ok(now.cast(ty.clone())) };
        let days = Expr::Value(Param::constant(Some(days.to_string())), PgType::built_in("int4"));
        Ok(now.cast(PgType::built_in("date")).binary("+", days).cast(ty.clone()))
    }
}
