//! The command line: one module for each command.

mod check;
mod outbox;
mod output;
mod prepared;
mod schema;
mod serve;
mod shell;
mod top;

use clap::Parser;

use crate::inputs::flags::ServeFlags;

#[derive(Parser)]
#[command(name = "graphql-tx", version, about)]
pub enum Command {
    /// Serve GraphQL and transactions
    Serve(Box<ServeFlags>),
    /// Check that settings and metadata fit a database
    Check(Box<check::Flags>),
    /// Print the schema that a role sees, as SDL
    Schema(Box<schema::Flags>),
    /// Show the open transactions of all sidecars and who blocks whom, or abort one
    Top(Box<top::Flags>),
    /// Run transactions at a prompt, or from a script on standard input
    Shell(Box<shell::Flags>),
    /// List, commit or roll back in-doubt transactions
    #[command(subcommand)]
    Prepared(Box<prepared::Command>),
    /// List, retry or discard the calls to after hooks that have failed for good
    #[command(subcommand)]
    Outbox(Box<outbox::Command>),
}

impl Command {
    /// An error is printed, and the exit code is then 1.
    pub async fn run(self) -> Result<(), String> {
        match self {
            Self::Serve(flags) => serve::run(*flags).await,
            Self::Check(flags) => check::run(*flags).await,
            Self::Schema(flags) => schema::run(*flags).await,
            Self::Top(flags) => top::run(*flags).await,
            Self::Shell(flags) => shell::run(*flags).await,
            Self::Outbox(command) => outbox::run(*command).await,
            Self::Prepared(command) => prepared::run(*command).await,
        }
    }
}
