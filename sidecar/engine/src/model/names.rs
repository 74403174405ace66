//! The types and root fields that each table brings, and who gets a name that two things want.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::{Model, Name};

/// The aggregate functions that take one column.
pub(crate) const STATISTICS: [&str; 10] =
    ["avg", "max", "min", "stddev", "stddev_pop", "stddev_samp", "sum", "var_pop", "var_samp", "variance"];

/// The aggregate functions that a filter can test, besides `count`: of a boolean column, of a double
/// precision one, and of two of those.
pub(crate) const BOOLEAN_PREDICATES: [&str; 2] = ["bool_and", "bool_or"];
pub(crate) const FLOAT_PREDICATES: [&str; 6] = ["avg", "max", "min", "stddev_samp", "sum", "var_samp"];
pub(crate) const PAIR_PREDICATES: [&str; 2] = ["corr", "covar_samp"];

pub(super) const FIXED_TYPES: [&str; 15] = [
    "Boolean",
    "Float",
    "ID",
    "Int",
    "String",
    "query_root",
    "mutation_root",
    "subscription_root",
    "order_by",
    "cursor_ordering",
    "graphql_Preparation",
    "graphql_Prepare",
    "graphql_tx_isolation_level",
    "graphql_tx_lock_mode",
    "graphql_tx_lock_wait",
];

