//! The rows that an insert proposes.

use std::sync::Arc;

use super::write::TARGET;
use super::{Template, Writer};
use crate::base::Error;
use crate::ir::{Assignment, NewRows, Param, Presence};
use crate::model::{Column, ColumnDefault};

/// Returns a JSON array with a number for each row, equal for rows whose values in these columns would be
/// equal once stored. Its data are an array for each column.
pub(crate) fn equality_classes(columns: &[&Arc<Column>]) -> Result<Template, Error> {
    let mut sql = Writer::default();
    sql.push("SELECT json_agg(class ORDER BY place)::text FROM (SELECT place, dense_rank() OVER (ORDER BY ");
    sql.separated(", ", columns.iter().enumerate(), |sql, (at, column)| {
        sql.push("(").typed(&column.ty, |sql| sql.numbered("v.c", at)).text.extend([")", &column.as_stored]);
    });
    sql.push(") AS class FROM (SELECT *, row_number() OVER () AS place FROM ")
        .unnest(columns.len())
        .push(") v) classes");
    sql.finish()
}

impl Writer {
    pub(super) fn new_rows(&mut self, rows: &NewRows, presets: &[Assignment]) {
        let mut names: Vec<_> = match rows {
            NewRows::Arrays(columns) => columns.iter().map(|(column, _)| column).collect(),
            NewRows::Cells(columns, _) => columns.iter().collect(),
        };
        let given = names.len();
        names.extend(presets.iter().map(|(column, _)| column));
        if !names.is_empty() {
            self.push(" (").separated(", ", &names, |sql, column| _ = sql.identifier(&column.name)).push(")");
        }
        let add_presets = |sql: &mut Self| {
            sql.push(if given == 0 || presets.is_empty() { "" } else { ", " });
            sql.separated(", ", presets, |sql, (_, value)| _ = sql.expr(value, TARGET));
        };
        match rows {
            NewRows::Arrays(columns) => {
                add_presets(
                    self.push(" SELECT ").separated(", ", 0..given, |sql, at| sql.array_value(columns, at)),
                );
                self.push(" FROM ").array_rows(columns);
            }
            NewRows::Cells(columns, rows) => {
                self.push(" VALUES ").separated(", ", rows, |sql, cells| {
                    sql.push("(").separated(", ", columns.iter().zip(cells), |sql, (column, cell)| {
                        match cell {
                            Some(param) => sql.typed(&column.ty, |sql| sql.param(param)),
                            None => sql.push("DEFAULT"),
                        };
                    });
                    add_presets(sql);
                    sql.push(")");
                });
            }
        }
    }

    /// The value of one of the columns in a row of `array_rows`.
    pub(super) fn array_value(&mut self, columns: &[(Arc<Column>, Presence)], at: usize) {
        let ((column, presence), values) = (&columns[at], arrays(&columns[..at]));
        match (&column.default, presence) {
            (ColumnDefault::Expression(default), Presence::SomeRows) => {
                self.push("CASE WHEN ").numbered("v.c", values + 1).push(" IS NOT NULL THEN ");
                self.typed(&column.ty, |sql| sql.numbered("v.c", values))
                    .text
                    .extend([" ELSE (", default, ")"]);
                self.cast(&column.ty).push(" END")
            }
            _ => self.typed(&column.ty, |sql| sql.numbered("v.c", values)),
        };
    }

    /// The values come as one array for each column, so the text is the same for any number of rows.
    pub(super) fn array_rows(&mut self, columns: &[(Arc<Column>, Presence)]) -> &mut Self {
        match columns {
            [] => self.push("generate_series(1, ").param(&Param::Data(0)).push("::int4)"),
            _ => self.unnest(arrays(columns)),
        }
    }
}

fn arrays(columns: &[(Arc<Column>, Presence)]) -> usize {
    columns.iter().map(|(_, presence)| if *presence == Presence::SomeRows { 2 } else { 1 }).sum()
}
