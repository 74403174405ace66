use std::sync::Arc;

use super::Writer;
use crate::base::{Code, Error, Session, Statement, TableId};
use crate::ir::{Param, values};

/// Postgres counts parameters in 16 bits.
const MAX_PARAMS: usize = u16::MAX as usize;

/// Shared parts, such as a permission's filter, are written out at each use, so a small plan can be long.
const MAX_TEXT_BYTES: usize = 16 * 1024 * 1024;

/// A statement that lacks only the values of its parameters.
#[derive(Debug)]
pub(crate) struct Template {
    pub sql: Arc<str>,
    params: Vec<Param>,
    pub tables: Vec<TableId>,
    /// It runs a view, a function or a policy, which may read the session and any table.
    pub opaque: bool,
    pub locks: bool,
}

/// What one request gives to the parameters.
#[derive(Clone, Copy)]
pub(crate) struct Bindings<'a> {
    pub slots: &'a [Option<String>],
    pub session: &'a Session,
}

impl Writer {
    /// Whether the SQL is past its bound. Writing then stops, and `finish` fails.
    pub(super) fn is_full(&self) -> bool {
        self.text.len() > MAX_TEXT_BYTES
    }

    pub(super) fn finish(self) -> Result<Template, Error> {
        if self.is_full() {
            return Err(Error::too_large("the operation would need more than 16 MiB of SQL"));
        }
        if self.params.len() > MAX_PARAMS {
            let message =
                format!("a statement takes at most {MAX_PARAMS} values; a list given to _in counts as one");
            return Err(Error::too_large(message));
        }
        Ok(Template {
            sql: self.text.into(),
            params: self.params.into_iter().map(|(param, _)| param).collect(),
            tables: self.tables.into_iter().collect(),
            opaque: self.opaque,
            locks: self.locks,
        })
    }
}

impl Bindings<'_> {
    pub fn text(self, param: &Param) -> Result<Option<String>, Error> {
        let variable = |name: &str| {
            let value = self.session.variables.get(name);
            value.ok_or_else(|| Error::new(Code::NotFound, format!("the session variable {name} is missing")))
        };
        Ok(match param {
            Param::Constant(text) => text.as_deref().map(str::to_owned),
            Param::Slot(slot) => self.slots.get(*slot).cloned().flatten(),
            Param::Session(name) => Some(variable(name)?.clone()),
            Param::SessionList(name) => Some(values::session_list(variable(name)?)),
            Param::WholeSession => Some(self.session.variables_json()),
            Param::Data(_) => None,
        })
    }
}

impl Template {
    pub fn bind(&self, bindings: Bindings<'_>, mut data: Vec<String>) -> Result<Statement, Error> {
        let text = |param: &Param| match param {
            Param::Data(at) => Ok(data.get_mut(*at).map(std::mem::take)),
            other => bindings.text(other),
        };
        Ok(Statement {
            sql: self.sql.clone(),
            params: self.params.iter().map(text).collect::<Result<_, _>>()?,
        })
    }

    /// Roughly the bytes that it holds.
    pub fn weight(&self) -> usize {
        let constant = |param: &Param| if let Param::Constant(Some(text)) = param { text.len() } else { 0 };
        self.sql.len() + self.params.iter().map(constant).sum::<usize>()
    }
}
