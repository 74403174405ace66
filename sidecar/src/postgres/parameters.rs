//! Binds a statement's parameters: as `text`, or in binary with the type that the statement asks for.

use graphql_tx_engine::{BinaryForm, ParamType, Statement};
use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgRow, PgTypeInfo};
use sqlx::{AssertSqlSafe, Encode, PgConnection, Postgres, Row, Type};

/// The most values that one statement converts. Postgres returns at most 1,664 columns.
const MAX_CONVERSIONS: usize = 1000;

/// Runs the statement. With `may_cache`, the connection may keep it prepared.
pub async fn fetch(
    wire: &mut PgConnection,
    statement: &Statement,
    may_cache: bool,
) -> Result<Option<PgRow>, sqlx::Error> {
    let mut typed = typed_values(wire, statement, may_cache).await?.into_iter().peekable();
    let mut query =
        sqlx::query(AssertSqlSafe(statement.sql.clone())).persistent(may_cache && !statement.plan_each_time);
    for (at, text) in statement.params.iter().enumerate() {
        query = match typed.next_if(|value| value.position == at) {
            Some(value) => query.bind(value),
            None => query.bind(text.as_deref()),
        };
    }
    query.fetch_optional(wire).await
}

struct TypedValue {
    position: usize,
    oid: u32,
    bytes: Option<Vec<u8>>,
}

/// Text that depends on the session, as a date's does, is converted by Postgres in a statement of its own.
async fn typed_values(
    wire: &mut PgConnection,
    statement: &Statement,
    may_cache: bool,
) -> Result<Vec<TypedValue>, sqlx::Error> {
    let (mut values, mut unconverted) = (Vec::new(), Vec::new());
    for (position, ty) in &statement.typed {
        let text = statement.params[*position].as_deref();
        let bytes = text.and_then(|text| to_binary(ty, text));
        unconverted.extend(text.filter(|_| bytes.is_none()).map(|text| (values.len(), ty, text)));
        values.push(TypedValue { position: *position, oid: ty.oid, bytes });
    }
    for chunk in unconverted.chunks(MAX_CONVERSIONS) {
        // The alias makes the text differ once a type has been dropped and made again.
        let casts: Vec<_> =
            (1..).zip(chunk).map(|(n, (_, ty, _))| format!("${n}::{} AS type_{}", ty.name, ty.oid)).collect();
        let query = sqlx::query(AssertSqlSafe(format!("SELECT {}", casts.join(", ")))).persistent(may_cache);
        let row =
            chunk.iter().fold(query, |query, (.., text)| query.bind(*text)).fetch_one(&mut *wire).await?;
        for (column, (at, ..)) in chunk.iter().enumerate() {
            values[*at].bytes =
                Some(row.try_get_raw(column)?.as_bytes().map_err(sqlx::Error::Decode)?.to_vec());
        }
    }
    Ok(values)
}

/// `None` for anything but the plainest spelling, so that Postgres stays the judge of the rest.
fn to_binary(ty: &ParamType, text: &str) -> Option<Vec<u8>> {
    let Some(item_oid) = ty.item_oid else { return scalar(ty.form, text) };
    let items = list_items(text)?;
    // The dimensions, whether there are nulls, the items' type, the length, and the first index.
    let mut bytes = [1, 0, item_oid, u32::try_from(items.len()).ok()?, 1].map(u32::to_be_bytes).concat();
    for item in items {
        let item = scalar(ty.form, &item)?;
        bytes.extend(u32::try_from(item.len()).ok()?.to_be_bytes());
        bytes.extend(item);
    }
    Some(bytes)
}

fn scalar(form: BinaryForm, text: &str) -> Option<Vec<u8>> {
    Some(match form {
        BinaryForm::SameAsText => text.into(),
        BinaryForm::Integer { bits: 16 } => text.parse::<i16>().ok()?.to_be_bytes().into(),
        BinaryForm::Integer { bits: 32 } => text.parse::<i32>().ok()?.to_be_bytes().into(),
        BinaryForm::Integer { .. } => text.parse::<i64>().ok()?.to_be_bytes().into(),
        BinaryForm::Uuid if text.len() == 36 => uuid::Uuid::try_parse(text).ok()?.into_bytes().into(),
        BinaryForm::Uuid | BinaryForm::Other => return None,
    })
}

/// The items of a Postgres array such as `{1,"a b"}`, if it is flat and has no nulls or spaces between them.
fn list_items(text: &str) -> Option<Vec<String>> {
    let mut characters = text.strip_prefix('{')?.strip_suffix('}')?.chars().peekable();
    let mut items = Vec::new();
    while characters.peek().is_some() {
        if !items.is_empty() {
            characters.next_if_eq(&',')?;
        }
        let mut item = String::new();
        if characters.next_if_eq(&'"').is_some() {
            loop {
                match characters.next()? {
                    '"' => break,
                    '\\' => item.push(characters.next()?),
                    other => item.push(other),
                }
            }
        } else {
            item.extend(std::iter::from_fn(|| {
                characters.next_if(|it| it.is_alphanumeric() || "-_".contains(*it))
            }));
            if item.is_empty() || item.eq_ignore_ascii_case("null") {
                return None;
            }
        }
        items.push(item);
    }
    Some(items)
}

impl Type<Postgres> for TypedValue {
    /// `produces` gives the real type.
    fn type_info() -> PgTypeInfo {
        <&[u8] as Type<Postgres>>::type_info()
    }
}

impl Encode<'_, Postgres> for TypedValue {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        <Option<&[u8]> as Encode<Postgres>>::encode(self.bytes.as_deref(), buffer)
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(PgTypeInfo::with_oid(Oid(self.oid)))
    }
}
