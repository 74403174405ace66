//! The arguments that choose rows and order them.

use std::sync::Arc;

use super::Planner;
use super::input::{Input, Inputs};
use super::query::statistic;
use crate::base::Error;
use crate::ir::values::Codec;
use crate::ir::{Expr, Filter, Rows};
use crate::model::TableType;
use crate::schema::{Meaning, TypeId};

type Order = Vec<(Expr, &'static str)>;

impl<'a> Planner<'a> {
    /// Keeps the rows that the role may read. Every read that a client asks for passes through here.
    pub(super) fn visible(&self, table: usize, rows: Rows) -> Rows {
        rows.keep(self.schema.read_rule(table).map_or(Filter::FALSE, |rule| rule.filter.clone()))
    }

    /// The visible rows that a link leads to, and their table.
    pub(super) fn follow(&self, table: usize, link: usize) -> (usize, Rows) {
        let target = self.schema.table(table).links[link].target;
        (target, self.visible(target, Rows::of_link(&self.schema.model, table, link)))
    }

    /// A column as the role sees it.
    pub(super) fn column(&self, table: usize, column: usize) -> Expr {
        self.masked(table, column, Expr::of(&self.schema.table(table).columns[column]))
    }

    pub(super) fn masked(&self, table: usize, column: usize, value: Expr) -> Expr {
        match self.schema.read_rule(table).and_then(|rule| rule.masks.get(&column)) {
            Some(mask) => Expr::When(Box::new(mask.clone()), Box::new(value)),
            None => value,
        }
    }

    pub(super) fn chosen_rows(
        &mut self,
        table: usize,
        rows: Rows,
        arguments: &Inputs<'a>,
    ) -> Result<Rows, Error> {
        let mut rows = self.visible(table, rows).keep(self.optional_filter(table, arguments, "where")?);
        if let Some(order) = self.optional(arguments, "order_by") {
            for item in self.items(order)? {
                rows.order.extend(self.order(table, &item).map_err(|error| error.within(&order.name))?);
            }
        }
        let distinct = self.optional(arguments, "distinct_on");
        rows.distinct =
            self.column_list(distinct)?.into_iter().map(|column| self.column(table, column)).collect();
        let leading = &rows.order[..rows.distinct.len().min(rows.order.len())];
        if !rows.order.is_empty()
            && !rows.distinct.iter().all(|column| leading.iter().any(|(key, _)| key == column))
        {
            return Err(Error::invalid("order_by must start with the columns of distinct_on"));
        }
        rows.limits.extend(arguments.get("limit").map(|limit| self.param(limit, Codec::Limit)).transpose()?);
        rows.offset = arguments.get("offset").map(|offset| self.param(offset, Codec::Offset)).transpose()?;
        Ok(rows)
    }

    /// Reads `order_by`, `aggregate_order_by` or the columns of one aggregate function.
    fn order(&mut self, table: usize, input: &Input<'a>) -> Result<Order, Error> {
        let mut order = Order::new();
        for field in &self.fields(input)?.0 {
            if self.is_null(field) {
                continue;
            }
            match field.meaning {
                Meaning::Column(at) => {
                    let mut key = self.column(table, at);
                    if let TypeId::Table(_, TableType::StatisticOrderBy(function)) = input.ty.id {
                        key = statistic(function, key, &self.schema.table(table).columns[at].ty);
                    }
                    order.push((key, self.direction(field)?));
                }
                Meaning::Link(link) | Meaning::LinkAggregate(link) => {
                    let (target, rows) = self.follow(table, link);
                    let rows = Arc::new(rows);
                    let over = |(key, direction)| (Expr::Over(rows.clone(), Box::new(key)), direction);
                    order.extend(self.order(target, field)?.into_iter().map(over));
                }
                Meaning::Word("count") => {
                    let count = Expr::Aggregate {
                        function: "count",
                        schema: None,
                        arguments: Vec::new(),
                        distinct: false,
                    };
                    order.push((count, self.direction(field)?));
                }
                _ => order.extend(self.order(table, field)?),
            }
        }
        Ok(order)
    }

    fn direction(&mut self, input: &Input<'a>) -> Result<&'static str, Error> {
        Ok(match self.word(input)? {
            "asc_nulls_first" => " ASC NULLS FIRST",
            "desc" | "desc_nulls_first" => " DESC",
            "desc_nulls_last" => " DESC NULLS LAST",
            _ => " ASC",
        })
    }

    /// The row whose primary key these inputs give.
    pub(super) fn key_filter(&mut self, table: usize, inputs: &Inputs<'a>) -> Result<Filter, Error> {
        let mut parts = Vec::new();
        for input in &inputs.0 {
            if let Meaning::Column(at) = input.meaning {
                let ty = &self.schema.table(table).columns[at].ty;
                let value = self.value(input, ty)?;
                parts.push(Filter::compare(self.column(table, at), ty, "=", value));
            }
        }
        Ok(Filter::all(parts))
    }
}
