//! `graphql-tx outbox`: the calls to after hooks that have used up their attempts.

use clap::{Args, Subcommand};
use graphql_tx_config::Settings;
use graphql_tx_engine::{Code, Error};
use uuid::Uuid;

use super::output;
use crate::inputs;
use crate::inputs::flags::{DatabaseFlags, ListFlags};
use crate::postgres::Connection;
use crate::store::{self, outbox};

#[derive(Subcommand)]
pub enum Action {
    /// List the oldest 1,000 dead letters of every endpoint in the database
    List(ListFlags),
    /// Deliver dead letters again, under their old event ids
    Retry(Letters),
    /// Delete dead letters
    Discard(Letters),
}

#[derive(Args)]
pub struct Letters {
    /// The event's id
    #[arg(required_unless_present = "all")]
    id: Option<Uuid>,
    /// Every dead letter
    #[arg(long, conflicts_with = "id")]
    all: bool,
    #[command(flatten)]
    database: DatabaseFlags,
}

pub async fn run(action: Action) -> Result<(), String> {
    let (Action::List(ListFlags { database, .. })
    | Action::Retry(Letters { database, .. })
    | Action::Discard(Letters { database, .. })) = &action;
    let postgres = inputs::connect(database, &Settings::default())?;
    let report = async { report(&mut postgres.control().await?, action).await };
    output::print(&report.await.map_err(|error| error.message)?)
}

async fn report(connection: &mut Connection, action: Action) -> Result<String, Error> {
    if !store::exists(connection).await? {
        return Err(Error::new(
            Code::NotFound,
            "this database has no outbox: no after hook has been configured on it",
        ));
    }
    let (verb, id, count) = match action {
        Action::List(ListFlags { json: true, .. }) => {
            return Ok(serde_json::json!(outbox::dead_letters(connection).await?).to_string());
        }
        Action::List(_) => {
            let row = |it: outbox::DeadLetter| {
                [
                    it.id.to_string(),
                    it.endpoint,
                    it.table,
                    it.operation,
                    it.failures.to_string(),
                    it.last_error,
                ]
            };
            let rows = outbox::dead_letters(connection).await?.into_iter().map(row);
            return Ok(output::table(
                ["ID", "ENDPOINT", "TABLE", "OPERATION", "ATTEMPTS", "LAST ERROR"],
                rows,
            ));
        }
        Action::Retry(Letters { id, .. }) => ("retrying", id, outbox::retry(connection, id).await?),
        Action::Discard(Letters { id, .. }) => ("discarded", id, outbox::discard(connection, id).await?),
    };
    match (id, count) {
        (Some(id), 0) => Err(Error::new(Code::NotFound, format!("no dead letter has the id {id}"))),
        _ => Ok(format!("{verb} {count}")),
    }
}
