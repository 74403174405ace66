//! The input types of mutations.

use std::sync::Arc;

use apollo_compiler::ast;

use super::{Meaning, Member, Schema, Ty, column_member};
use crate::access::WriteRule;
use crate::model::{Column, Constraint, TableType, TypeKind};

impl Schema {
    fn writable<'a>(
        &'a self,
        table: usize,
        rule: &'a Option<Arc<WriteRule>>,
    ) -> impl Iterator<Item = (usize, &'a Column)> {
        rule.iter().flat_map(|rule| &rule.columns).map(move |&at| (at, &*self.table(table).columns[at]))
    }

    fn updatable(&self, table: usize) -> impl Iterator<Item = (usize, &Column)> {
        self.writable(table, &self.access.tables[table].update)
    }

    pub(super) fn insert(&self, table: usize) -> Vec<Member> {
        let columns = self.writable(table, &self.access.tables[table].insert);
        let mut members: Vec<_> =
            columns.map(|(at, column)| column_member(at, column, Ty::of(&column.ty))).collect();
        for (at, link) in self.table(table).links.iter().enumerate() {
            if link.join().is_some() && self.access.tables[link.target].insert.is_some() {
                let part = if link.is_list() { TableType::ArrayInsert } else { TableType::ObjectInsert };
                members.push(Member::new(
                    link.field.clone(),
                    Meaning::Link(at),
                    Ty::of_table(link.target, part),
                ));
            }
        }
        members
    }

    pub(super) fn nested_insert(&self, table: usize, part: TableType) -> Vec<Member> {
        self.insert_arguments(table, "data", part == TableType::ArrayInsert)
    }

    pub(super) fn insert_arguments(&self, table: usize, word: &'static str, is_list: bool) -> Vec<Member> {
        let row = Ty::of_table(table, TableType::Insert);
        let mut members = vec![self.word(word, if is_list { row.list() } else { row }.required())];
        if !self.table(table).constraints.is_empty() {
            members.push(self.word("on_conflict", Ty::of_table(table, TableType::OnConflict)));
        }
        members
    }

    pub(super) fn on_conflict(&self, table: usize) -> Vec<Member> {
        let columns = Ty::of_table(table, TableType::UpdateColumn).list().required();
        vec![
            self.word("constraint", Ty::of_table(table, TableType::Constraint).required()),
            self.word("update_columns", columns).or(ast::Value::List(Vec::new())),
            self.word("where", Ty::of_table(table, TableType::Filter)),
        ]
    }

    pub(super) fn constraints(&self, table: usize) -> Vec<Member> {
        let value = |(at, constraint): (usize, &Arc<Constraint>)| {
            Member::new(
                constraint.field.clone(),
                Meaning::Constraint(at),
                Ty::of_table(table, TableType::Constraint),
            )
        };
        self.table(table).constraints.iter().enumerate().map(value).collect()
    }

    pub(super) fn update_columns(&self, table: usize) -> Vec<Member> {
        self.updatable(table)
            .map(|(at, column)| column_member(at, column, Ty::of_table(table, TableType::UpdateColumn)))
            .collect()
    }

    /// The columns that an update operator can change, each with the type of its operand.
    pub(super) fn update_operands(&self, table: usize, operator: &str) -> Vec<Member> {
        let operand = |column: &Column| match operator {
            "_set" => Some(Ty::of(&column.ty)),
            "_inc" => column.ty.is_number().then(|| Ty::of(&column.ty)),
            _ if column.ty.kind != TypeKind::Jsonb => None,
            "_delete_key" => Some(Ty::built_in("text")),
            "_delete_elem" => Some(Ty::built_in("int4")),
            "_delete_at_path" => Some(Ty::built_in("text").list()),
            _ => Some(Ty::of(&column.ty)),
        };
        self.updatable(table)
            .filter_map(|(at, column)| Some(column_member(at, column, operand(column)?)))
            .collect()
    }

    pub(super) fn update_arguments(&self, table: usize, target: Member) -> Vec<Member> {
        let usable = TableType::UPDATE_OPERATORS
            .into_iter()
            .filter(|operator| !self.update_operands(table, operator).is_empty());
        usable
            .map(|operator| self.word(operator, Ty::of_table(table, TableType::UpdateOperator(operator))))
            .chain([target])
            .collect()
    }

    pub(super) fn required_filter(&self, table: usize) -> Member {
        self.word("where", Ty::of_table(table, TableType::Filter).required())
    }

    pub(super) fn primary_key(&self, table: usize) -> Vec<Member> {
        let table = self.table(table);
        let member =
            |&at: &usize| column_member(at, &table.columns[at], Ty::of(&table.columns[at].ty).required());
        table.primary_key.iter().map(member).collect()
    }
}
