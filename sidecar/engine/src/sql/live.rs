//! One statement for many subscribers. Its parameter is a JSON list with a row for each: the values of the
//! read's own parameters, then the digest of the result that the subscriber already has.

use super::{Scope, Template, Writer};
use crate::Error;
use crate::ir::{Json, Rows};
use crate::live::{AROUND_CURSOR, BETWEEN_CHANGES};

/// The template's parameters are those of one row.
pub(crate) fn live(json: &Json) -> Result<Template, Error> {
    let mut sql = Writer { is_live: true, ..Writer::default() };
    let digest = "hashtextextended(result COLLATE \"C\", 0)";
    sql.push("SELECT string_agg(concat_ws(' ', place - 1, ").push(digest).push(", result), ");
    sql.literal(&BETWEEN_CHANGES.to_string());
    sql.push(") FROM (SELECT place, (asked ->> -1)::int8 AS known, ").json(json, Scope::default());
    sql.push(" AS result FROM jsonb_array_elements($1::jsonb) WITH ORDINALITY subscriber(asked, place)");
    // The OFFSET keeps Postgres from working a result out anew at each mention.
    sql.push(" OFFSET 0) results WHERE known IS DISTINCT FROM ").push(digest);
    sql.finish()
}

impl Writer {
    pub(super) fn subscriber_value(&mut self, position: usize) -> &mut Self {
        self.numbered("(subscriber.asked ->> ", position).push(")")
    }

    /// Appends to a stream's batch the keys of its last row, if it has one.
    pub(super) fn next_cursor(&mut self, rows: &Rows, scope: Scope) {
        if !self.is_live || rows.stream.is_none() {
            return;
        }
        let mark = AROUND_CURSOR.to_string();
        self.push(" || coalesce(").literal(&mark).push(" || (array_agg(json_build_array(");
        self.separated(", ", &rows.order, |sql, (key, _)| _ = sql.push("(").expr(key, scope).push(")::text"));
        self.push(")::text))[count(*)::int4] || ").literal(&mark).push(", '')");
    }
}
