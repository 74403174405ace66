//! Reads the database for a load, and afterwards tells whether what was read is out of date.

use std::collections::HashMap;

use crate::base::{Code, Database, Error, Problems, Statement};
use crate::model::catalog::{Activity, Catalog, CatalogScope, CatalogWatch, LockAvoidingReader};
use crate::model::{EnumRead, EnumRow, Tracked, enum_columns};
use crate::sql;

pub(super) struct DatabaseWatch {
    catalog: CatalogWatch,
    /// The writes that each view takes, as far as they are known.
    view_commands: HashMap<u32, u8>,
    locked_views: Vec<u32>,
    enums: Vec<WatchedEnum>,
}

struct WatchedEnum {
    table: u32,
    statement: Statement,
    /// `None` if the table was locked.
    rows: Option<Vec<EnumRow>>,
}

impl DatabaseWatch {
    /// A locked view takes the writes that it took before. If those are not known it is offered all of them:
    /// a write then waits for the lock, and Postgres judges it.
    pub async fn read_catalog(
        database: &mut impl Database,
        scope: CatalogScope,
        previous: Option<&Self>,
        problems: &mut Problems,
    ) -> Result<(Self, Catalog), Error> {
        let watch = CatalogWatch::start(database, scope).await?;
        let mut catalog = Catalog::read(database, watch.scope()).await?;
        let views: Vec<_> = catalog.tables.iter_mut().filter(|table| table.kind == 'v').collect();
        let ids: Vec<_> = views.iter().map(|view| view.oid).collect();
        let mut view_commands = LockAvoidingReader::new(database).view_commands(&ids).await?;
        let mut locked_views = Vec::new();
        for view in views {
            if !view_commands.contains_key(&view.oid) {
                locked_views.push(view.oid);
                view_commands.extend(previous.and_then(|it| it.view_commands.get_key_value(&view.oid)));
                problems.notice(format!(
                    "view {}.{} is locked; which writes it takes will be read once it is free",
                    view.schema, view.name
                ));
            }
            view.commands = view_commands.get(&view.oid).copied().unwrap_or(view.commands);
        }
        Ok((Self { catalog: watch, view_commands, locked_views, enums: Vec::new() }, catalog))
    }

    /// Reads each enum table, and from now on counts other rows in it as a change.
    pub async fn read_enums(
        &mut self,
        database: &mut impl Database,
        catalog: &Catalog,
        tracked: &[Tracked<'_>],
    ) -> Result<HashMap<u32, EnumRead>, Error> {
        let mut reader = LockAvoidingReader::new(database);
        let mut reads = HashMap::new();
        for Tracked { table, entry } in tracked.iter().filter(|tracked| tracked.entry.is_enum) {
            let read = match enum_columns(table, catalog) {
                None => EnumRead::NoTextKey,
                Some(_) if !table.readable => EnumRead::Forbidden,
                Some((value, comment)) => {
                    let statement = sql::enum_rows(&entry.table, value, comment);
                    let rows = enum_rows(&mut reader, table.oid, &statement).await?;
                    self.enums.push(WatchedEnum { table: table.oid, statement, rows: rows.clone() });
                    rows.map_or(EnumRead::Locked, EnumRead::Rows)
                }
            };
            reads.insert(table.oid, read);
        }
        Ok(reads)
    }

    pub async fn is_stale(&self, database: &mut impl Database) -> Result<bool, Error> {
        let snapshot = match self.catalog.look(database).await? {
            Activity::Migration => return Ok(true),
            Activity::Commits(snapshot) => Some(snapshot),
            Activity::NoCommit => None,
        };
        // A lock can go without a commit, so what was locked is tried at every look.
        let mut reader = LockAvoidingReader::new(database);
        if !reader.view_commands(&self.locked_views).await?.is_empty() {
            return Ok(true);
        }
        let mut read_all = true;
        for watched in self.enums.iter().filter(|it| snapshot.is_some() || it.rows.is_none()) {
            match enum_rows(&mut reader, watched.table, &watched.statement).await? {
                None => read_all = false,
                rows if rows != watched.rows => return Ok(true),
                Some(_) => {}
            }
        }
        if let Some(snapshot) = snapshot.filter(|_| read_all) {
            self.catalog.confirm(snapshot);
        }
        Ok(false)
    }
}

/// `None` if the table is locked. If its text cannot be converted to UTF-8, no row is usable.
async fn enum_rows(
    reader: &mut LockAvoidingReader<'_, impl Database>,
    table: u32,
    statement: &Statement,
) -> Result<Option<Vec<EnumRow>>, Error> {
    match reader.read(table, statement).await {
        Err(error) if error.code == Code::DataException => Ok(Some(Vec::new())),
        read => read,
    }
}
