//! A plan with one request's values in it.

use std::sync::Arc;

use apollo_compiler::ast::OperationType;
use graphql_tx_config::Limits;
use serde_json::{Map, Value};

use crate::collections::DocumentWrite;
use crate::ir::{Json, Param};
use crate::model::Name;
use crate::mutate::{BeforeHooks, Change, Check, Context, Events, Insert, InsertPlan, Runner};
use crate::plan::{Allowance, Pattern, Plan, Step};
use crate::schema::Schema;
use crate::sql::Template;
use crate::{Code, Database, Error, Request, Session, Statement};

/// A table that an operation reads or writes. Equal across reloads for the same table.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableId(pub Arc<str>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OperationKind {
    Query,
    Mutation,
    Subscription,
}

impl OperationKind {
    pub(crate) fn of(operation: OperationType) -> Self {
        match operation {
            OperationType::Query => Self::Query,
            OperationType::Mutation => Self::Mutation,
            OperationType::Subscription => Self::Subscription,
        }
    }

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Query => "query",
            Self::Mutation => "mutation",
            Self::Subscription => "subscription",
        }
    }
}

/// The least that an operation needs in order to run correctly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// It sends no statement: introspection, for one.
    Nothing,
    /// One read that takes no lock and cannot see `hasura.user`, so it needs no BEGIN.
    Connection,
    /// A transaction, with the session's settings.
    Transaction,
}

#[derive(Debug, Default)]
pub struct Output {
    /// The JSON text of the response's `data`.
    pub data: String,
    /// The tables that were written. `None` if that cannot be told, as when a function ran.
    pub written: Option<Vec<TableId>>,
    /// The `after` permission queries, which must pass before the transaction may end.
    pub checks: Vec<Check>,
    /// For the outbox, in the order of the writes.
    pub events: Vec<Events>,
}

/// The part that a mutation plays in two-phase commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TwoPhase {
    /// Running it performs the `mutation` selection, and gives that selection's JSON.
    Prepare,
    /// With the ids of the transactions, in the order of the fields. Running it does nothing.
    Decide(Vec<(Verdict, String)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Commit,
    Rollback,
}

/// A step of the plan, bound.
#[derive(Clone)]
enum Task {
    Select(Statement),
    Documents(Arc<DocumentWrite>, Statement),
    /// With its arguments by name, if a before hook is to see them.
    Change(Arc<Change>, Map<String, Value>),
    Insert(Arc<InsertPlan>, Insert),
}

impl Task {
    fn bind(
        step: &Step,
        context: &Context,
        variables: &Map<String, Value>,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let statement = |template: &Template| template.bind(context.bindings(), Vec::new());
        let argument =
            |(name, value): &(Name, Pattern)| (name.to_string(), value.fill(variables).into_owned());
        Ok(match step {
            Step::Select(template) => Self::Select(statement(template)?),
            Step::Documents(write) => Self::Documents(write.clone(), statement(&write.statement)?),
            Step::Change(change, shown) => Self::Change(change.clone(), shown.iter().map(argument).collect()),
            Step::Insert(plan) => {
                Self::Insert(plan.clone(), Insert::read(plan, &context.schema, variables, limits)?)
            }
        })
    }

    fn has_before_hooks(&self, schema: &Schema) -> bool {
        match self {
            Self::Select(_) | Self::Documents(..) => false,
            Self::Change(change, _) => !change.before_hooks(schema).is_empty(),
            Self::Insert(plan, rows) => rows.has_before_hooks(schema, plan.table),
        }
    }
}

/// A planned operation with its variables bound. It can run more than once.
#[derive(Clone)]
pub struct Operation {
    plan: Arc<Plan>,
    context: Arc<Context>,
    tasks: Vec<Task>,
    two_phase: Option<TwoPhase>,
    /// Its role runs as a Postgres role, which only a transaction can take on.
    has_database_role: bool,
    has_before_hooks: bool,
}

impl Operation {
    pub(crate) fn bind(
        plan: Arc<Plan>,
        schema: &Arc<Schema>,
        request: &Request,
        session: &Session,
        limits: &Limits,
        has_database_role: bool,
        allowance: &mut Allowance,
    ) -> Result<Self, Error> {
        let slots = plan.fill(&request.variables, allowance)?;
        let context = Arc::new(Context { schema: schema.clone(), slots, session: session.clone() });
        let decision = |(verdict, id): &(Verdict, Param)| {
            Ok((*verdict, context.bindings().text(id)?.unwrap_or_default()))
        };
        let two_phase = match plan.two_phase.as_ref().map(|plan| &plan.decisions[..]) {
            None => None,
            Some([]) => Some(TwoPhase::Prepare),
            Some(decisions) => {
                Some(TwoPhase::Decide(decisions.iter().map(decision).collect::<Result<_, Error>>()?))
            }
        };
        let task = |step| Task::bind(step, &context, &request.variables, limits);
        let tasks = plan.steps.iter().map(task).collect::<Result<Vec<_>, _>>()?;
        let has_before_hooks = tasks.iter().any(|task| task.has_before_hooks(schema));
        Ok(Self { plan, context, tasks, two_phase, has_database_role, has_before_hooks })
    }

