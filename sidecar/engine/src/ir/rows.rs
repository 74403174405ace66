//! Which rows are read, and in what order.

use std::sync::Arc;

use super::{Call, Expr, Filter, Param};
use crate::model::{Column, Model, PgType, Relation, Via};

/// Some rows of a table or a function.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Rows {
    pub source: Source,
    /// Columns of the enclosing row, each with the column here that must equal it.
    pub join: Vec<(Arc<Column>, Arc<Column>)>,
    /// The join follows a foreign key of the enclosing row.
    pub along_key: bool,
    pub filter: Filter,
    pub distinct: Vec<Expr>,
    pub order: Vec<(Expr, &'static str)>,
    /// The smallest limit applies. NULL is no limit.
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
        Self {
            source,
            join,
            along_key: false,
            filter: Filter::TRUE,
            distinct,
            order,
            limits,
            offset,
            lock,
            stream,
        }
    }

    pub fn of_table(model: &Model, table: usize) -> Self {
        Self::new(Source::Table(model.tables[table].relation.clone()))
    }

    pub fn of_call(call: Call) -> Self {
        // Postgres makes a row of nulls out of a single result that is NULL.
        let exists =
            if call.function.returns_set { Filter::TRUE } else { Filter::IsNull(Expr::Row).negate() };
        Self::new(Source::Function(call)).keep(exists)
    }

    /// The rows that a link leads to from the current row.
    pub fn of_link(model: &Model, table: usize, link: usize) -> Self {
        let here = &model.tables[table];
        let link = &here.links[link];
        match &link.via {
            Via::Function(function) => Self::of_call(Call::new(function)),
            Via::Join(join) => {
                let there = &model.tables[link.target];
                let pair = |&(own, other): &(usize, usize)| {
                    (here.columns[own].clone(), there.columns[other].clone())
                };
                Self {
                    join: join.columns.iter().map(pair).collect(),
                    along_key: join.along_key,
                    ..Self::of_table(model, link.target)
                }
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
    /// The rows of this table that an earlier statement returned. They are the statement's data.
    Returned(Arc<Relation>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Lock {
    pub strength: &'static str,
    pub wait: &'static str,
}
