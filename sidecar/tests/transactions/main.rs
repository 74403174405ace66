//! Transactions, through the built binary and a real Postgres.

mod bank;
mod blog;
mod commit_truth;
mod connections;
mod deadlines;
mod doors;
mod guards;
mod hooks;
mod http;
mod http_transactions;
mod idempotency;
mod isolation;
mod outages;
mod pooling;
mod protocol;
mod quoting;
mod reload;
mod safeguards;
mod savepoints;
mod shutdown;
mod two_phase;
