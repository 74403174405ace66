//! Inserts, updates and deletes. Every row that the engine writes is written by a statement made here.

use std::sync::Arc;

use super::{Scope, Template, Writer};
use crate::base::Error;
use crate::ir::{Assignment, Expr, Filter, Json, OnConflict, SqlOperator, Write, WriteKind};
use crate::model::{Column, Relation};

pub(super) const TARGET: Scope = Scope { depth: 0, rule: 0 };
/// The column that says whether a row passed its check.
const PASSED: &str = "\"graphql_tx.passed\"";

/// What a write's statement returns. It returns NULL instead if a row fails the check.
pub(crate) enum Returning<'a> {
    /// The response's JSON, which may read only the written row's own columns.
    Response(&'a Json),
    /// A JSON array that has, for each row, an array of these values as text.
    Rows(&'a [Expr]),
}

pub(crate) fn write(write: &Write, returning: Returning<'_>) -> Result<Template, Error> {
    let mut sql = Writer::default();
    let result = match returning {
        Returning::Response(json) => {
            // The result comes first, to learn which columns the write must return.
            let result = std::mem::take(&mut sql.json(json, TARGET).text);
            sql.projection(0);
            result
        }
        Returning::Rows(texts) => {
            sql.push("ARRAY[").separated(", ", texts, |sql, text| _ = sql.text_of(text, TARGET));
            sql.push("]::text[] AS texts");
            "coalesce(json_agg(t0.texts), '[]')::text".to_owned()
        }
    };
    let checked = sql.check(write);
    let returned = std::mem::take(&mut sql.text);

    sql.push("WITH t0 AS (").write_command(write, &returned).push(") SELECT ");
    if checked {
        sql.push("CASE WHEN bool_and(t0.").push(PASSED).push(") IS NOT FALSE").diverted_rows_pass(write);
        sql.push(" THEN ");
    }
    sql.text.push_str(&result);
    sql.push(if checked { " END" } else { "" }).push(" FROM t0 GROUP BY ()");
    sql.finish()
}

impl Writer {
    /// Adds a column that says whether the row passes, unless every row does.
    fn check(&mut self, write: &Write) -> bool {
        let upsert = match &write.kind {
            WriteKind::Insert { on_conflict, .. } => on_conflict.as_deref().filter(|it| it.updates()),
            _ => None,
        };
        if write.check.is_true() && upsert.is_none_or(|upsert| upsert.check.is_true()) {
            return false;
        }
        self.push(", (");
        match upsert {
            None => self.filter(&write.check, TARGET),
            Some(upsert) => {
                self.push("CASE WHEN ").was_inserted(&write.relation, &upsert.key).push(" THEN ");
                self.filter(&write.check, TARGET).push(" ELSE ").filter(&upsert.check, TARGET).push(" END")
            }
        };
        self.push(") IS TRUE AS ").push(PASSED);
        true
    }

    pub(super) fn was_inserted(&mut self, relation: &Relation, key: &[Arc<Column>]) -> &mut Self {
        if !relation.partitioned && !relation.column_grants {
            return self.push("t0.xmax = 0");
        }
        // A partitioned table returns no xmax, and a grant on columns does not cover it. The subquery sees
        // the table as it was before the statement.
        self.push("NOT EXISTS (SELECT 1 FROM ").relation(relation).push(" t1 WHERE ");
        self.separated(" AND ", key, |sql, key| {
            _ = sql.column(1, &key.name).operator(&SqlOperator::of(&key.ty, "=")).column(0, &key.name)
        });
        self.push(")")
    }

    fn write_command(&mut self, write: &Write, returned: &str) -> &mut Self {
        match &write.kind {
            WriteKind::Insert { rows, presets, on_conflict } => {
                self.push("INSERT INTO ").relation(&write.relation).push(" AS t0").new_rows(rows, presets);
                if let Some(on_conflict) = on_conflict {
                    self.on_conflict(on_conflict);
                }
            }
            WriteKind::Update { assignments, filter } if assignments.is_empty() => {
                self.text.extend(["SELECT ", returned]);
                return self.push(" FROM ").relation(&write.relation).push(" t0").condition(filter);
            }
            WriteKind::Update { assignments, filter } => {
                self.push("UPDATE ")
                    .relation(&write.relation)
                    .push(" t0")
                    .assignments(assignments)
                    .condition(filter);
            }
            WriteKind::Delete { filter } => {
                self.push("DELETE FROM ").relation(&write.relation).push(" t0").condition(filter);
            }
        }
        self.text.extend([" RETURNING ", returned]);
        self
    }

    fn condition(&mut self, filter: &Filter) -> &mut Self {
        self.push(" WHERE ").filter(filter, TARGET)
    }

    fn assignments(&mut self, assignments: &[Assignment]) -> &mut Self {
        self.push(" SET ").separated(", ", assignments, |sql, (column, value)| {
            sql.identifier(&column.name).push(" = ").expr(value, TARGET);
        })
    }

    fn on_conflict(&mut self, on_conflict: &OnConflict) {
        self.push(" ON CONFLICT ON CONSTRAINT ").identifier(&on_conflict.constraint.name);
        if on_conflict.updates() {
            self.push(" DO UPDATE").assignments(&on_conflict.assignments).condition(&on_conflict.filter);
        } else {
            self.push(" DO NOTHING");
        }
    }
}
