//! The permission queries and hooks of each table, as they were compiled on loading.

mod query;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use graphql_tx_config::{Hook, PermissionQuery, Settings, When, WriteOperation};

use crate::ir::{Expr, Format, Json};
use crate::metadata::Metadata;
use crate::model::{Model, Table};
use crate::problem::Problems;
use crate::sql::{self, Template};
use crate::{Code, Error, Session};

/// By table. One with neither a permission query nor a hook is not in it.
pub(crate) struct Guards(HashMap<usize, TableGuards>);

#[derive(Default)]
pub(crate) struct TableGuards {
    /// All that the table's queries ask about a row. A [`Subject`] holds the text of each.
    pub variables: Vec<Variable>,
    rules: Vec<Rule>,
    hooks: Vec<Arc<Hook>>,
    /// Turns written rows into the JSON that after hooks get.
    pub event_rows: Option<Template>,
}

/// A column of the row, as it is or as the write leaves it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Variable {
    Node(usize),
    Input(usize),
}

/// One row, as the permission queries see it.
pub(crate) type Subject = Vec<Option<String>>;

pub(crate) struct Rule {
    pub name: String,
    operation: WriteOperation,
    when: When,
    /// With none, every role but admin.
    roles: BTreeSet<String>,
    /// Says whether all subjects pass. `None` if the query cannot work.
    pub check: Option<Template>,
}

impl Guards {
    pub fn load(
        model: &Model,
        metadata: Option<&Metadata>,
        settings: &Settings,
        problems: &mut Problems,
    ) -> Self {
        let mut tables = HashMap::<usize, TableGuards>::new();
        for (at, entry) in settings.permission_queries.iter().enumerate() {
            let name = format!("permissionQueries[{at}]");
            let Some(table) = problems.keep(find_table(model, &entry.table), || name.clone()) else {
                continue;
            };
            let guards = tables.entry(table).or_default();
            let check = query::compile(model, table, entry, &mut guards.variables).map_err(|reason| {
                problems.left_out(
                    &name,
                    format_args!("{reason}; its roles cannot write {} until it is mended", entry.table),
                );
            });
            let (operation, when, roles) = (entry.operation, entry.when, roles_of(entry, metadata));
            guards.rules.push(Rule { name, operation, when, roles, check: check.ok() });
        }
        for (at, hook) in settings.hooks.iter().enumerate() {
            let Some(table) = problems.keep(find_table(model, &hook.table), || format!("hooks[{at}]")) else {
                continue;
            };
            let guards = tables.entry(table).or_default();
            guards.hooks.push(Arc::new(hook.clone()));
            if hook.when == When::After && guards.event_rows.is_none() {
                guards.event_rows = event_rows(model, &model.tables[table]).ok();
            }
        }
        Self(tables)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, table: usize) -> Option<&TableGuards> {
        self.0.get(&table)
    }
}

impl TableGuards {
    pub fn rules<'s>(
        &'s self,
        session: &'s Session,
        operation: WriteOperation,
        when: When,
    ) -> impl Iterator<Item = &'s Rule> {
        self.rules
            .iter()
            .filter(move |rule| (rule.operation, rule.when) == (operation, when) && rule.binds(session))
    }

    pub fn hooks(&self, operation: WriteOperation, when: When) -> impl Iterator<Item = &Arc<Hook>> {
        self.hooks.iter().filter(move |hook| (hook.operation, hook.when) == (operation, when))
    }

    pub fn has_before_hooks(&self) -> bool {
        self.hooks.iter().any(|hook| hook.when == When::Before)
    }

    /// A restriction that cannot work closes the table; it never opens it.
    pub fn refuse_if_closed(&self, session: &Session, table: &Table) -> Result<(), Error> {
        match self.rules.iter().find(|rule| rule.check.is_none() && rule.binds(session)) {
            Some(Rule { name, .. }) => {
                let message =
                    format!("{} is closed to writes, because {name} cannot work", table.relation.name);
                Err(Error::new(Code::PermissionError, message))
            }
            None => Ok(()),
        }
    }
}

impl Rule {
    fn binds(&self, session: &Session) -> bool {
        if self.roles.is_empty() { !session.is_admin() } else { self.roles.contains(&session.role) }
    }
}

impl Variable {
    pub fn column(self) -> usize {
        let (Self::Node(column) | Self::Input(column)) = self;
        column
    }
}

/// A role that inherits another's permissions inherits its permission queries too.
fn roles_of(entry: &PermissionQuery, metadata: Option<&Metadata>) -> BTreeSet<String> {
    let mut roles: BTreeSet<_> = entry.roles.iter().cloned().collect();
    let inherited = metadata.map_or(&[][..], |metadata| &metadata.inherited_roles);
    while let Some(heir) = inherited
        .iter()
        .find(|it| !roles.contains(&it.role_name) && it.role_set.iter().any(|parent| roles.contains(parent)))
    {
        roles.insert(heir.role_name.clone());
    }
    roles
}

/// By `name`, `schema.name` or its GraphQL name. Letter case and underscores count only to settle a tie.
fn find_table(model: &Model, written: &str) -> Result<usize, String> {
    let plain = |name: &str| name.replace('_', "").to_lowercase();
    let tests: [&dyn Fn(&Table) -> bool; 4] = [
        &|table| [written.to_owned(), format!("public.{written}")].contains(&table.relation.name.to_string()),
        &|table| table.type_stem == written,
        &|table| {
            [&table.type_stem, &table.relation.name.to_string()]
                .iter()
                .any(|name| plain(name) == plain(written))
        },
        &|table| plain(&table.relation.name.name) == plain(written),
    ];
    for test in tests {
        let mut found = (0..model.tables.len()).filter(|at| test(&model.tables[*at]));
        match (found.next(), found.next()) {
            (Some(only), None) => return Ok(only),
            (Some(one), Some(other)) => {
                let name = |at: usize| &model.tables[at].relation.name;
                return Err(format!("{written:?} could be {} or {}", name(one), name(other)));
            }
            (None, _) => {}
        }
    }
    Err(format!("no table {written:?} is served"))
}

fn event_rows(model: &Model, table: &Table) -> Result<Template, Error> {
    let stored = table.columns.iter().filter(|column| column.is_stored());
    let fields =
        stored.map(|it| (it.field.clone(), Json::Value(Expr::Column(it.clone()), Format::of(model, &it.ty))));
    sql::response(&table.relation, &Json::Each(Box::new(Json::Object(fields.collect()))))
}
