//! The statements that poll a subscription. They take the read's own parameters, and then a JSON list with a
//! row for each subscriber: its values for those parameters, and the digest of the result that it already
//! has.

use std::sync::{Arc, OnceLock};

use super::{ParamUse, Scope, Template, Writer};
use crate::base::Error;
use crate::ir::{Expr, Filter, Json, Param, Rows};
use crate::model::PgType;

/// Separators in a poll's answer. JSON escapes control characters, so they cannot occur in a result.
pub(crate) const BETWEEN_RESULTS: char = '\x1e';
pub(crate) const AROUND_CURSOR: char = '\x1f';

/// The statements that poll a read. Most reads are never subscribed to, so they are written on demand.
pub(crate) struct LiveSql {
    json: Arc<Json>,
    from_start: OnceLock<Result<Polls, Error>>,
    from_cursor: OnceLock<Result<Polls, Error>>,
}

/// Two statements with the same parameters.
pub(crate) struct Polls {
    /// For one subscriber. It reads its values from the parameters, so it is planned as a query is.
    pub single: Template,
    /// For many. It reads from the parameters only the values that decide the plan, which they must share.
    pub multiplexed: Template,
}

impl Polls {
    fn new(json: &Json) -> Result<Self, Error> {
        Ok(Self { single: poll(json, false)?, multiplexed: poll(json, true)? })
    }
}

impl LiveSql {
    pub fn new(json: Arc<Json>) -> Self {
        Self { json, from_start: OnceLock::new(), from_cursor: OnceLock::new() }
    }

    pub fn polls(&self, has_cursor: bool) -> Result<&Polls, Error> {
        let polls = match has_cursor {
            true => self.from_cursor.get_or_init(|| Polls::new(&resumed(&self.json))),
            false => self.from_start.get_or_init(|| Polls::new(&self.json)),
        };
        polls.as_ref().map_err(Error::clone)
    }

    pub fn is_stream(&self) -> bool {
        is_stream(&self.json)
    }
}

fn poll(json: &Json, is_multiplexed: bool) -> Result<Template, Error> {
    let mut sql = Writer { is_live: true, is_multiplexed, ..Writer::default() };
    let digest = "hashtextextended(result COLLATE \"C\", 0)";
    sql.push("SELECT string_agg(concat_ws(' ', place - 1, ").push(digest).push(", result), ");
    sql.literal(&BETWEEN_RESULTS.to_string());
    sql.push(") FROM (SELECT place, (asked ->> -1)::int8 AS known, ").json(json, Scope::default());
    let subscribers = sql.params.len() + 1;
    sql.numbered(" AS result FROM jsonb_array_elements($", subscribers)
        .push("::jsonb) WITH ORDINALITY subscriber(asked, place)");
    // The OFFSET keeps Postgres from working a result out anew at each mention.
    sql.push(" OFFSET 0) results WHERE known IS DISTINCT FROM ").push(digest);
    sql.finish()
}

impl Writer {
    pub(super) fn varies_by_subscriber(&self, usage: &ParamUse) -> bool {
        self.is_multiplexed && !usage.decides_plan
    }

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

fn is_stream(json: &Json) -> bool {
    match json {
        Json::Object(fields) => fields.iter().any(|(_, field)| is_stream(field)),
        Json::Group(rows, _) => rows.stream.is_some(),
        _ => false,
    }
}

/// The same stream, from past a cursor that is given as the statement's data.
fn resumed(json: &Json) -> Json {
    match json {
        Json::Object(fields) => {
            Json::Object(fields.iter().map(|(key, field)| (key.clone(), resumed(field))).collect())
        }
        Json::Group(rows, list) => {
            Json::Group(Arc::new(Rows::clone(rows).keep(past_cursor(rows))), list.clone())
        }
        other => other.clone(),
    }
}

/// `a >= $a AND (a > $a OR ...)`, which lets an index on the cursor's column alone do the work.
fn past_cursor(rows: &Rows) -> Filter {
    let Some(stream) = &rows.stream else { return Filter::TRUE };
    let (past, from) = if stream.descending { ("<", "<=") } else { (">", ">=") };
    let keys = rows.order.iter().zip(&stream.key_types).enumerate().rev();
    keys.fold(Filter::FALSE, |among_ties, (at, ((key, _), ty))| {
        let last = Expr::Value(Param::Data(at), PgType::built_in("text")).cast(ty.clone());
        let compared = |operator| Filter::compare(key.clone(), ty, operator, last.clone());
        Filter::all([compared(from), Filter::Any(vec![compared(past), among_ties])])
    })
}
