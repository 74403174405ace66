mod prepared;
mod serve;

use clap::Subcommand;

use crate::cli::ServeFlags;

#[derive(Subcommand)]
pub enum Command {
    /// Serve GraphQL and transactions
    Serve(Box<ServeFlags>),
    /// List, commit or roll back in-doubt transactions
    #[command(subcommand)]
    Prepared(Box<prepared::Action>),
}

impl Command {
    /// An error is printed, and the exit code is then 1.
    pub async fn run(self) -> Result<(), String> {
        match self {
            Self::Serve(flags) => serve::run(*flags).await,
            Self::Prepared(action) => prepared::run(*action).await,
        }
    }
}
