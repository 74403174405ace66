//! The pure half of the sidecar: a catalog and metadata become a schema, and a document becomes SQL.
//! It opens no connection. Statements go out through [`Database`], which the caller implements.
//!
//! On loading: `catalog` and `metadata` -> `model` -> `access` for each role -> its `schema`.
//! For a request: `plan` reads the document against that schema into `ir`, `sql` writes the statements,
//! and `operation` binds and runs them, with `mutate` for the writes.

mod access;
mod api;
mod catalog;
mod collections;
mod error;
mod guards;
mod introspection;
mod ir;
mod live;
mod metadata;
mod model;
mod mutate;
mod operation;
mod operators;
mod plan;
mod problem;
mod request;
mod schema;
mod session;
mod sql;
mod statement;
mod two_phase;
mod values;

pub use api::Api;
pub use error::{Code, Error};
pub use live::{ChangedResult, CohortInput, Cursor, LiveQuery, LiveStatement};
pub use metadata::{Metadata, is_blank};
pub use mutate::{BeforeHooks, Check, Events};
pub use operation::{Needs, Operation, OperationKind, Output, TableId, TwoPhase, Verdict};
pub use problem::Problem;
pub use request::Request;
pub use session::{ADMIN_ROLE, Session};
pub use statement::{Database, Statement, quote_literal};
pub use two_phase::{Part, PartKind, PlannedRequest, Section};