    pub(crate) fn weight(&self) -> usize {
        self.plan.weight
    }

    pub fn kind(&self) -> OperationKind {
        self.plan.kind
    }

    pub fn name(&self) -> Option<&str> {
        self.plan.name.as_deref()
    }

    /// The level of `@isolation`: `READ_COMMITTED`, `REPEATABLE_READ` or `SERIALIZABLE`.
    pub fn isolation(&self) -> Option<&str> {
        self.plan.isolation
    }

    /// The keys of the response's `data`, in order.
    pub fn keys(&self) -> Vec<&str> {
        self.plan.keys.iter().map(|key| &**key).collect()
    }

    pub fn two_phase(&self) -> Option<&TwoPhase> {
        self.two_phase.as_ref()
    }

    /// The `data` of a two-phase operation, given as JSON the id of a prepare or the result of each decision.
    pub fn two_phase_data(&self, results: &[String]) -> String {
        let data = self.plan.two_phase.as_ref().and_then(|plan| plan.response.complete(results));
        data.unwrap_or_else(|| "null".to_owned())
    }

    pub fn needs(&self) -> Needs {
        match self.read() {
            _ if self.tasks.is_empty() => Needs::Nothing,
            Some(read) if !read.opaque && !read.locks && !self.has_database_role => Needs::Connection,
            _ => Needs::Transaction,
        }
    }

    fn read(&self) -> Option<&Template> {
        match &self.plan.steps[..] {
            [Step::Select(read)] if self.kind() != OperationKind::Mutation => Some(read),
            _ => None,
        }
    }

    /// If so, only the operation that [`after_before_hooks`](Self::after_before_hooks) returns can run.
    pub fn has_before_hooks(&self) -> bool {
        self.has_before_hooks
    }

    /// Calls all the before hooks, and returns the operation with the input that they leave.
    pub async fn after_before_hooks(&self, hooks: &mut impl BeforeHooks) -> Result<Self, Error> {
        let schema = &self.context.schema;
        let mut operation = Self { has_before_hooks: false, ..self.clone() };
        for task in &mut operation.tasks {
            match task {
                Task::Select(_) | Task::Documents(..) => {}
                Task::Change(change, arguments) => {
                    *change = change.after_before_hooks(schema, arguments, hooks).await?
                }
                Task::Insert(plan, rows) => rows.apply_before_hooks(schema, plan.table, hooks).await?,
            }
        }
        Ok(operation)
    }

    /// Sends the statements in order. After an error the caller must roll back.
    pub async fn run(&self, database: &mut impl Database) -> Result<Output, Error> {
        if self.has_before_hooks {
            return Err(Error::new(
                Code::Unexpected,
                "the before hooks of this mutation have not been called",
            ));
        }
        let mut runner = Runner::new(database, &self.context);
        // All the before queries come ahead of the first write. A lone update or delete sees to that itself.
        for task in &self.tasks {
            match task {
                _ if self.context.schema.guards.is_empty() => break,
                Task::Change(change, _) if self.tasks.len() > 1 => {
                    _ = Box::pin(runner.check_targets(change)).await?
                }
                Task::Insert(plan, rows) => Box::pin(runner.check_proposed(plan.table, rows)).await?,
                _ => {}
            }
        }
        let mut results = Vec::with_capacity(self.tasks.len());
        for task in &self.tasks {
            results.push(match task {
                Task::Select(statement) => {
                    runner.output.written.take_if(|_| self.kind() == OperationKind::Mutation);
                    runner.database.fetch(statement).await?.unwrap_or_else(|| "null".to_owned())
                }
                Task::Documents(write, statement) => {
                    runner.output.written.iter_mut().for_each(|tables| tables.push(write.table.clone()));
                    write.outcome(runner.database.fetch_unrestricted(statement).await?.unwrap_or_default())?
                }
                Task::Change(change, _) => runner.change(change).await?,
                Task::Insert(plan, rows) => runner.insert(plan, rows).await?,
            });
        }
        let data = match &self.plan.response {
            Json::Step(_) => results.pop(),
            response => response.complete(&results),
        };
        let data = data.ok_or_else(|| Error::new(Code::Unexpected, "a part of the response is missing"))?;
        Ok(Output { data, ..runner.output })
    }
}
