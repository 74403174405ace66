//! Subscriptions and collections, through the built binary and a real Postgres.

mod collection_access;
mod collections;
mod graph;
mod lifetime;
mod protocols;
mod queries;
mod sharing;
mod streams;
mod support;
