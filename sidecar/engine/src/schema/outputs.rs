//! The object types of a table.

use std::sync::Arc;

use super::{Meaning, Member, Schema, Standing, Ty, column_member};
use crate::model::{Column, Link, STATISTICS, TableType};

impl Schema {
    /// The links that lead to a table which the role may read.
    pub(super) fn readable_links(&self, table: usize) -> impl Iterator<Item = (usize, &Link)> {
        let links = self.table(table).links.iter().enumerate();
        links
            .filter(move |(_, link)| self.read_rule(table).is_some() && self.read_rule(link.target).is_some())
    }

    /// The name under which the role may aggregate over a relationship.
    pub(super) fn link_aggregate(&self, at: usize, link: &Link, part: TableType) -> Option<Member> {
        let name = link
            .aggregate_field
            .clone()
            .filter(|_| link.join().is_some() && self.may_aggregate(link.target))?;
        Some(Member::new(
            name,
            Meaning::LinkAggregate(at),
            Ty::of_table(link.target, part).required_if(part == TableType::Aggregate),
        ))
    }

    pub(super) fn row(&self, table: usize) -> Vec<Member> {
        let is_masked = |at: usize| self.read_rule(table).is_some_and(|rule| rule.masks.contains_key(&at));
        let column = |(at, column): (usize, &Arc<Column>)| {
            column_member(at, column, Ty::of(&column.ty).required_if(!column.nullable && !is_masked(at)))
        };
        let mut members: Vec<_> = self.readable(table).map(column).collect();
        for (at, link) in self.readable_links(table) {
            let row = Ty::of_table(link.target, TableType::Row);
            let unfiltered = self.read_rule(link.target).is_some_and(|rule| rule.filter.is_true())
                && !self.table(link.target).relation.opaque;
            let ty = match link.join() {
                Some(join) if !link.is_list() => {
                    row.required_if(join.certain && (unfiltered || self.model.hasura_types))
                }
                join => row.list().required_if(join.is_some()),
            };
            let member = Member::new(link.field.clone(), Meaning::Link(at), ty);
            let standing = link.replaced_by.clone().map_or(Standing::Current, Standing::ReplacedBy);
            members.push(Member { description: link.description.clone(), standing, ..member });
            members.extend(self.link_aggregate(at, link, TableType::Aggregate));
        }
        members
    }

    pub(super) fn aggregate(&self, table: usize) -> Vec<Member> {
        vec![
            self.word("aggregate", Ty::of_table(table, TableType::AggregateFields)),
            self.word("nodes", Ty::of_table(table, TableType::Row).list().required()),
        ]
    }

    /// The readable columns that this aggregate function takes.
    pub(super) fn statistic_columns(
        &self,
        table: usize,
        function: &str,
    ) -> impl Iterator<Item = (usize, &Arc<Column>)> {
        let is_extreme = matches!(function, "min" | "max");
        let fits =
            move |column: &Column| if is_extreme { column.ty.has_extremes() } else { column.ty.is_number() };
        self.readable(table).filter(move |(_, column)| fits(column))
    }

    pub(super) fn aggregate_fields(&self, table: usize) -> Vec<Member> {
        let usable = STATISTICS
            .into_iter()
            .filter(|function| self.statistic_columns(table, function).next().is_some());
        let statistics = usable
            .map(|function| self.word(function, Ty::of_table(table, TableType::StatisticFields(function))));
        statistics.chain([self.word("count", Ty::built_in("int4").required())]).collect()
    }

    pub(super) fn statistic_fields(&self, table: usize, function: &str) -> Vec<Member> {
        let keeps_type = matches!(function, "min" | "max" | "sum");
        let ty = |column: &Column| if keeps_type { Ty::of(&column.ty) } else { Ty::built_in("float4") };
        self.statistic_columns(table, function)
            .map(|(at, column)| column_member(at, column, ty(column)))
            .collect()
    }

    pub(super) fn mutation_response(&self, table: usize) -> Vec<Member> {
        let rows = self
            .read_rule(table)
            .map(|_| self.word("returning", Ty::of_table(table, TableType::Row).list().required()));
        rows.into_iter().chain([self.word("affected_rows", Ty::built_in("int4").required())]).collect()
    }
}
