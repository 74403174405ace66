//! Builds a write's response in a later statement, so that its relationships see the write.

use std::sync::Arc;

use super::{Scope, Template, Writer};
use crate::base::Error;
use crate::ir::{Expr, Json, Param};
use crate::model::{Column, Relation};

pub(crate) struct LaterResponse {
    /// What the write must return of each row. It has only the columns that the response uses, since
    /// Postgres's grants may allow no others.
    pub row_image: Expr,
    /// Its data are the images as an array, and the count of affected rows.
    pub statement: Template,
}

impl LaterResponse {
    pub fn new(relation: &Relation, json: &Json) -> Result<Self, Error> {
        let mut sql = Writer { affected_rows: Some(Param::Data(1)), ..Writer::default() };
        sql.push("SELECT ").json(json, Scope::default()).push(" FROM ");
        let used = sql.mentioned(0).clone();
        let columns = relation.columns.iter().filter(|column| used.columns.contains(&column.name));
        let columns = (!used.whole_row).then(|| columns.cloned().collect::<Vec<_>>());
        match &columns {
            None => sql.returned_rows(relation),
            Some(columns) => sql.returned_columns(columns),
        };
        sql.push(" t0 GROUP BY ()");
        Ok(Self { row_image: Expr::RowImage(columns), statement: sql.finish()? })
    }
}

impl Writer {
    pub(super) fn row_image(&mut self, columns: Option<&[Arc<Column>]>, scope: Scope) -> &mut Self {
        let Some(columns) = columns else { return self.push("ROW(").whole_row(scope.depth).push(")") };
        // A cast to text would drop the padding of char(n), and IS NULL is true of a composite of nulls.
        self.push("ARRAY[").separated(", ", columns, |sql, column| {
            sql.push("CASE num_nulls(").column(scope.depth, &column.name).push(") WHEN 0 THEN concat(");
            sql.column(scope.depth, &column.name).push(") END");
        });
        self.push("]::text[]")
    }

    fn returned_columns(&mut self, columns: &[Arc<Column>]) -> &mut Self {
        self.push("(SELECT ").separated(", ", columns.iter().enumerate(), |sql, (at, column)| {
            sql.numbered("cells[", at + 1).push("]").cast(&column.ty).push(" AS ").identifier(&column.name);
        });
        // Each OFFSET keeps Postgres from parsing a text anew at each mention.
        self.push(" FROM (SELECT image::text[] AS cells FROM unnest(").param(&Param::Data(0));
        self.push("::text[]) image OFFSET 0) images OFFSET 0)")
    }
}
