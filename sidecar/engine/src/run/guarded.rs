//! Writes to a table that has permission queries or hooks.

use std::collections::HashSet;
use std::sync::Arc;

use graphql_tx_config::{When, WriteOperation};

use super::insert::Pending;
use super::{Check, Events, Returned, Runner};
use crate::access::guards::{GuardQuery, RowValues, RowVariable, TableGuards};
use crate::base::{Code, Database, Error, decode};
use crate::ir::values::array_literal;
use crate::ir::{Assignment, Expr, Filter, OnConflict, Param, Write, WriteKind, assigned};
use crate::model::{PgType, Table};
use crate::plan::InsertRows;
use crate::sql::{self, CompiledUpdateOrDelete, LaterResponse, Returning};

/// The rows that passed a table's before queries ahead of the mutation's first write, each with the digest of
/// its content. A row is checked again at its own write unless it is still the same, whatever changed it.
pub(super) type PassedRows = HashSet<(usize, WriteOperation, String, RowValues)>;

impl<D: Database> Runner<'_, D> {
    /// Checks every row of an insert, nested ones too, as it is proposed. An upsert's rows are all checked
    /// as new.
    pub async fn check_proposed(&mut self, table: usize, insert: &InsertRows) -> Result<(), Error> {
        let context = self.context;
        let mut row_values = indexmap::IndexMap::<usize, Vec<RowValues>>::new();
        for row in Pending::flatten(&context.schema.model, table, insert) {
            if let Some(guards) = context.schema.guards.of(row.table) {
                guards.refuse_if_closed(&context.session, context.schema.table(row.table))?;
                row_values.entry(row.table).or_default().push(self.proposed_values(guards, &row)?);
            }
        }
        for (table, row_values) in row_values {
            self.check_before(table, WriteOperation::Create, &row_values).await?;
        }
        Ok(())
    }

    /// Locks and checks the rows of an update or a delete. Returns their identities, unless no before query
    /// applies. `is_ahead` says that the write does not follow at once.
    pub async fn check_targets(
        &mut self,
        step: &CompiledUpdateOrDelete,
        is_ahead: bool,
    ) -> Result<Option<Vec<Option<String>>>, Error> {
        let context = self.context;
        let (Some(guards), Some(operation)) =
            (context.schema.guards.of(step.plan.table), step.plan.operation())
        else {
            return Ok(None);
        };
        let table = context.schema.table(step.plan.table);
        guards.refuse_if_closed(&context.session, table)?;
        if guards.queries(&context.session, operation, When::Before).next().is_none() {
            return Ok(None);
        }
        let (filter, assignments) = match &step.plan.write.kind {
            WriteKind::Update { assignments, filter } => (filter, &assignments[..]),
            WriteKind::Delete { filter } => (filter, &[][..]),
            WriteKind::Insert { .. } => return Ok(None),
        };
        let mut texts = target_texts(identity(table), table, guards, assignments);
        let wants_digest = (is_ahead || !self.passed.is_empty()) && !table.relation.column_grants;
        texts.extend(wants_digest.then_some(Expr::RowDigest));
        let lock = sql::lock_targets(&table.relation, filter, &texts, &[], 0)?
            .bind(context.bindings(), Vec::new())?;
        let rows = decode(self.database.fetch(&lock).await?.as_deref())?;
        self.check_locked(step.plan.table, operation, rows).await.map(Some)
    }

    /// An update or a delete that touches only the rows that were locked and checked.
    pub(super) async fn update_or_delete_guarded(
        &mut self,
        step: &CompiledUpdateOrDelete,
        guards: &TableGuards,
    ) -> Result<Vec<Returned>, Error> {
        let (mut write, mut data) = (step.plan.write.clone(), Vec::new());
        if let Some(locked) = self.check_targets(step, false).await?
            && let WriteKind::Update { filter, .. } | WriteKind::Delete { filter } = &mut write.kind
        {
            let table = self.context.schema.table(step.plan.table);
            *filter = Filter::all([
                filter.clone(),
                Filter::compare_any(identity(table), "=", Param::Data(0), PgType::built_in("text")),
            ]);
            data.push(array_literal(locked.iter().map(Option::as_deref)));
        }
        let proposed = self.divertible_updates(step, guards).await?;
        let written = self
            .send_guarded(
                step.plan.table,
                guards,
                &write,
                data,
                std::slice::from_ref(&step.response.afterwards.row_image),
                None,
            )
            .await?;
        if written.len() < proposed.len() {
            self.note_diverted(step.plan.table, guards, WriteOperation::Update, &proposed)?;
        }
        if let Some(operation) = step.plan.operation() {
            self.note_written(step.plan.table, guards, operation, written.iter()).await?;
        }
        Ok(written.into_iter().map(|row| row.returned).collect())
    }

    /// One statement of an insert. The rows that an upsert updates answer to the guards of an update.
    pub(super) async fn insert_guarded(
        &mut self,
        table: usize,
        guards: &TableGuards,
        (write, data): (&Write, Vec<String>),
        wanted: &[Expr],
        rows: &[&Pending<'_>],
    ) -> Result<Vec<Returned>, Error> {
        let session = &self.context.session;
        let upsert = rows.first().and_then(|row| row.upsert());
        let locked = match upsert
            .filter(|_| guards.queries(session, WriteOperation::Update, When::Before).next().is_some())
        {
            Some(upsert) => {
                Some(HashSet::<_>::from_iter(self.check_conflicts(table, guards, upsert, rows).await?))
            }
            None => None,
        };
        let written = self.send_guarded(table, guards, write, data, wanted, upsert).await?;
        let updated = || written.iter().filter(|row| !row.inserted);
        if locked.is_some_and(|locked| updated().any(|row| !locked.contains(&row.conflict_key))) {
            let message = format!(
                "an upsert met a row of {} that appeared after the permission queries ran",
                write.relation.name
            );
            return Err(Error::new(Code::SerializationFailure, message));
        }
        if write.relation.on_insert.may_divert && written.len() < rows.len() {
            let proposed =
                rows.iter().map(|row| self.proposed_values(guards, row)).collect::<Result<Vec<_>, _>>()?;
            self.note_diverted(table, guards, WriteOperation::Create, &proposed)?;
        }
        self.note_written(table, guards, WriteOperation::Create, written.iter().filter(|row| row.inserted))
            .await?;
        self.note_written(table, guards, WriteOperation::Update, updated()).await?;
        Ok(written.into_iter().map(|row| row.returned).collect())
    }

    /// Locks and checks the rows that an upsert is about to update, and returns their keys.
    async fn check_conflicts(
        &mut self,
        table: usize,
        guards: &TableGuards,
        upsert: &OnConflict,
        rows: &[&Pending<'_>],
    ) -> Result<Vec<Option<String>>, Error> {
        let here = self.context.schema.table(table);
        let mut columns = upsert.constraint.columns.clone();
        let mut assignments = upsert.assignments.clone();
        for (column, value) in assignments.iter_mut().filter(|(_, value)| matches!(value, Expr::Proposed(_)))
        {
            *value = Expr::DataColumn(columns.len());
            columns.extend(here.columns.iter().position(|it| Arc::ptr_eq(it, column)));
        }
        let array = |column: &usize| {
            let texts = rows.iter().map(|row| self.proposed(row, *column)).collect::<Result<Vec<_>, _>>()?;
            Ok(array_literal(texts.iter().map(Option::as_deref)))
        };
        let data = columns.iter().map(array).collect::<Result<Vec<_>, Error>>()?;
        let texts = target_texts(Expr::RowText(upsert.key.clone()), here, guards, &assignments);
        let lock = sql::lock_targets(&here.relation, &upsert.filter, &texts, &upsert.key, data.len())?;
        let rows = decode(self.database.fetch(&lock.bind(self.context.bindings(), data)?).await?.as_deref())?;
        self.check_locked(table, WriteOperation::Update, rows).await
    }

    /// Checks locked rows and returns their identities. Each is its identity, its values, and perhaps its
    /// digest.
    async fn check_locked(
        &mut self,
        table: usize,
        operation: WriteOperation,
        rows: Vec<Returned>,
    ) -> Result<Vec<Option<String>>, Error> {
        let variables = self.context.schema.guards.of(table).map_or(0, |guards| guards.variables.len());
        let (mut identities, mut unchecked) = (Vec::new(), Vec::new());
        for row in rows {
            let mut texts = row.into_iter();
            identities.push(texts.next().flatten());
            let values: RowValues = texts.by_ref().take(variables).collect();
            let digest = texts.next().flatten();
            if digest.is_none_or(|digest| self.passed.insert((table, operation, digest, values.clone()))) {
                unchecked.push(values);
            }
        }
        self.check_before(table, operation, &unchecked).await.map(|()| identities)
    }

    async fn check_before(
        &mut self,
        table: usize,
        operation: WriteOperation,
        row_values: &[RowValues],
    ) -> Result<(), Error> {
        let context = self.context;
        let Some(guards) = context.schema.guards.of(table) else { return Ok(()) };
        let row_values = Vec::from_iter(indexmap::IndexSet::<_>::from_iter(row_values));
        for check in
            self.checks(table, guards.queries(&context.session, operation, When::Before), &row_values)?
        {
            check.run(self.database).await?;
        }
        Ok(())
    }

    /// The values that an update would leave in its rows, if a trigger may divert them from its after
    /// queries.
    async fn divertible_updates(
        &mut self,
        step: &CompiledUpdateOrDelete,
        guards: &TableGuards,
    ) -> Result<Vec<RowValues>, Error> {
        let (context, table) = (self.context, self.context.schema.table(step.plan.table));
        let has_queries =
            guards.queries(&context.session, WriteOperation::Update, When::After).next().is_some();
        let WriteKind::Update { assignments, filter } = &step.plan.write.kind else { return Ok(Vec::new()) };
        if !has_queries || !table.relation.on_update.may_divert {
            return Ok(Vec::new());
        }
        let columns = guards.variables.iter().map(|variable| &table.columns[variable.column()]);
        let texts = columns.map(|column| {
            assigned(assignments, column).cloned().unwrap_or_else(|| Expr::Column(column.clone()))
        });
        let lock = sql::lock_targets(
            &table.relation,
            filter,
            &texts.chain([identity(table)]).collect::<Vec<_>>(),
            &[],
            0,
        )?;
        decode(self.database.fetch(&lock.bind(context.bindings(), Vec::new())?).await?.as_deref())
    }

    /// A trigger kept some rows from being returned, so the after queries get the values that were proposed.
    fn note_diverted(
        &mut self,
        table: usize,
        guards: &TableGuards,
        operation: WriteOperation,
        proposed: &[RowValues],
    ) -> Result<(), Error> {
        let queries = guards.queries(&self.context.session, operation, When::After);
        let checks = self.checks(table, queries, &proposed.iter().collect::<Vec<_>>())?;
        self.output.checks.extend(checks);
        Ok(())
    }

    /// Leaves the after queries and the events of these rows for the end of the transaction.
    async fn note_written(
        &mut self,
        table: usize,
        guards: &TableGuards,
        operation: WriteOperation,
        rows: impl Iterator<Item = &GuardedRow> + Send,
    ) -> Result<(), Error> {
        let context = self.context;
        let (row_values, images): (Vec<_>, Vec<_>) =
            rows.map(|row| (&row.values, row.event_image.as_deref())).unzip();
        let checks =
            self.checks(table, guards.queries(&context.session, operation, When::After), &row_values)?;
        self.output.checks.extend(checks);

        let hooks: Vec<_> = guards.hooks(operation, When::After).collect();
        if let Some(json) = guards.event_rows.as_ref().filter(|_| !hooks.is_empty() && !images.is_empty()) {
            let template = LaterResponse::new(&context.schema.table(table).relation, json)?.statement;
            let statement = template.bind(context.bindings(), vec![array_literal(images)])?;
            let rows = self.database.fetch(&statement).await?.unwrap_or_default();
            self.output
                .events
                .extend(hooks.into_iter().map(|hook| Events { hook: hook.clone(), rows: rows.clone() }));
        }
        Ok(())
    }

    fn checks<'g>(
        &self,
        table: usize,
        queries: impl Iterator<Item = &'g GuardQuery>,
        row_values: &[&RowValues],
    ) -> Result<Vec<Check>, Error> {
        if row_values.is_empty() {
            return Ok(Vec::new());
        }
        let check = |query: &GuardQuery| {
            let refusal = format!(
                "a row of {} does not pass {}",
                self.context.schema.table(table).relation.name,
                query.name
            );
            let denied = |cause: &str| Error::new(Code::PermissionError, format!("{refusal}: {cause}"));
            let data = (0..query.variables)
                .map(|at| array_literal(row_values.iter().map(|values| values[at].as_deref())));
            let filter = query.check.as_ref().ok_or_else(|| denied("it cannot work"))?;
            let statement = sql::all_pass(filter, query.variables)?
                .bind(self.context.bindings(), data.collect())
                .map_err(|error| denied(&error.message))?;
            Ok(Check { statement, refusal })
        };
        queries.map(check).collect()
    }

    fn proposed_values(&self, guards: &TableGuards, row: &Pending<'_>) -> Result<RowValues, Error> {
        guards.variables.iter().map(|variable| self.proposed(row, variable.column())).collect()
    }

    /// The text of a column in a row that is yet to be inserted. A value that Postgres will supply is null.
    fn proposed(&self, row: &Pending<'_>, column: usize) -> Result<Option<String>, Error> {
        let (schema, table) = (&self.context.schema, row.table);
        let rule = schema.access.tables[table].insert.as_ref();
        match rule.and_then(|rule| assigned(&rule.presets, &schema.table(table).columns[column])) {
            Some(Expr::Value(param, _)) => self.context.bindings().text(param),
            Some(_) => Ok(None),
            None => Ok(row.value(column).flatten().map(str::to_owned)),
        }
    }

    async fn send_guarded(
        &mut self,
        table: usize,
        guards: &TableGuards,
        write: &Write,
        data: Vec<String>,
        wanted: &[Expr],
        upsert: Option<&OnConflict>,
    ) -> Result<Vec<GuardedRow>, Error> {
        let columns = &self.context.schema.table(table).columns;
        let values = guards.variables.iter().map(|variable| Expr::Column(columns[variable.column()].clone()));
        let conflict = upsert.into_iter().flat_map(|upsert| {
            [Expr::WasInserted(write.relation.clone(), upsert.key.clone()), Expr::RowText(upsert.key.clone())]
        });
        let operations = match (&write.kind, upsert) {
            (WriteKind::Insert { .. }, None) => &[WriteOperation::Create][..],
            (WriteKind::Insert { .. }, Some(_)) => &[WriteOperation::Create, WriteOperation::Update],
            (WriteKind::Update { .. }, _) => &[WriteOperation::Update],
            (WriteKind::Delete { .. }, _) => &[WriteOperation::Delete],
        };
        let has_events =
            operations.iter().any(|operation| guards.hooks(*operation, When::After).next().is_some());
        let event_image =
            Expr::RowImage(Some(if has_events { write.relation.columns.clone() } else { Vec::new() }));
        let texts: Vec<_> =
            wanted.iter().cloned().chain([event_image]).chain(values).chain(conflict).collect();
        let statement = sql::write(write, Returning::Rows(&texts))?.bind(self.context.bindings(), data)?;
        let rows: Vec<Returned> = decode(Some(&self.send(write, &statement).await?))?;
        let written = |row: Returned| {
            let mut texts = row.into_iter();
            GuardedRow {
                returned: texts.by_ref().take(wanted.len()).collect(),
                event_image: texts.next().flatten(),
                values: texts.by_ref().take(guards.variables.len()).collect(),
                inserted: texts.next().is_none_or(|inserted| inserted.as_deref() == Some("true")),
                conflict_key: texts.next().flatten(),
            }
        };
        Ok(rows.into_iter().map(written).collect())
    }
}

struct GuardedRow {
    /// The texts that the caller asked for.
    returned: Returned,
    /// All the columns, if an after hook is to get them.
    event_image: Option<String>,
    values: RowValues,
    /// False only for a row that an upsert updated.
    inserted: bool,
    conflict_key: Option<String>,
}

/// The primary key as text. Without one, all the columns serve, since an equal row passes the same checks.
fn identity(table: &Table) -> Expr {
    Expr::RowText(match &table.primary_key[..] {
        [] => table.columns.iter().filter(|column| column.is_stored()).cloned().collect(),
        key => key.iter().map(|at| table.columns[*at].clone()).collect(),
    })
}

/// What to select of a row that is about to be written: its identity, then each variable of the guards.
fn target_texts(
    identity: Expr,
    table: &Table,
    guards: &TableGuards,
    assignments: &[Assignment],
) -> Vec<Expr> {
    let text = |variable: &RowVariable| {
        let column = &table.columns[variable.column()];
        match (variable, assigned(assignments, column)) {
            (RowVariable::Input(_), Some(value)) => value.clone(),
            _ => Expr::Column(column.clone()),
        }
    };
    std::iter::once(identity).chain(guards.variables.iter().map(text)).collect()
}
