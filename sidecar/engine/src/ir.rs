//! What an operation means, between GraphQL and SQL. Permissions are already part of it.
//!
//! Every node is about "the current row", which [`Rows`] changes for what lies inside it.

use std::sync::Arc;

use crate::collections::Documents;
use crate::model::{Column, Constraint, Function, Kind, Model, Name, PgType, Relation, Supply, Via};

/// Where the text of a parameter comes from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Param {
    Constant(Option<Arc<str>>),
    /// One of the plan's slots, which the request's variables fill.
    Slot(usize),
    Session(Arc<str>),
    /// A session variable that holds a list.
    SessionList(Arc<str>),
    /// All the session variables, as JSON.
    WholeSession,
    /// Supplied when the statement is sent, as the rows of an insert are.
    Data(usize),
}

impl Param {
    pub fn constant(text: Option<String>) -> Self {
        Self::Constant(text.map(Arc::from))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    Column(Arc<Column>),
    /// A column of the row that the enclosing [`Filter::Rule`] is about.
    RuleColumn(Arc<Column>),
    /// In an upsert, a column of the row that could not be inserted.
    Proposed(Arc<Column>),
    Row,
    /// These columns as one text, which identifies the row.
    RowText(Vec<Arc<Column>>),
    /// In what an upsert with this key returns, whether the row is new.
    WasInserted(Arc<Relation>, Vec<Arc<Column>>),
    /// A text of the row of data that a permission query is about.
    Subject(usize),
    Value(Param, Arc<PgType>),
    /// A parameter that holds a list, as an array of that type.
    Values(Param, Arc<PgType>),
    Call(Call),
    Cast(Box<Expr>, Arc<PgType>),
    Binary(Box<Expr>, &'static str, Box<Expr>),
    /// NULL unless the filter holds.
    When(Box<Filter>, Box<Expr>),
    /// With no arguments it is `count(*)`.
    Aggregate {
        function: &'static str,
        arguments: Vec<Expr>,
        distinct: bool,
    },
    /// A value of the first of other rows, or an aggregate of them all.
    Over(Arc<Rows>, Box<Expr>),
}

impl Expr {
    /// A stored column, or a computed one that takes nothing from the client.
    pub fn of(column: &Arc<Column>) -> Self {
        match &column.function {
            Some(function) => Self::Call(Call::new(function)),
            None => Self::Column(column.clone()),
        }
    }

    pub fn binary(self, operator: &'static str, right: Self) -> Self {
        Self::Binary(Box::new(self), operator, Box::new(right))
    }

    pub fn cast(self, ty: Arc<PgType>) -> Self {
        Self::Cast(Box::new(self), ty)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Call {
    pub function: Arc<Function>,
    /// One for each of the function's arguments. `None` leaves it to its default.
    pub arguments: Vec<Option<Expr>>,
}

impl Call {
    /// A call with the arguments that the server supplies.
    pub fn new(function: &Arc<Function>) -> Self {
        let arguments = function.arguments.iter().map(|argument| match argument.supply {
            Supply::Row => Some(Expr::Row),
            Supply::Session => Some(Expr::Value(Param::WholeSession, argument.ty.clone())),
            Supply::Client(_) => None,
        });
        Self { function: function.clone(), arguments: arguments.collect() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Filter {
    All(Vec<Filter>),
    Any(Vec<Filter>),
    Not(Box<Filter>),
    Holds(Expr),
    IsNull(Expr),
    In(Expr, Param, Arc<PgType>),
    /// A function of the extension that has this type.
    Spatial(Arc<PgType>, &'static str, Vec<Expr>),
    Exists(Box<Rows>),
    /// A permission's filter, shared by all the plans that apply it.
    Rule(Arc<Filter>),
}

impl Filter {
    pub const TRUE: Self = Self::All(Vec::new());
    pub const FALSE: Self = Self::Any(Vec::new());

    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        let parts: Vec<_> = parts.into_iter().filter(|part| part.constant() != Some(true)).collect();
        <[Self; 1]>::try_from(parts).map_or_else(Self::All, |[only]| only)
    }

    pub fn negate(self) -> Self {
        Self::Not(Box::new(self))
    }

    pub fn into_rule(self) -> Self {
        if self.is_true() { Self::TRUE } else { Self::Rule(Arc::new(self)) }
    }

    pub fn is_true(&self) -> bool {
        self.constant() == Some(true)
    }

    /// Its value, if that is the same for any row and any parameters.
    fn constant(&self) -> Option<bool> {
        let (parts, decisive) = match self {
            Self::All(parts) => (parts, false),
            Self::Any(parts) => (parts, true),
            Self::Not(inner) => return inner.constant().map(|value| !value),
            _ => return None,
        };
        let mut result = Some(!decisive);
        for part in parts {
            match part.constant() {
                Some(value) if value == decisive => return Some(decisive),
                Some(_) => {}
                None => result = None,
            }
        }
        result
    }
}

/// Some rows of a table or a function.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rows {
    pub source: Source,
    /// Columns of the enclosing row, each with the column here that must equal it.
    pub join: Vec<(Arc<Column>, Arc<Column>)>,
    pub filter: Filter,
    pub distinct: Vec<Expr>,
    pub order: Vec<(Expr, &'static str)>,
    /// The least of them counts. NULL is no limit.
    pub limits: Vec<Param>,
    pub offset: Option<Param>,
    pub lock: Option<Lock>,
    pub stream: Option<Stream>,
}

/// Marks rows as a batch of a stream. The keys of their order are its cursor.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Stream {
    pub key_types: Vec<Arc<PgType>>,
    pub descending: bool,
    /// No primary key tells the rows apart, so a batch must not end among rows that tie.
    pub keeps_ties: bool,
}

impl Rows {
    pub fn new(source: Source) -> Self {
        let (join, distinct, order, limits, offset, lock, stream) = Default::default();
        Self { source, join, filter: Filter::TRUE, distinct, order, limits, offset, lock, stream }
    }

    pub fn of_table(model: &Model, table: usize) -> Self {
        Self::new(Source::Table(model.tables[table].relation.clone()))
    }

    /// The rows that a link leads to from the current row.
    pub fn of_link(model: &Model, table: usize, link: usize) -> Self {
        let here = &model.tables[table];
        let link = &here.links[link];
        match &link.via {
            Via::Function(function) => Self::new(Source::Function(Call::new(function))),
            Via::Join(join) => {
                let there = &model.tables[link.target];
                let pair = |&(own, other): &(usize, usize)| {
                    (here.columns[own].clone(), there.columns[other].clone())
                };
                Self { join: join.columns.iter().map(pair).collect(), ..Self::of_table(model, link.target) }
            }
        }
    }

    pub fn keep(mut self, filter: Filter) -> Self {
        self.filter = Filter::all([self.filter, filter]);
        self
    }

    /// Holds if one of these rows passes the filter.
    pub fn any(self, filter: Filter) -> Filter {
        Filter::Exists(Box::new(self.keep(filter)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Table(Arc<Relation>),
    Function(Call),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lock {
    pub strength: &'static str,
    pub wait: &'static str,
}

/// A piece of the response's JSON.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Json {
    Text(String),
    Object(Vec<(Name, Json)>),
    Array(Vec<Json>),
    Value(Expr, Format),
    /// About the first of these rows; null if there is none.
    First(Box<Rows>, Box<Json>),
    /// About these rows as a group: aggregates, and the three below.
    Group(Arc<Rows>, Box<Json>),
    /// A list, with one item for each row of the group.
    Each(Box<Json>),
    /// About the group's only row; null if there is none.
    Only(Box<Json>),
    AffectedRows,
    /// A list of a collection's documents.
    Documents(Box<Documents>),
    /// The result of one of the plan's steps.
    Step(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Format {
    Plain,
    /// Its text is already JSON.
    Verbatim,
    Quoted,
    UpperCase,
    GeoJson(Arc<PgType>),
}

impl Format {
    pub fn of(model: &Model, ty: &Arc<PgType>) -> Self {
        match &ty.kind {
            _ if ty.is_long_number() && model.stringify_numbers => Self::Quoted,
            Kind::Integer { .. } | Kind::Boolean | Kind::Json | Kind::Jsonb => Self::Verbatim,
            Kind::Geometry | Kind::Geography => Self::GeoJson(ty.clone()),
            Kind::Enum(table) if table.upper_case => Self::UpperCase,
            _ => Self::Plain,
        }
    }
}

impl Json {
    pub fn string(text: &str) -> Self {
        Self::Text(serde_json::Value::from(text).to_string())
    }

    /// The text, if `known` has the text of every part that is not constant.
    pub fn render<'a>(&self, known: &impl Fn(&Self) -> Option<&'a str>) -> Option<String> {
        let mut text = String::new();
        self.render_into(&mut text, known).map(|()| text)
    }

    fn render_into<'a>(&self, text: &mut String, known: &impl Fn(&Self) -> Option<&'a str>) -> Option<()> {
        match self {
            Self::Text(constant) => text.push_str(constant),
            Self::Object(fields) => {
                text.push('{');
                for (at, (key, value)) in fields.iter().enumerate() {
                    text.extend([if at == 0 { "\"" } else { ",\"" }, key, "\":"]);
                    value.render_into(text, known)?;
                }
                text.push('}');
            }
            Self::Array(items) => {
                text.push('[');
                for (at, item) in items.iter().enumerate() {
                    text.push_str(if at == 0 { "" } else { "," });
                    item.render_into(text, known)?;
                }
                text.push(']');
            }
            other => text.push_str(known(other)?),
        }
        Some(())
    }

    /// The text, with these results of the steps.
    pub fn complete(&self, results: &[String]) -> Option<String> {
        self.render(&|part| match part {
            Self::Step(step) => results.get(*step).map(String::as_str),
            _ => None,
        })
    }

    pub fn constant(&self) -> Option<String> {
        self.render(&|_| None)
    }
}

/// One statement's change to one table.
#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub relation: Arc<Relation>,
    pub action: Action,
    /// What every written row must satisfy.
    pub check: Filter,
}

pub(crate) type Assignment = (Arc<Column>, Expr);

/// The value that these give to the column.
pub(crate) fn assigned<'a>(assignments: &'a [Assignment], column: &Arc<Column>) -> Option<&'a Expr> {
    assignments.iter().find(|(target, _)| Arc::ptr_eq(target, column)).map(|(_, value)| value)
}

#[derive(Clone, Debug)]
pub(crate) enum Action {
    /// Its data are, for each column, an array of values and, if it is `Sometimes` given, an array that
    /// says where. With no columns they are the number of rows.
    Insert {
        columns: Vec<(Arc<Column>, Given)>,
        presets: Vec<Assignment>,
        on_conflict: Option<Arc<OnConflict>>,
    },
    /// With no assignments it only reads the rows.
    Update {
        assignments: Vec<Assignment>,
        filter: Filter,
    },
    Delete {
        filter: Filter,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Given {
    Always,
    /// The other rows get the column's default.
    Sometimes,
}

#[derive(Debug)]
pub(crate) struct OnConflict {
    pub constraint: Arc<Constraint>,
    pub key: Vec<Arc<Column>>,
    pub assignments: Vec<Assignment>,
    pub filter: Filter,
    /// What an updated row must satisfy, in place of the insert's check.
    pub check: Filter,
}

impl OnConflict {
    /// Otherwise a conflicting row is skipped.
    pub fn updates(&self) -> bool {
        !self.assignments.is_empty()
    }
}
