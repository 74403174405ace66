//! The rows of an insert, as data: read from a request and checked, with nothing written yet.

use std::collections::HashMap;
use std::sync::Arc;

use graphql_tx_config::Limits;
use serde_json::{Map, Value};

use super::input::{Input, given_twice};
use super::{InsertPlan, Planner};
use crate::access::guards::TableGuards;
use crate::base::Error;
use crate::ir::OnConflict;
use crate::ir::values::{as_list, describe, encode};
use crate::model::TableType;
use crate::schema::{Meaning, Member, Schema, TypeId};

/// Rows for one table.
#[derive(Clone)]
pub(crate) struct InsertRows {
    pub rows: Vec<InsertRow>,
    pub on_conflict: Option<Arc<OnConflict>>,
}

#[derive(Clone)]
pub(crate) struct InsertRow {
    /// The values as the client wrote them, under our spelling of the columns. It is filled only for a
    /// table with before hooks.
    pub input: Map<String, Value>,
    /// The columns that were given, with the text of their values.
    pub values: Vec<(usize, Option<String>)>,
    /// The rows to insert through each of these links.
    pub nested: Vec<(usize, InsertRows)>,
}

impl InsertRows {
    pub fn read(
        plan: &InsertPlan,
        schema: &Schema,
        variables: &Map<String, Value>,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let objects = plan.objects.fill(variables);
        let mut reader = Reader { schema, planner: Planner::new(schema, limits), conflicts: HashMap::new() };
        let rows = reader.rows(plan.table, &objects, plan.is_list, &[]);
        let rows = rows.map_err(|error| {
            error.within(if plan.is_list { "objects" } else { "object" }).at_offset(plan.offset)
        })?;
        Ok(Self { rows, on_conflict: plan.on_conflict.clone() })
    }
}

struct Reader<'a> {
    schema: &'a Schema,
    planner: Planner<'a>,
    /// Each `on_conflict` that has been read, by table and JSON. Rows that share one can share a statement.
    conflicts: HashMap<(usize, String), Arc<OnConflict>>,
}

impl<'a> Reader<'a> {
    /// `inherited` are the columns that the enclosing row fills.
    fn rows(
        &mut self,
        table: usize,
        value: &'a Value,
        is_list: bool,
        inherited: &[usize],
    ) -> Result<Vec<InsertRow>, Error> {
        let id = TypeId::Table(table, TableType::Insert);
        let definition = self.schema.definition(&id);
        let objects = if is_list { as_list(value) } else { std::slice::from_ref(value) };
        let keeps_input = self.schema.guards.of(table).is_some_and(TableGuards::has_before_hooks);
        let has_spellings = self.schema.model.naming.is_camel();
        let mut rows = Vec::with_capacity(objects.len());
        for object in objects {
            let entries = self.entries(&id, object)?;
            let mut row = InsertRow {
                input: Map::new(),
                values: Vec::with_capacity(entries.len()),
                nested: Vec::new(),
            };
            for (name, value) in entries {
                let read = match definition.member(name).map(|member| (member, member.meaning)) {
                    Some((_, Meaning::Column(at)))
                        if has_spellings && row.values.iter().any(|(given, _)| *given == at) =>
                    {
                        Err(given_twice(name))
                    }
                    Some((_, Meaning::Column(at))) => {
                        if keeps_input {
                            row.input.insert(
                                self.schema.table(table).columns[at].field.to_string(),
                                value.clone(),
                            );
                        }
                        let text = (!value.is_null())
                            .then(|| encode(&self.schema.table(table).columns[at].ty, value));
                        text.transpose().map(|text| row.values.push((at, text)))
                    }
                    Some((_, Meaning::Link(_))) if value.is_null() => Ok(()),
                    Some((member, Meaning::Link(link))) => {
                        self.nested(table, link, member, value).map(|insert| row.nested.push((link, insert)))
                    }
                    _ => Err(self.schema.unknown_field(&id, name)),
                };
                read.map_err(|error| error.within(name))?;
            }
            self.check_sources(table, &row, inherited)?;
            row.nested.retain(|(_, insert)| !insert.rows.is_empty());
            rows.push(row);
        }
        Ok(rows)
    }

    fn nested(
        &mut self,
        table: usize,
        link: usize,
        member: &Member,
        value: &'a Value,
    ) -> Result<InsertRows, Error> {
        let link = &self.schema.table(table).links[link];
        let join = link.join().filter(|join| !join.target_first);
        let inherited: Vec<_> =
            join.iter().flat_map(|join| &join.columns).map(|(_, theirs)| *theirs).collect();
        let definition = self.schema.definition(&member.ty.id);
        let (mut rows, mut on_conflict) = (None, None);
        for (name, value) in self.entries(&member.ty.id, value)? {
            match definition.member(name).ok_or_else(|| self.schema.unknown_field(&member.ty.id, name))? {
                Member { meaning: Meaning::Word("data"), .. } => {
                    rows = Some(
                        self.rows(link.target, value, link.is_list(), &inherited)
                            .map_err(|it| it.within(name))?,
                    );
                }
                _ if value.is_null() => {}
                member => on_conflict = Some(self.on_conflict(link.target, member, value)?),
            }
        }
        Ok(InsertRows { rows: rows.ok_or_else(|| Error::invalid("\"data\" is required"))?, on_conflict })
    }

    fn on_conflict(
        &mut self,
        table: usize,
        member: &Member,
        value: &'a Value,
    ) -> Result<Arc<OnConflict>, Error> {
        let key = (table, value.to_string());
        if let Some(known) = self.conflicts.get(&key) {
            return Ok(known.clone());
        }
        let on_conflict = self.planner.on_conflict(table, &Input::constant(member, value))?;
        self.conflicts.insert(key, on_conflict.clone());
        Ok(on_conflict)
    }

    /// A column that a related row fills cannot also be given.
    fn check_sources(&self, table: usize, row: &InsertRow, inherited: &[usize]) -> Result<(), Error> {
        let table = self.schema.table(table);
        let joins = row
            .nested
            .iter()
            .filter_map(|(link, _)| table.links[*link].join())
            .filter(|join| join.target_first);
        let from_links = joins.flat_map(|join| &join.columns).map(|(own, _)| own);
        let is_given = |column: &usize| row.values.iter().any(|(given, _)| given == column);
        let mut twice = (inherited.iter().filter(|column| is_given(column)))
            .chain(from_links.filter(|column| is_given(column) || inherited.contains(column)));
        twice.next().map_or(Ok(()), |column| {
            let name = &table.columns[*column].field;
            Err(Error::invalid(format!("\"{name}\" cannot be given, because a related row supplies it")))
        })
    }

    fn entries(&self, id: &TypeId, value: &'a Value) -> Result<&'a Map<String, Value>, Error> {
        value.as_object().ok_or_else(|| {
            Error::invalid(format!(
                "expected an object of type {}, but found {}",
                self.schema.name(id),
                describe(value)
            ))
        })
    }
}
