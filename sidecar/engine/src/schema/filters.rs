//! The input types that choose and order rows.

use std::sync::Arc;

use apollo_compiler::ast;

use super::{FixedEnum, Meaning, Member, Schema, Ty, TypeId, column_member, operand_arguments};
use crate::model::operators::{self, Operand, Operator};
use crate::model::{
    BOOLEAN_PREDICATES, Column, FLOAT_PREDICATES, Link, PAIR_PREDICATES, PgType, STATISTICS, TableType,
    TypeKind,
};

const DIRECTION: TypeId = TypeId::FixedEnum(FixedEnum::OrderBy);

/// The type of an aggregate function's result in a filter. For all but `count`, its columns have that type
/// too.
pub(crate) fn predicate_type(function: &str) -> Arc<PgType> {
    PgType::built_in(match function {
        "count" => "int4",
        _ if BOOLEAN_PREDICATES.contains(&function) => "bool",
        _ => "float8",
    })
}

impl Schema {
    fn comparable(&self, table: usize) -> impl Iterator<Item = (usize, &Arc<Column>)> {
        self.readable(table).filter(|(_, column)| !column.needs_arguments())
    }

    fn followable(&self, table: usize) -> impl Iterator<Item = (usize, &Link)> {
        self.readable_links(table).filter(|(_, link)| !link.needs_arguments())
    }

    pub(super) fn filter(&self, table: usize) -> Vec<Member> {
        let own = Ty::of_table(table, TableType::Filter);
        let mut members = vec![
            self.word("_and", own.clone().list()),
            self.word("_or", own.clone().list()),
            self.word("_not", own),
        ];
        let columns = self.comparable(table);
        members.extend(
            columns.map(|(at, column)| column_member(at, column, TypeId::Comparison(column.ty.clone()))),
        );
        for (at, link) in self.followable(table) {
            members.push(Member::new(
                link.field.clone(),
                Meaning::Link(at),
                Ty::of_table(link.target, TableType::Filter),
            ));
            members.extend(self.link_aggregate(at, link, TableType::AggregateFilter));
        }
        members
    }

    pub(super) fn comparisons(&self, ty: &Arc<PgType>) -> Vec<Member> {
        let member = |operator: &'static Operator| {
            let operand = match operator.operand {
                Operand::One(of) => Ty::of(&of.resolve(ty)),
                Operand::List(of) => Ty::of(&of.resolve(ty)).list(),
                Operand::Arguments(..) => TypeId::Operand(ty.clone(), operator.name).into(),
                Operand::IsNull => Ty::built_in("bool"),
                Operand::Cast => TypeId::Cast(ty.clone()).into(),
            };
            self.word(operator.name, operand)
        };
        operators::for_type(ty).map(member).collect()
    }

    pub(super) fn casts(&self, ty: &PgType) -> Vec<Member> {
        let target = operators::cast_target(ty);
        vec![Member::new(target.scalar.clone(), Meaning::Word(""), TypeId::Comparison(target).into())]
    }

    pub(super) fn operand(&self, ty: &Arc<PgType>, operator: &str) -> Vec<Member> {
        let member = |argument: &operators::Argument| {
            let ty = argument.of.resolve(ty);
            let member = self.word(argument.name, Ty::of(&ty).required_if(argument.required));
            if ty.kind == TypeKind::Boolean { member.or(ast::Value::Boolean(true)) } else { member }
        };
        operand_arguments(ty, operator).1.iter().map(member).collect()
    }

    pub(super) fn aggregate_filter(&self, table: usize) -> Vec<Member> {
        let functions = BOOLEAN_PREDICATES.into_iter().chain(FLOAT_PREDICATES).chain(PAIR_PREDICATES);
        let usable = functions
            .filter(|function| !self.column_names(table, TableType::PredicateColumn(function)).is_empty());
        usable
            .chain(["count"])
            .map(|function| self.word(function, Ty::of_table(table, TableType::AggregatePredicate(function))))
            .collect()
    }

    pub(super) fn predicate_pair(table: usize, function: &'static str) -> Vec<Member> {
        ["X", "Y"]
            .map(|name| {
                Member::fixed(name, Ty::of_table(table, TableType::PredicateColumn(function)).required())
            })
            .into()
    }

    pub(super) fn aggregate_predicate(&self, table: usize, function: &'static str) -> Vec<Member> {
        let required = |ty| Some(self.word("arguments", Ty::of_table(table, ty).required()));
        let arguments = match function {
            "count" => self.column_list(table, "arguments"),
            _ if PAIR_PREDICATES.contains(&function) => required(TableType::PredicatePair(function)),
            _ => required(TableType::PredicateColumn(function)),
        };
        let others = [
            self.word("distinct", Ty::built_in("bool")),
            self.word("filter", Ty::of_table(table, TableType::Filter)),
            self.word("predicate", Ty::from(TypeId::Comparison(predicate_type(function))).required()),
        ];
        arguments.into_iter().chain(others).collect()
    }

    /// A member that takes columns by name, if the role sees any.
    pub(super) fn column_list(&self, table: usize, word: &'static str) -> Option<Member> {
        self.readable_stored(table)
            .next()
            .map(|_| self.word(word, Ty::of_table(table, TableType::SelectColumn).list()))
    }

    pub(super) fn column_names(&self, table: usize, part: TableType) -> Vec<Member> {
        let wanted = if let TableType::PredicateColumn(function) = part {
            Some(predicate_type(function))
        } else {
            None
        };
        let columns = self
            .readable_stored(table)
            .filter(|(_, column)| wanted.as_ref().is_none_or(|ty| *ty == column.ty));
        columns.map(|(at, column)| column_member(at, column, Ty::of_table(table, part))).collect()
    }

    pub(super) fn order_by(&self, table: usize) -> Vec<Member> {
        let link = |(at, link): (usize, &Link)| match &link.aggregate_field {
            Some(name) => Member::new(
                name.clone(),
                Meaning::LinkAggregate(at),
                Ty::of_table(link.target, TableType::AggregateOrderBy),
            ),
            None => Member::new(
                link.field.clone(),
                Meaning::Link(at),
                Ty::of_table(link.target, TableType::OrderBy),
            ),
        };
        let columns = self.comparable(table).map(|(at, column)| column_member(at, column, DIRECTION));
        columns.chain(self.followable(table).map(link)).collect()
    }

    pub(super) fn aggregate_order_by(&self, table: usize) -> Vec<Member> {
        let usable =
            STATISTICS.into_iter().filter(|function| !self.statistic_order_by(table, function).is_empty());
        let statistics = usable
            .map(|function| self.word(function, Ty::of_table(table, TableType::StatisticOrderBy(function))));
        statistics.chain([self.word("count", DIRECTION)]).collect()
    }

    pub(super) fn statistic_order_by(&self, table: usize, function: &str) -> Vec<Member> {
        let stored = self.statistic_columns(table, function).filter(|(_, column)| column.is_stored());
        stored.map(|(at, column)| column_member(at, column, DIRECTION)).collect()
    }

    pub(super) fn stream_cursor(&self, table: usize) -> Vec<Member> {
        vec![
            self.word("initial_value", Ty::of_table(table, TableType::StreamCursorValue).required()),
            self.word("ordering", TypeId::FixedEnum(FixedEnum::CursorOrdering)),
        ]
    }

    pub(super) fn stream_cursor_value(&self, table: usize) -> Vec<Member> {
        self.readable_stored(table)
            .map(|(at, column)| column_member(at, column, Ty::of(&column.ty)))
            .collect()
    }
}
