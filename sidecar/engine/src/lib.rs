//! The pure half of the sidecar: a catalog and metadata become a schema, and a document becomes SQL.
//! It opens no connection. Statements go out through [`Database`], which the caller implements.

mod api;
mod error;
mod request;
mod session;
mod statement;

pub use api::{Api, Metadata, Needs, Operation, OperationKind, Output, Problem, TableId};
pub use error::{Code, Error};
pub use request::Request;
pub use session::{ADMIN_ROLE, Session};
pub use statement::{Database, Statement, quote_literal};
