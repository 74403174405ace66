//! Groups the rows of an insert into batches, so that the outcome is that of writing them one by one.
//!
//! A row joins the latest batch of its table, and so moves ahead of the batches after that one. It may do
//! so only if it touches nothing that they touch. The rows of one table always keep their order.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::Pending;
use crate::access::WriteRule;
use crate::base::{Error, TableId};
use crate::ir::{OnConflict, Reads, assigned};
use crate::model::{ColumnDefault, Table};
use crate::schema::Schema;

/// Something through which the writing of one row can affect that of another.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Resource {
    /// Which rows a table has.
    Rows(TableId),
    /// What the existing rows of a table hold.
    Contents(TableId),
    Sequence(String),
    /// The order of calls to after hooks.
    Events,
    /// Every row reads this, and a row that runs the user's code writes it.
    Anything,
}

/// What the rows of one table with one `on_conflict` touch.
struct Footprint {
    reads: Vec<Resource>,
    writes: Vec<Resource>,
    /// Each row needs a statement of its own.
    is_solitary: bool,
    /// Postgres may return fewer rows than it was given.
    may_skip: bool,
}

impl Footprint {
    fn of(schema: &Schema, row: &Pending<'_>) -> Result<Self, Error> {
        let (table, rule, upsert) = (schema.table(row.table), super::rule(schema, row.table)?, row.upsert());
        let relation = &table.relation;
        let mut conditions = Reads::default();
        conditions.add(&rule.check);
        upsert.iter().flat_map(|upsert| [&upsert.filter, &upsert.check]).for_each(|it| conditions.add(it));
        let effects = || std::iter::once(&relation.on_insert).chain(upsert.map(|_| &relation.on_update));
        let runs_code = effects().any(|it| it.runs_code);

        // A check sees the tables as they were before its statement.
        let checked = || conditions.searched.iter().chain(&conditions.referenced);
        let misses_earlier_rows = conditions.anything
            || checked().any(|id| *id == relation.id)
            || (runs_code && !conditions.searched.is_empty());
        let has_unknown_key = upsert.is_some_and(|upsert| {
            let is_generated =
                |at: usize| !table.columns[at].writable && table.columns[at].default == ColumnDefault::Null;
            upsert
                .constraint
                .columns
                .iter()
                .any(|at| is_generated(*at) || relation.on_insert.rewrites.contains(at))
        });

        let mut writes = vec![Resource::Rows(relation.id.clone())];
        writes.extend(upsert.map(|_| Resource::Contents(relation.id.clone())));
        let sequences = table.columns.iter().filter_map(|column| column.default.sequence());
        writes.extend(sequences.map(|name| Resource::Sequence(name.to_owned())));
        writes.extend(
            schema.guards.of(row.table).and_then(|it| it.event_rows.as_ref()).map(|_| Resource::Events),
        );
        writes.extend((runs_code || conditions.anything).then_some(Resource::Anything));
        let mut reads = vec![Resource::Anything];
        reads.extend(conditions.searched.iter().cloned().map(Resource::Rows));
        reads.extend(conditions.referenced.iter().cloned().map(Resource::Contents));
        Ok(Self {
            reads,
            writes,
            is_solitary: misses_earlier_rows || has_unknown_key || effects().any(|it| it.notices_batches),
            may_skip: effects().any(|it| it.may_divert)
                || row.on_conflict.is_some_and(|it| !it.updates() || !it.filter.is_true()),
        })
    }
}

/// The batches in order, each as positions in `rows`.
pub(super) fn batches(schema: &Schema, rows: &[Pending<'_>]) -> Result<Vec<Vec<usize>>, Error> {
    if let [_] = rows {
        return Ok(vec![vec![0]]);
    }
    let kind = |row: &Pending<'_>| (row.table, row.on_conflict.map(|it| Arc::as_ptr(it).addr()));
    let mut footprints = HashMap::new();
    for row in rows {
        if let Entry::Vacant(new) = footprints.entry(kind(row)) {
            new.insert(Footprint::of(schema, row)?);
        }
    }
    let (mut batches, mut batch_of) = (Vec::<Vec<usize>>::new(), Vec::<usize>::with_capacity(rows.len()));
    // The latest batch that reads each resource, and the latest that writes it.
    let (mut last_read, mut last_write) =
        (HashMap::<Resource, usize>::new(), HashMap::<Resource, usize>::new());
    for (at, row) in rows.iter().enumerate() {
        let (table, footprint) = (schema.table(row.table), &footprints[&kind(row)]);
        let keys = key_reads(schema, table, super::rule(schema, row.table)?, rows, row);
        let reads = || footprint.reads.iter().chain(&keys);
        let writers = reads().chain(&footprint.writes).filter_map(|resource| last_write.get(resource));
        let readers = footprint.writes.iter().filter_map(|resource| last_read.get(resource));
        let after_sources = row.sources.iter().map(|source| batch_of[source.row] + 1);
        let earliest = writers.chain(readers).copied().chain(after_sources).max().unwrap_or(0);

        let fits = |batch: &usize| {
            let first = &rows[batches[*batch][0]];
            // If a row is skipped, the returned rows can no longer be told apart.
            let is_alike = (first.is_root, first.has_dependents) == (row.is_root, row.has_dependents);
            *batch >= earliest
                && kind(first) == kind(row)
                && !footprint.is_solitary
                && (is_alike || !footprint.may_skip)
        };
        let latest = last_write.get(&Resource::Rows(table.relation.id.clone())).copied();
        let batch = latest.filter(fits).unwrap_or(batches.len());
        batches.resize_with(batches.len().max(batch + 1), Vec::new);
        batches[batch].push(at);
        batch_of.push(batch);
        reads().for_each(|resource| raise(&mut last_read, resource, batch));
        footprint.writes.iter().for_each(|resource| raise(&mut last_write, resource, batch));
    }
    Ok(batches)
}

fn raise(latest: &mut HashMap<Resource, usize>, resource: &Resource, batch: usize) {
    let known = latest.entry(resource.clone()).or_default();
    *known = batch.max(*known);
}

/// What the row's foreign keys depend on.
fn key_reads(
    schema: &Schema,
    table: &Table,
    rule: &WriteRule,
    rows: &[Pending<'_>],
    row: &Pending<'_>,
) -> Vec<Resource> {
    let is_inherited =
        |at: &usize| row.sources.iter().flat_map(|source| &source.columns).any(|(own, _)| own == at);
    let has_value = |at: &usize| {
        let column = &table.columns[*at];
        let given = row.value(*at).map_or(column.default != ColumnDefault::Null, |text| text.is_some());
        given || is_inherited(at) || assigned(&rule.presets, column).is_some()
    };
    let spelled_out = table
        .foreign_keys
        .iter()
        .filter(|(columns, _)| columns.iter().all(has_value) && !columns.iter().all(is_inherited));
    let mut reads: Vec<_> = spelled_out.map(|(_, target)| Resource::Rows(target.clone())).collect();
    // An inherited key refers to a row that has been written. Only an upsert that changes the key can upset
    // it.
    for related in row.sources.iter().map(|source| &rows[source.row]) {
        let there = schema.table(related.table);
        let changes = |upsert: &OnConflict, at: &usize| {
            !upsert.constraint.columns.contains(at)
                && assigned(&upsert.assignments, &there.columns[*at]).is_some()
        };
        if related.upsert().is_some_and(|upsert| related.needed.iter().any(|at| changes(upsert, at))) {
            reads.push(Resource::Contents(there.relation.id.clone()));
        }
    }
    reads
}
