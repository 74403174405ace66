//! `graphql-tx prepared`. It goes straight to Postgres, so it works while every sidecar is down.

use std::sync::Arc;

use clap::Subcommand;
use graphql_tx_config::Settings;
use graphql_tx_engine::{Error, Verdict};
use uuid::Uuid;

use super::output;
use crate::inputs;
use crate::inputs::flags::{DatabaseFlags, ListFlags};
use crate::postgres::Postgres;
use crate::store::prepared;

#[derive(Subcommand)]
pub enum Command {
    /// List the in-doubt transactions of every endpoint in the database, oldest first
    List(ListFlags),
    /// Commit one, and print the data that was selected when it was prepared
    Commit {
        id: Uuid,
        #[command(flatten)]
        database: DatabaseFlags,
    },
    /// Roll one back
    Rollback {
        id: Uuid,
        #[command(flatten)]
        database: DatabaseFlags,
    },
}

pub async fn run(command: Command) -> Result<(), String> {
    let (Command::List(ListFlags { database, .. })
    | Command::Commit { database, .. }
    | Command::Rollback { database, .. }) = &command;
    let postgres = inputs::connect(database, &Settings::default())?;
    let decide = |id, decision| prepared::decide(&postgres, id, prepared::Access::Any, decision);
    let report = match command {
        Command::List(ListFlags { json, .. }) => list(&postgres, json).await,
        Command::Commit { id, .. } => {
            decide(id, Verdict::Commit).await.map(|output| format!("committed {id}\n{output}"))
        }
        Command::Rollback { id, .. } => {
            decide(id, Verdict::Rollback).await.map(|_| format!("rolled back {id}"))
        }
    };
    output::print(&report.map_err(|error| error.message)?)
}

async fn list(postgres: &Arc<Postgres>, json: bool) -> Result<String, Error> {
    let in_doubt = prepared::list(postgres, None).await?;
    if json {
        return Ok(serde_json::json!(in_doubt).to_string());
    }
    if in_doubt.is_empty() {
        return Ok("no transaction is in doubt".to_owned());
    }
    let row =
        |it: prepared::InDoubt| [it.id.to_string(), format!("{}s", it.age().as_secs()), it.endpoint, it.role];
    Ok(output::table(["ID", "AGE", "ENDPOINT", "ROLE"], in_doubt.into_iter().map(row)))
}
