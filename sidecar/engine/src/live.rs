//! Reads that are repeated for many subscribers at once, each with its own values.

use std::sync::{Arc, OnceLock};

use serde_json::Value;

use crate::ir::{Expr, Filter, Json, Param, Rows};
use crate::model::PgType;
use crate::plan::{Allowance, Plan};
use crate::sql::{self, Bindings, Template};
use crate::{Code, Error, OperationKind, Request, Session, Statement, TableId};

/// JSON never holds a control character as it is, so these two can divide the statement's answer.
pub(crate) const BETWEEN_CHANGES: char = '\x1e';
pub(crate) const AROUND_CURSOR: char = '\x1f';

/// One subscriber's read.
pub struct LiveQuery {
    pub statement: LiveStatement,
    /// What its variables, its session and its cursor give to the statement.
    pub values: Arc<str>,
}

/// Equal for reads that differ only in their values.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LiveStatement {
    sql: Arc<str>,
    tables: Option<Vec<TableId>>,
    is_stream: bool,
}

/// The values that a cohort of subscribers shares, and the digest of the result that it already has.
pub struct CohortInput {
    pub values: Arc<str>,
    pub known: Option<i64>,
}

#[derive(Debug, PartialEq)]
pub struct ChangedResult<'a> {
    /// The position of its cohort among the inputs.
    pub input: usize,
    pub digest: i64,
    /// The JSON of the data. A stream's also holds its [`Cursor`].
    pub result: &'a str,
}

/// The last row that a stream has sent: the text of its cursor column, then of its primary key.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor(Vec<String>);

/// What a read selects. Most are never watched, so its statements are written on demand.
pub(crate) struct LivePlan {
    json: Json,
    from_start: OnceLock<Result<Template, Error>>,
    from_cursor: OnceLock<Result<Template, Error>>,
}

impl LivePlan {
    pub fn new(json: Json) -> Self {
        Self { json, from_start: OnceLock::new(), from_cursor: OnceLock::new() }
    }

    fn template(&self, has_cursor: bool) -> Result<&Template, Error> {
        let template = match has_cursor {
            true => self.from_cursor.get_or_init(|| sql::live(&resumed(&self.json))),
            false => self.from_start.get_or_init(|| sql::live(&self.json)),
        };
        template.as_ref().map_err(Error::clone)
    }
}

impl LiveQuery {
    pub(crate) fn bind(
        plan: &Plan,
        request: &Request,
        session: &Session,
        cursor: Option<&Cursor>,
    ) -> Result<Self, Error> {
        let constant;
        let live = match &plan.live {
            _ if plan.kind == OperationKind::Mutation => return Err(cannot_watch("a mutation")),
            Some(live) => live,
            None => {
                constant = LivePlan::new(plan.response.clone());
                &constant
            }
        };
        let template = live.template(cursor.is_some())?;
        if template.locks {
            return Err(cannot_watch("a query with @lock"));
        }
        let slots = plan.fill(&request.variables, &mut Allowance::new(&request.variables))?;
        let position = cursor.map(|cursor| cursor.0.clone()).unwrap_or_default();
        let Statement { sql, params } = template.bind(Bindings { slots: &slots, session }, position)?;
        let values: String = params.into_iter().map(|param| format!("{},", Value::from(param))).collect();
        let tables = (!template.opaque).then(|| template.tables.clone());
        let statement = LiveStatement { sql, tables, is_stream: is_stream(&live.json) };
        Ok(Self { statement, values: values.into() })
    }
}

impl LiveStatement {
    /// `None` if it runs a view, a function or a policy, which may read any table and the session.
    pub fn tables(&self) -> Option<&[TableId]> {
        self.tables.as_deref()
    }

    pub fn is_stream(&self) -> bool {
        self.is_stream
    }

    /// Its answer is for [`ChangedResult::read_all`].
    pub fn bind(&self, inputs: &[CohortInput]) -> Statement {
        let row = |input: &CohortInput| format!("[{}{}]", input.values, Value::from(input.known));
        let rows: Vec<_> = inputs.iter().map(row).collect();
        Statement { sql: self.sql.clone(), params: vec![Some(format!("[{}]", rows.join(",")))] }
    }
}

impl<'a> ChangedResult<'a> {
    pub fn read_all(answer: &'a str) -> Result<Vec<Self>, Error> {
        let read = |change: &'a str| {
            let (input, rest) = change.split_once(' ')?;
            let (digest, result) = rest.split_once(' ')?;
            Some(Self { input: input.parse().ok()?, digest: digest.parse().ok()?, result })
        };
        let changes: Option<_> = answer.split_terminator(BETWEEN_CHANGES).map(read).collect();
        changes.ok_or_else(|| Error::new(Code::Unexpected, "Postgres sent an unexpected answer"))
    }
}

impl Cursor {
    /// Parts a stream's result into the JSON of its data and the next cursor. `None` if it has no rows.
    pub fn split_off(result: &str) -> Option<(String, Self)> {
        let (before, rest) = result.split_once(AROUND_CURSOR)?;
        let (cursor, after) = rest.split_once(AROUND_CURSOR)?;
        Some(([before, after].concat(), Self(serde_json::from_str(cursor).ok()?)))
    }
}

fn cannot_watch(what: &str) -> Error {
    Error::new(Code::NotSupported, format!("{what} cannot be subscribed to"))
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
        let compared = |operator| Filter::Holds(key.clone().binary(operator, last.clone()));
        Filter::all([compared(from), Filter::Any(vec![compared(past), among_ties])])
    })
}
