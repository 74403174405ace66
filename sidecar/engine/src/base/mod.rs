//! What every phase shares: requests, sessions, statements and errors.

mod error;
pub(crate) mod hints;
mod operation;
mod problem;
mod request;
mod session;
mod statement;

pub use self::error::{Code, Error, Help};
pub use self::operation::{OperationKind, TableId, Verdict};
pub use self::problem::Problem;
pub(crate) use self::problem::Problems;
pub use self::request::Request;
pub use self::session::{ADMIN_ROLE, Session};
pub(crate) use self::statement::decode;
pub use self::statement::{BinaryForm, Database, ParamType, Statement, quote_literal};
