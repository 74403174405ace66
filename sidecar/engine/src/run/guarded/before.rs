//! The permission queries that run before a write.

use std::collections::HashSet;
use std::sync::Arc;

use graphql_tx_config::{When, WriteOperation};

use super::identity;
use crate::access::guards::{RowValues, RowVariable, TableGuards};
use crate::base::{Database, Error, decode};
use crate::ir::values::array_literal;
use crate::ir::{Assignment, Expr, OnConflict, WriteKind, assigned};
use crate::model::Table;
use crate::plan::InsertRows;
use crate::run::insert::Pending;
use crate::run::{Returned, Runner};
use crate::sql::{self, CompiledUpdateOrDelete};

/// The rows that passed a table's before queries ahead of the mutation's first write, each with the digest of
/// its content. A row is checked again at its own write unless it is still the same, whatever changed it.
pub(in crate::run) type PassedRows = HashSet<(usize, WriteOperation, String, RowValues)>;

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

    /// Locks and checks the rows that an upsert is about to update, and returns their keys.
    pub(super) async fn check_conflicts(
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
