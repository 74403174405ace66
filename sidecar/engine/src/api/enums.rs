//! Reads the rows of enum tables.

use crate::base::{Database, Error, Problems, decode};
use crate::model::catalog::{Catalog, CatalogWatch};
use crate::model::{EnumRows, Tracked, enum_columns};
use crate::sql;

pub(super) async fn read(
    database: &mut impl Database,
    watch: &mut CatalogWatch,
    catalog: &Catalog,
    tracked: &[Tracked<'_>],
    problems: &mut Problems,
) -> Result<EnumRows, Error> {
    let mut rows = EnumRows::new();
    for Tracked { table, entry } in tracked.iter().filter(|tracked| tracked.entry.is_enum) {
        if let Some((value, comment)) =
            problems.keep(enum_columns(table, catalog), || format!("enum {}", entry.table))
        {
            let text = watch.fetch(database, sql::enum_rows(&entry.table, value, comment)).await?;
            rows.insert(table.oid, decode(text.as_deref())?);
        }
    }
    Ok(rows)
}
