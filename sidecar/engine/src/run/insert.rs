//! Inserts. A nested one goes level by level, so its statements grow with its depth and not its rows.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;

use super::batch::{self, InsertColumns, Pending};
use super::{Returned, Runner};
use crate::access::WriteRule;
use crate::base::{Code, Database, Error, decode};
use crate::ir::Expr;
use crate::model::{Join, Table};
use crate::plan::InsertRows;
use crate::schema::Schema;
use crate::sql::{self, CompiledInsert, Returning};

/// The rows of one table at one place in a nested insert.
struct Level<'a> {
    table: usize,
    pending: Vec<Pending<'a>>,
    /// What to return of each row for the response.
    image: Expr,
    /// The columns that the enclosing level needs. They follow the whole row in what is returned.
    keys: Vec<usize>,
    may_repeat: bool,
}

#[derive(Default)]
struct Written {
    /// What was returned for each pending row. `None` if Postgres skipped it.
    rows: Vec<Option<Returned>>,
    /// The count of rows written at this level and at those nested in it.
    affected: usize,
}

/// For each link, the rows to insert through it, each with the position of the row that brought it.
type Related<'a, 's> = BTreeMap<usize, (&'s Join, Vec<usize>, Vec<Pending<'a>>)>;

fn related<'a, 's>(table: &'s Table, pending: &[Pending<'a>], target_first: bool) -> Related<'a, 's> {
    let mut related = Related::new();
    for (at, parent) in pending.iter().enumerate() {
        for (link, insert) in &parent.row.nested {
            if let Some(join) = table.links[*link].join().filter(|join| join.target_first == target_first) {
                let (_, parents, rows) =
                    related.entry(*link).or_insert_with(|| (join, Vec::new(), Vec::new()));
                parents.extend(insert.rows.iter().map(|_| at));
                rows.extend(Pending::all(insert).map(|row| Pending { needed: target_first, ..row }));
            }
        }
    }
    related
}

fn rule(schema: &Schema, table: usize) -> Result<&WriteRule, Error> {
    let rule = schema.access.tables[table].insert.as_deref();
    rule.ok_or_else(|| Error::new(Code::PermissionError, "this role may not insert into the table"))
}

impl<D: Database> Runner<'_, D> {
    pub async fn insert(&mut self, step: &CompiledInsert, insert: &InsertRows) -> Result<String, Error> {
        let (context, plan) = (self.context, &step.plan);
        let table = context.schema.table(plan.table);
        let pending: Vec<_> = Pending::all(insert).collect();
        let is_nested = insert.rows.iter().any(|row| !row.nested.is_empty());
        if !is_nested
            && step.response.immediate
            && context.schema.guards.of(plan.table).is_none()
            && let [batch] = &batch::sort(table, &pending, false).statements[..]
        {
            let rule = rule(&context.schema, plan.table)?;
            let columns = InsertColumns::of(table, rule, &pending, batch);
            let statement =
                step.statement(&columns.given, || columns.write(table, rule, plan.on_conflict.as_ref()))?;
            return self
                .send(&statement.write, &statement.template.bind(context.bindings(), columns.data)?)
                .await;
        }
        let image = step.response.afterwards.row_image.clone();
        let level = Level { table: plan.table, pending, image, keys: Vec::new(), may_repeat: is_nested };
        let Written { rows, affected } = self.level(level).await?;
        self.respond(&step.response, &rows.into_iter().flatten().collect::<Vec<_>>(), affected).await
    }

    /// Writes the rows that the level's rows refer to, then the level, then the rows that refer to it.
    fn level<'s>(
        &'s mut self,
        mut level: Level<'s>,
    ) -> Pin<Box<dyn Future<Output = Result<Written, Error>> + Send + 's>> {
        Box::pin(async move {
            let context = self.context;
            let table = context.schema.table(level.table);
            let inner = |link: usize, pending, keys| Level {
                table: table.links[link].target,
                pending,
                image: Expr::RowImage(Some(Vec::new())),
                keys,
                may_repeat: true,
            };
            let mut affected = 0;
            for (link, (join, parents, rows)) in related(table, &level.pending, true) {
                let keys = join.columns.iter().map(|(_, theirs)| *theirs).collect();
                let written = self.level(inner(link, rows, keys)).await?;
                affected += written.affected;
                for (parent, row) in parents.into_iter().zip(written.rows) {
                    let keys = row.into_iter().flatten().skip(1);
                    level.pending[parent]
                        .inherited
                        .extend(join.columns.iter().map(|(own, _)| *own).zip(keys));
                }
            }

            let after = related(table, &level.pending, false);
            let own_keys: BTreeSet<_> =
                after.values().flat_map(|(join, ..)| &join.columns).map(|(own, _)| *own).collect();
            level.keys.extend(own_keys);
            for parent in after.values().flat_map(|(_, parents, _)| parents) {
                level.pending[*parent].needed = true;
            }
            let rows = self.write_level(&level).await?;
            affected += rows.iter().flatten().count();

            for (link, (join, parents, mut children)) in after {
                for (parent, child) in parents.into_iter().zip(&mut children) {
                    let key = |own: &usize| {
                        rows[parent].as_ref()?.get(1 + level.keys.iter().position(|key| key == own)?)?.clone()
                    };
                    child.inherited.extend(join.columns.iter().map(|(own, theirs)| (*theirs, key(own))));
                }
                affected += self.level(inner(link, children, Vec::new())).await?.affected;
            }
            Ok(Written { rows, affected })
        })
    }

    async fn write_level(&mut self, level: &Level<'_>) -> Result<Vec<Option<Returned>>, Error> {
        let context = self.context;
        let (table, rule) = (context.schema.table(level.table), rule(&context.schema, level.table)?);
        let keys: Vec<_> = std::iter::once(level.image.clone())
            .chain(level.keys.iter().map(|key| Expr::Column(table.columns[*key].clone())))
            .collect();
        let batches = batch::sort(table, &level.pending, level.may_repeat);
        let mut rows = vec![None; level.pending.len()];
        for batch in batches.statements {
            let columns = InsertColumns::of(table, rule, &level.pending, &batch);
            let write = columns.write(table, rule, level.pending[batch[0]].on_conflict);
            let returned: Vec<Returned> = match context.schema.guards.of(level.table) {
                Some(guards) => {
                    let rows: Vec<_> = batch.iter().map(|at| &level.pending[*at]).collect();
                    Box::pin(self.insert_guarded(level.table, guards, (&write, columns.data), &keys, &rows))
                        .await?
                }
                None => {
                    let template = sql::write(&write, Returning::Rows(&keys))?;
                    decode(Some(
                        &self.send(&write, &template.bind(context.bindings(), columns.data)?).await?,
                    ))?
                }
            };
            // Postgres returns rows in the order given, so they pair up as long as none was skipped.
            if returned.len() != batch.len() && batch.iter().any(|at| level.pending[*at].needed) {
                let name = &table.relation.name;
                let message = format!(
                    "a row of {name} was neither inserted nor updated, so its related rows cannot be"
                );
                return Err(Error::new(Code::NotSupported, message));
            }
            for (at, row) in batch.into_iter().zip(returned) {
                rows[at] = Some(row);
            }
        }
        for (repeat, original) in batches.repeats {
            rows[repeat] = rows[original].clone();
        }
        Ok(rows)
    }
}
