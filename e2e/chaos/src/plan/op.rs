//! The steps of a transaction, as GraphQL.

use serde_json::{Value, json};

/// Every entry's date. The database puts the day first.
pub const DAY: &str = "03/04/2025";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Add {
        account: i64,
        amount: i64,
    },
    ReadBalance {
        account: i64,
    },
    /// Writes what the op before it read, plus the amount. Only isolation keeps this from losing an update.
    SetBalance {
        account: i64,
        amount: i64,
    },
    Enter {
        account: i64,
        amount: i64,
    },
    Sum {
        from: i64,
        until: i64,
    },
    Append {
        list: i64,
        element: i64,
    },
    ReadList {
        list: i64,
    },
    /// Changes a row that live queries watch.
    Shift {
        vault: i64,
        amount: i64,
    },
    /// Adds a row that streams send.
    Post,
    /// Adds rows, numbered from `first`, to a table that has after hooks.
    Announce {
        table: i64,
        first: i64,
        count: i64,
    },
    /// Fires a trigger that leaves state in the session.
    Litter {
        preparable: bool,
    },
    /// Looks for the state that a `Litter` left.
    Inspect,
    /// Postgres refuses it, which must doom the transaction.
    Fail,
}

/// The GraphQL type and the value of a variable.
type Variable = (String, Value);

impl Op {
    pub fn writes(&self) -> bool {
        !matches!(self, Self::ReadBalance { .. } | Self::Sum { .. } | Self::ReadList { .. } | Self::Inspect)
    }

    /// The writes of this op that can be found again in the end, row by row.
    pub fn traces(self) -> Vec<Self> {
        match self {
            Self::Enter { .. } | Self::Append { .. } | Self::Post => vec![self],
            Self::Announce { table, first, count } => {
                (first..first + count).map(|first| Self::Announce { table, first, count: 1 }).collect()
            }
            _ => Vec::new(),
        }
    }

    /// With the values of `$a`, `$b` and `$c`. What a read sees has the key `seen`.
    pub(super) fn field(self, transaction: i64, last_read: i64) -> (String, Vec<Variable>) {
        let int = |number: i64| ("Int".to_owned(), json!(number));
        let (field, variables): (&str, _) = match self {
            Self::Add { account, amount } => (
                "update_account_by_pk(pk_columns: {id: $a}, _inc: {balance: $b}) { id }",
                vec![int(account), int(amount)],
            ),
            Self::ReadBalance { account } => {
                ("account_by_pk(id: $a) { id seen: balance }", vec![int(account)])
            }
            Self::SetBalance { account, amount } => (
                "update_account_by_pk(pk_columns: {id: $a}, _set: {balance: $b}) { id }",
                vec![int(account), int(last_read + amount)],
            ),
            Self::Enter { account, amount } => (
                &format!(
                    "insert_entry(objects: {{account: $a, amount: $b, transaction: $c, day: {DAY:?}}}) {{ affected_rows }}"
                ),
                vec![int(account), int(amount), int(transaction)],
            ),
            Self::Sum { from, until } => (
                "account_aggregate(where: {id: {_gte: $a, _lt: $b}}) { aggregate { sum { seen: balance } } }",
                vec![int(from), int(until)],
            ),
            Self::Append { list, element } => (
                "update_list_by_pk(pk_columns: {id: $a}, _append: {items: $b}) { id }",
                vec![int(list), ("jsonb".to_owned(), json!([element]))],
            ),
            Self::ReadList { list } => ("list_by_pk(id: $a) { id seen: items }", vec![int(list)]),
            Self::Shift { vault, amount } => (
                "update_vault_by_pk(pk_columns: {id: $a}, _inc: {balance: $b}) { id }",
                vec![int(vault), int(amount)],
            ),
            Self::Post => {
                ("insert_journal(objects: {transaction: $a}) { affected_rows }", vec![int(transaction)])
            }
            Self::Announce { table, first, count } => {
                let rows =
                    (first..first + count).map(|place| json!({"transaction": transaction, "place": place}));
                (
                    &format!("insert_notice_{table}(objects: $a) {{ affected_rows }}"),
                    vec![(format!("[notice_{table}_insert_input!]"), rows.collect())],
                )
            }
            Self::Litter { preparable } => (
                "insert_litter(objects: {transaction: $a, preparable: $b}) { affected_rows }",
                vec![int(transaction), ("Boolean".to_owned(), json!(preparable))],
            ),
            Self::Inspect => ("leftover { seen: counts }", Vec::new()),
            Self::Fail => ("insert_entry(objects: {account: $a}) { affected_rows }", vec![int(0)]),
        };
        (field.to_owned(), variables)
    }

    /// The numbers that a result shows, or `None` if it cannot be this op's result.
    pub fn seen_in(self, result: &Value) -> Option<Vec<i64>> {
        let numbers = |seen: &Value| match seen {
            Value::Array(items) => items.iter().map(Value::as_i64).collect(),
            number => Some(vec![number.as_i64()?]),
        };
        let exactly = |expected: Value| (*result == expected).then(Vec::new);
        match self {
            Self::Add { account: id, .. }
            | Self::SetBalance { account: id, .. }
            | Self::Append { list: id, .. }
            | Self::Shift { vault: id, .. } => exactly(json!({"id": id})),
            Self::Enter { .. } | Self::Post | Self::Litter { .. } => exactly(json!({"affected_rows": 1})),
            Self::Announce { count, .. } => exactly(json!({"affected_rows": count})),
            Self::ReadBalance { account: id } | Self::ReadList { list: id } => {
                numbers(&result["seen"]).filter(|_| result["id"] == id)
            }
            Self::Sum { .. } => numbers(&result["aggregate"]["sum"]["seen"]),
            Self::Inspect => numbers(&result[0]["seen"]),
            Self::Fail => None,
        }
    }
}
