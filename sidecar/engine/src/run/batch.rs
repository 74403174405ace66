//! Sorts the rows of one level of an insert into as few statements as can be.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use indexmap::IndexMap;

use crate::access::WriteRule;
use crate::ir::values::array_literal;
use crate::ir::{OnConflict, Presence, Write, WriteKind, assigned};
use crate::model::{ColumnDefault, Table};
use crate::plan::{InsertRow, InsertRows};

/// A row that is about to be written.
pub(super) struct Pending<'a> {
    pub row: &'a InsertRow,
    pub on_conflict: Option<&'a Arc<OnConflict>>,
    /// Keys from the related rows that were written before it.
    pub inherited: Vec<(usize, Option<String>)>,
    /// A related row needs this row's key, so this row must not be skipped.
    pub needed: bool,
}

impl<'a> Pending<'a> {
    pub fn all(insert: &'a InsertRows) -> impl Iterator<Item = Self> {
        insert.rows.iter().map(|row| Self {
            row,
            on_conflict: insert.on_conflict.as_ref(),
            inherited: Vec::new(),
            needed: false,
        })
    }

    pub fn values(&self) -> impl Iterator<Item = (usize, Option<&str>)> {
        self.row.values.iter().chain(&self.inherited).map(|(column, text)| (*column, text.as_deref()))
    }

    fn conflict_address(&self) -> usize {
        self.on_conflict.map_or(0, |on_conflict| Arc::as_ptr(on_conflict).addr())
    }
}

#[derive(Default)]
pub(super) struct Batches {
    /// Each is one statement: positions among the pending rows.
    pub statements: Vec<Vec<usize>>,
    /// Each upsert that is identical to an earlier one, with the position of the earlier one.
    pub repeats: Vec<(usize, usize)>,
}

/// One statement cannot upsert a row twice. With `may_repeat`, as when many articles each bring the same
/// author, the second goes into a later round.
pub(super) fn sort(table: &Table, pending: &[Pending<'_>], may_repeat: bool) -> Batches {
    let mut repeats = Vec::new();
    let mut groups = IndexMap::<_, Vec<usize>>::new();
    let mut last_with_key = HashMap::new();
    for (at, row) in pending.iter().enumerate() {
        let mut round = 0;
        if let Some(upsert) = row.on_conflict.filter(|it| may_repeat && it.updates())
            && let Some(key) = conflict_key(upsert, row)
        {
            if let Some(&(earlier, its_round)) = last_with_key.get(&key) {
                let twin: &Pending<'_> = &pending[earlier];
                if key.iter().all(Option::is_some) && upsert.filter.is_true() && is_repeat(twin, row) {
                    repeats.push((at, earlier));
                    continue;
                }
                round = its_round + 1;
            }
            last_with_key.insert(key, (at, round));
        }
        // A statement must name a column with a hidden default for all of its rows or for none.
        let given = row.values().map(|(column, _)| column);
        let mut hidden: Vec<_> =
            given.filter(|column| table.columns[*column].default == ColumnDefault::Hidden).collect();
        hidden.sort_unstable();
        let may_be_skipped = row.on_conflict.is_some() && !row.needed;
        groups.entry((round, row.conflict_address(), may_be_skipped, hidden)).or_default().push(at);
    }
    groups.sort_by(|(one, ..), _, (other, ..), _| usize::cmp(one, other));
    Batches { statements: groups.into_values().collect(), repeats }
}

/// The values that may conflict, in lower case for the sake of citext. `None` if they cannot.
fn conflict_key(upsert: &OnConflict, row: &Pending<'_>) -> Option<Vec<Option<String>>> {
    let mut key = Vec::new();
    for column in &upsert.constraint.columns {
        key.push(match row.values().find(|(given, _)| given == column) {
            Some((_, text)) => Some(text?.to_lowercase()),
            None => None,
        });
    }
    key.iter().any(Option::is_some).then_some(key)
}

fn is_repeat(one: &Pending<'_>, other: &Pending<'_>) -> bool {
    one.conflict_address() == other.conflict_address()
        && one.needed == other.needed
        && one.values().eq(other.values())
}

/// One statement's rows, column by column.
pub(super) struct InsertColumns {
    pub given: Vec<(usize, Presence)>,
    /// As [`WriteKind::Insert`] takes them.
    pub data: Vec<String>,
}

impl InsertColumns {
    pub fn of(table: &Table, rule: &WriteRule, pending: &[Pending<'_>], batch: &[usize]) -> Self {
        let mut cells = BTreeMap::new();
        for (position, at) in batch.iter().enumerate() {
            for (column, text) in pending[*at].values() {
                cells.entry(column).or_insert_with(|| vec![None; batch.len()])[position] = Some(text);
            }
        }
        // A preset also wins over a related row's key.
        cells.retain(|column, _| assigned(&rule.presets, &table.columns[*column]).is_none());
        let mut columns = Self { given: Vec::new(), data: Vec::new() };
        for (column, cells) in cells {
            columns.data.push(array_literal(cells.iter().map(|cell| cell.flatten())));
            if cells.contains(&None) && table.columns[column].default != ColumnDefault::Null {
                columns.data.push(array_literal(cells.iter().map(|cell| cell.map(|_| ""))));
                columns.given.push((column, Presence::SomeRows));
            } else {
                columns.given.push((column, Presence::EveryRow));
            }
        }
        if columns.given.is_empty() {
            columns.data.push(batch.len().to_string());
        }
        columns
    }

    pub fn write(&self, table: &Table, rule: &WriteRule, on_conflict: Option<&Arc<OnConflict>>) -> Write {
        let kind = WriteKind::Insert {
            columns: self
                .given
                .iter()
                .map(|(column, given)| (table.columns[*column].clone(), *given))
                .collect(),
            presets: rule.presets.clone(),
            on_conflict: on_conflict.cloned(),
        };
        Write { relation: table.relation.clone(), kind, check: rule.check.clone() }
    }
}
