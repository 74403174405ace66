//! `graphql-tx top`: who holds this lock? It asks Postgres, so it sees all pods, a frozen one too.

use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use graphql_tx_config::Settings;
use graphql_tx_engine::Statement;
use serde::{Deserialize, Serialize};

use super::output::{print, table};
use crate::inputs;
use crate::inputs::flags::DatabaseFlags;
use crate::postgres::{Begin, Lane, Postgres, read_json};

const ABORT_POLL_INTERVAL: Duration = Duration::from_millis(50);
const ABORT_POLLS: u32 = 200;

#[derive(Args)]
pub struct Flags {
    /// Roll back the transaction with this id, and free its locks
    #[arg(long, value_name = "ID", conflicts_with_all = ["json", "watch"])]
    abort: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print again at this interval, such as 2s, until interrupted
    #[arg(long, value_name = "INTERVAL")]
    watch: Option<graphql_tx_config::Duration>,
    #[command(flatten)]
    database: DatabaseFlags,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Open {
    id: String,
    pid: i32,
    /// `None` for another program's transaction, which is listed because it blocks one of ours.
    pod: Option<String>,
    application: String,
    age_seconds: f64,
    state: String,
    blocked_by: Vec<String>,
    locked_tables: Vec<String>,
    #[serde(skip_serializing)]
    aborted: bool,
}

pub async fn run(flags: Flags) -> Result<(), String> {
    let postgres = inputs::connect(&flags.database, &Settings::default())?;
    if let Some(id) = &flags.abort {
        return abort(&postgres, id).await;
    }
    loop {
        let open = list(&postgres, None).await?;
        print(&if flags.json { serde_json::json!(open).to_string() } else { render(open) })?;
        let Some(interval) = flags.watch else { return Ok(()) };
        tokio::time::sleep(interval.get()).await;
        if !flags.json {
            print("")?;
        }
    }
}

/// Finding and aborting are one statement, so that the backend has no time to move on to other work.
async fn list(postgres: &Arc<Postgres>, abort: Option<&str>) -> Result<Vec<Open>, String> {
    let statement = Statement::new(include_str!("top.sql")).bind_optional(abort);
    let text = postgres.fetch_in_transaction(Lane::Control, &Begin::as_login_role(), &statement).await;
    text.and_then(read_json).map_err(|error| error.message)
}

async fn abort(postgres: &Arc<Postgres>, id: &str) -> Result<(), String> {
    let open = list(postgres, Some(id)).await?;
    let target = match open.iter().find(|open| open.id == id || open.pid.to_string() == id) {
        Some(target) if target.aborted => target,
        Some(Open { pod: None, .. }) => {
            return Err(format!("{id} belongs to another program, not to graphql-tx"));
        }
        Some(Open { state, .. }) if state == "committing" => {
            return Err(format!("{id} is committing, which is never interrupted"));
        }
        _ => return Err(format!("no open transaction has the id {id}; it may have ended")),
    };
    for _ in 0..ABORT_POLLS {
        if list(postgres, None).await?.iter().all(|open| open.id != target.id) {
            return print(&format!("aborted {}", target.id));
        }
        tokio::time::sleep(ABORT_POLL_INTERVAL).await;
    }
    Err(format!("Postgres was told to end {id}, but it is still open"))
}

fn render(open: Vec<Open>) -> String {
    if open.is_empty() {
        return "no transaction is open".to_owned();
    }
    let listed = |items: Vec<String>| if items.is_empty() { "-".to_owned() } else { items.join(",") };
    let rows = open.into_iter().map(|open| {
        let pod = open.pod.unwrap_or_else(|| format!("(other: {})", open.application));
        let age = format!("{:.1}s", open.age_seconds);
        [open.id, pod, age, open.state, listed(open.blocked_by), listed(open.locked_tables)]
    });
    table(["ID", "POD", "AGE", "STATE", "BLOCKED BY", "LOCKED TABLES"], rows)
}