/// One of the GraphQL types of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TableType {
    Row,
    Aggregate,
    AggregateFields,
    StatisticFields(&'static str),
    MutationResponse,
    Filter,
    AggregateFilter,
    /// A test of one aggregate function in a filter.
    AggregatePredicate(&'static str),
    /// The columns that such a test takes, and for a function of two columns the object that holds them.
    PredicateColumn(&'static str),
    PredicatePair(&'static str),
    OrderBy,
    AggregateOrderBy,
    StatisticOrderBy(&'static str),
    SelectColumn,
    StreamCursor,
    StreamCursorValue,
    Insert,
    ObjectInsert,
    ArrayInsert,
    OnConflict,
    Constraint,
    UpdateColumn,
    /// The input of an update operator, such as `_set`.
    UpdateOperator(&'static str),
    PrimaryKey,
    Updates,
}

impl TableType {
    pub const UPDATE_OPERATORS: [&str; 7] =
        ["_set", "_inc", "_append", "_prepend", "_delete_key", "_delete_elem", "_delete_at_path"];

    /// The types whose names are derived from that of `Row`.
    pub(super) fn derived() -> impl Iterator<Item = Self> {
        use TableType::*;
        let plain = [Aggregate, AggregateFields, MutationResponse, Filter, AggregateFilter, OrderBy];
        let reads = [AggregateOrderBy, SelectColumn, StreamCursor, StreamCursorValue];
        let writes =
            [Insert, ObjectInsert, ArrayInsert, OnConflict, Constraint, UpdateColumn, PrimaryKey, Updates];
        let of_columns = || BOOLEAN_PREDICATES.into_iter().chain(FLOAT_PREDICATES).chain(PAIR_PREDICATES);
        (plain.into_iter().chain(reads).chain(writes))
            .chain(STATISTICS.map(StatisticFields))
            .chain(STATISTICS.map(StatisticOrderBy))
            .chain(of_columns().chain(["count"]).map(AggregatePredicate))
            .chain(of_columns().map(PredicateColumn))
            .chain(PAIR_PREDICATES.map(PredicatePair))
            .chain(Self::UPDATE_OPERATORS.map(UpdateOperator))
    }

    fn words(self, stem: &str) -> String {
        let fixed = match self {
            Self::Row => "",
            Self::Aggregate => "aggregate",
            Self::AggregateFields => "aggregate_fields",
            Self::MutationResponse => "mutation_response",
            Self::Filter => "bool_exp",
            Self::AggregateFilter => "aggregate_bool_exp",
            Self::OrderBy => "order_by",
            Self::AggregateOrderBy => "aggregate_order_by",
            Self::SelectColumn => "select_column",
            Self::StreamCursor => "stream_cursor_input",
            Self::StreamCursorValue => "stream_cursor_value_input",
            Self::Insert => "insert_input",
            Self::ObjectInsert => "obj_rel_insert_input",
            Self::ArrayInsert => "arr_rel_insert_input",
            Self::OnConflict => "on_conflict",
            Self::Constraint => "constraint",
            Self::UpdateColumn => "update_column",
            Self::PrimaryKey => "pk_columns_input",
            Self::Updates => "updates",
            Self::StatisticFields(function) => return format!("{function}_fields"),
            Self::StatisticOrderBy(function) => return format!("{function}_order_by"),
            Self::AggregatePredicate(function) => return format!("aggregate_bool_exp_{function}"),
            Self::PredicatePair(function) => return format!("aggregate_bool_exp_{function}_arguments"),
            Self::UpdateOperator(operator) => return format!("{}_input", &operator[1..]),
            Self::PredicateColumn(function) => {
                return format!("select_column_{stem}_aggregate_bool_exp_{function}_arguments_columns");
            }
        };
        fixed.to_owned()
    }
}

impl Model {
    pub fn type_name(&self, table: usize, part: TableType) -> Name {
        let stem = &self.tables[table].type_stem;
        let usual = || self.naming.type_name(stem, &part.words(stem));
        self.renamed.get(&(table, part)).cloned().unwrap_or_else(usual)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RootKind {
    Select,
    SelectByPk,
    SelectAggregate,
    SelectStream,
    Insert,
    InsertOne,
    Update,
    UpdateByPk,
    UpdateMany,
    Delete,
    DeleteByPk,
}

impl RootKind {
    /// Each kind, its key in the metadata, and the words before and after the table's name.
    pub const ALL: [(Self, &str, &str, &str); 11] = [
        (Self::Select, "select", "", ""),
        (Self::SelectByPk, "select_by_pk", "", "by_pk"),
        (Self::SelectAggregate, "select_aggregate", "", "aggregate"),
        (Self::SelectStream, "select_stream", "", "stream"),
        (Self::Insert, "insert", "insert", ""),
        (Self::InsertOne, "insert_one", "insert", "one"),
        (Self::Update, "update", "update", ""),
        (Self::UpdateByPk, "update_by_pk", "update", "by_pk"),
        (Self::UpdateMany, "update_many", "update", "many"),
        (Self::Delete, "delete", "delete", ""),
        (Self::DeleteByPk, "delete_by_pk", "delete", "by_pk"),
    ];

    pub fn is_mutation(self) -> bool {
        !matches!(self, Self::Select | Self::SelectByPk | Self::SelectAggregate | Self::SelectStream)
    }

    /// Whether its name is no more than a verb and the table's.
    pub(super) fn is_plain(self) -> bool {
        matches!(self, Self::Select | Self::Insert | Self::Update | Self::Delete)
    }
}

/// The owner of each name in one namespace. The first to claim a name gets it.
#[derive(Default)]
pub(super) struct NameRegistry(HashMap<Name, Name>);

impl NameRegistry {
    pub fn check(&self, name: &str) -> Result<(), String> {
        self.0.get(name).map_or(Ok(()), |owner| Err(format!("the name {name} belongs to {owner}")))
    }

    pub fn claim(&mut self, name: &Name, owner: &Name) -> Result<(), String> {
        match self.0.entry(name.clone()) {
            Entry::Occupied(_) => self.check(name),
            Entry::Vacant(free) => {
                free.insert(owner.clone());
                Ok(())
            }
        }
    }

    /// Claims the name. If it is taken, claims it with a number added, and returns a notice that says why.
    pub fn claim_or_number(&mut self, name: Name, owner: &Name) -> (Name, Option<String>) {
        let Err(reason) = self.claim(&name, owner) else { return (name, None) };
        let mut number = 2;
        loop {
            let numbered: Name = format!("{name}_{number}").into();
            if self.claim(&numbered, owner).is_ok() {
                return (numbered.clone(), Some(format!("{owner} gets the type name {numbered}: {reason}")));
            }
            number += 1;
        }
    }
}
