//! Reads JSON from a database whose text may not be valid UTF-8.

use serde::de::DeserializeOwned;

use crate::base::{Database, Error, Statement, decode};

/// A `SQL_ASCII` database stores any bytes, and Postgres refuses to send a text that has a bad one. So there
/// the answer comes as hex, and each bad byte becomes U+FFFD.
pub(super) async fn fetch_json<T: DeserializeOwned>(
    database: &mut impl Database,
    statement: &Statement,
) -> Result<T, Error> {
    let sql = format!(
        "SELECT CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN encode(convert_to(answer, 'SQL_ASCII'), 'hex')
         ELSE answer END FROM ({} OFFSET 0) result (answer)",
        statement.sql
    );
    let answer = database.fetch(&Statement { sql: sql.into(), ..statement.clone() }).await?;
    decode(answer.map(|text| from_hex(&text).unwrap_or(text)).as_deref())
}

fn from_hex(text: &str) -> Option<String> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    let bytes: Vec<u8> = (0..text.len()).step_by(2).map(byte).collect::<Option<_>>()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
