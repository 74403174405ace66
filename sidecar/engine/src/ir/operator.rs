//! SQL operators, each with the schema that Postgres is to find it in.

use crate::model::PgType;

/// The keywords that stand for an operator. Only the operator can be qualified.
const KEYWORDS: [(&str, &str); 6] = [
    ("LIKE", "~~"),
    ("NOT LIKE", "!~~"),
    ("ILIKE", "~~*"),
    ("NOT ILIKE", "!~~*"),
    ("SIMILAR TO", "~"),
    ("NOT SIMILAR TO", "!~"),
];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SqlOperator {
    /// A symbol, or keywords such as `NOT LIKE`.
    pub sql: &'static str,
    /// `None` for one of Postgres's own.
    pub schema: Option<String>,
}

impl SqlOperator {
    /// The operator whose left side has this type.
    pub fn of(ty: &PgType, sql: &'static str) -> Self {
        let plain = Self { sql, schema: None };
        Self { schema: ty.operator_schema(plain.symbol()).map(str::to_owned), ..plain }
    }

    /// The operator between two columns. If their types differ, Postgres casts them to one of its own.
    pub fn between(left: &PgType, sql: &'static str, right: &PgType) -> Self {
        if left.name == right.name { Self::of(left, sql) } else { Self { sql, schema: None } }
    }

    pub fn symbol(&self) -> &'static str {
        KEYWORDS.iter().find(|(keywords, _)| *keywords == self.sql).map_or(self.sql, |(_, symbol)| symbol)
    }
}
