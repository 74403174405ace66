//! `graphql-tx check`: would `serve` serve all of this, against this database? It writes nothing.

use std::sync::Arc;

use clap::Args;
use graphql_tx_config::Settings;
use graphql_tx_engine::{Api, Problem};

use super::output::print;
use crate::identity::Authenticator;
use crate::inputs::flags::{ApiFlags, DatabaseFlags, SecretFlags};
use crate::inputs::{self, Inputs};
use crate::postgres::Postgres;

#[derive(Args)]
pub struct Flags {
    /// Also fail on notices, such as metadata for a feature that is not run
    #[arg(long)]
    strict: bool,
    #[command(flatten)]
    api: ApiFlags,
    #[command(flatten)]
    database: DatabaseFlags,
    #[command(flatten)]
    secrets: SecretFlags,
}

pub async fn run(flags: Flags) -> Result<(), String> {
    let settings = Inputs::default().settings(&flags.api)?;
    let secrets = Inputs::default().secrets(&flags.secrets)?;
    Authenticator::new(secrets.admin.as_deref(), secrets.jwt.as_deref(), &settings.auth)?;
    let postgres = inputs::connect(&flags.database, &settings)?;
    let api = load_api(&flags.api, &postgres, &settings).await?;

    let notices = postgres.notices().into_iter().map(|message| Problem { message, inconsistent: false });
    let problems: Vec<_> = notices.chain(api.problems().iter().cloned()).collect();
    for problem in &problems {
        print(&describe(problem))?;
    }
    if let Some(warning) = postgres.time_zone_warning() {
        print(&format!("notice: {warning}"))?;
    }
    match problems.iter().filter(|problem| problem.inconsistent || flags.strict).count() {
        0 => print("ok: the settings and the metadata fit the database"),
        1 => Err("1 entry would not be served as written".to_owned()),
        count => Err(format!("{count} entries would not be served as written")),
    }
}

pub fn describe(problem: &Problem) -> String {
    format!("{}: {}", if problem.inconsistent { "problem" } else { "notice" }, problem.message)
}

pub async fn load_api(
    flags: &ApiFlags,
    postgres: &Arc<Postgres>,
    settings: &Settings,
) -> Result<Api, String> {
    let metadata = Inputs::default().metadata(flags)?;
    let mut connection = postgres.control().await.map_err(|error| error.message)?;
    Api::load(&mut connection, metadata.as_ref(), settings).await.map_err(|error| error.message)
}
