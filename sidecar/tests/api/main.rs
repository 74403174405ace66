//! The GraphQL API, from the engine's plans to a real Postgres.

mod diverted;
mod encodings;
mod enums;
mod errors;
mod extensions;
mod fixture;
mod functions;
mod golden;
mod grants;
mod hasura_clients;
mod indexes;
mod introspection;
mod limits;
mod locks;
mod metadata;
mod names;
mod nested;
#[path = "../../src/postgres/parameters.rs"]
mod parameters;
mod permissions;
mod plans;
mod properties;
mod reads;
mod row_by_row;
mod unusable;
mod values;
mod writes;
