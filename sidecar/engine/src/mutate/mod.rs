//! Runs inserts, updates and deletes. Every statement that writes is sent by [`Runner::send`].

mod batch;
mod effects;
mod guarded;
mod hooks;
mod insert;
mod rows;

use std::sync::Arc;

use graphql_tx_config::WriteOperation;

pub use self::effects::{Check, Events};
use self::guarded::Passed;
pub use self::hooks::BeforeHooks;
pub(crate) use self::insert::InsertPlan;
pub(crate) use self::rows::Insert;
use crate::ir::{Action, Expr, Json, Write};
use crate::model::Relation;
use crate::schema::Schema;
use crate::sql::{self, Bindings, Returning, Template};
use crate::{Code, Database, Error, Output, Session, Statement, catalog, values};

/// What an operation needs of its request while it runs.
pub(crate) struct Context {
    pub schema: Arc<Schema>,
    pub slots: Vec<Option<String>>,
    pub session: Session,
}

impl Context {
    pub fn bindings(&self) -> Bindings<'_> {
        Bindings { slots: &self.slots, session: &self.session }
    }
}

/// What a mutation field selects.
pub(crate) struct Response {
    json: Json,
    /// Builds it from the written rows, after the writes.
    afterwards: Template,
    /// The write's own statement can build it. That statement cannot see the write anywhere but in
    /// the written row, so a relationship or a function must wait.
    immediate: bool,
}

impl Response {
    pub fn new(relation: &Relation, json: Json) -> Result<Self, Error> {
        Ok(Self { afterwards: sql::response(relation, &json)?, immediate: stays_in_row(&json), json })
    }

    /// The JSON, if it says nothing of the rows.
    fn without_rows(&self, affected: &str) -> Option<String> {
        self.json.render(&|part| matches!(part, Json::AffectedRows).then_some(affected))
    }
}

fn stays_in_row(json: &Json) -> bool {
    match json {
        Json::Object(fields) => fields.iter().all(|(_, value)| stays_in_row(value)),
        Json::Each(row) | Json::Only(row) => stays_in_row(row),
        Json::Value(Expr::Binary(value, ..), _) => matches!(**value, Expr::Column(_)),
        Json::Text(_) | Json::AffectedRows | Json::Value(Expr::Column(_), _) => true,
        _ => false,
    }
}

/// An update or a delete.
pub(crate) struct Change {
    table: usize,
    write: Write,
    statement: Template,
    response: Arc<Response>,
}

impl Change {
    pub fn new(table: usize, write: Write, response: Arc<Response>) -> Result<Self, Error> {
        let returning = match response.immediate {
            true => Returning::Response(&response.json),
            false => Returning::Rows { whole: true, texts: &[] },
        };
        Ok(Self { statement: sql::write(&write, returning)?, table, write, response })
    }

    /// `None` for an update that assigns nothing.
    fn operation(&self) -> Option<WriteOperation> {
        match &self.write.action {
            Action::Update { assignments, .. } => (!assignments.is_empty()).then_some(WriteOperation::Update),
            Action::Delete { .. } => Some(WriteOperation::Delete),
            Action::Insert { .. } => Some(WriteOperation::Create),
        }
    }

    pub fn weight(&self) -> usize {
        2 * self.statement.weight() + self.response.afterwards.weight()
    }
}

/// One row of [`Returning::Rows`].
type Returned = Vec<Option<String>>;

pub(crate) struct Runner<'r, D> {
    pub database: &'r mut D,
    context: &'r Context,
    pub output: Output,
    passed: Passed,
}

impl<'r, D: Database> Runner<'r, D> {
    pub fn new(database: &'r mut D, context: &'r Context) -> Self {
        let output = Output { written: Some(Vec::new()), ..Output::default() };
        Self { database, context, output, passed: Passed::new() }
    }

    pub async fn change(&mut self, change: &Change) -> Result<String, Error> {
        if let Some(guards) = self.context.schema.guards.of(change.table) {
            let rows = Box::pin(self.change_guarded(change, guards)).await?;
            return self.respond(&change.response, &rows, rows.len()).await;
        }
        let statement = change.statement.bind(self.context.bindings(), Vec::new())?;
        let result = self.send(&change.write, &statement).await?;
        if change.response.immediate {
            return Ok(result);
        }
        let rows: Vec<Returned> = catalog::decode(Some(&result))?;
        self.respond(&change.response, &rows, rows.len()).await
    }

    async fn send(&mut self, write: &Write, statement: &Statement) -> Result<String, Error> {
        let relation = &write.relation;
        let only_adds = matches!(write.action, Action::Insert { on_conflict: None, .. });
        match &mut self.output.written {
            _ if relation.triggers || (relation.cascades && !only_adds) => self.output.written = None,
            Some(tables) if !tables.contains(&relation.id) => tables.push(relation.id.clone()),
            _ => {}
        }
        self.database.fetch(statement).await?.ok_or_else(|| {
            let message =
                format!("a row written to {} fails the check of this role's permission", relation.name);
            Error::new(Code::PermissionError, message)
        })
    }

    async fn respond(
        &mut self,
        response: &Response,
        rows: &[Returned],
        affected: usize,
    ) -> Result<String, Error> {
        let affected = affected.to_string();
        if let Some(json) = response.without_rows(&affected) {
            return Ok(json);
        }
        let rows = values::array_literal(rows.iter().map(|row| row.first()?.as_deref()));
        let statement = response.afterwards.bind(self.context.bindings(), vec![rows, affected])?;
        Ok(self.database.fetch(&statement).await?.unwrap_or_else(|| "null".to_owned()))
    }
}
