//! `graphql-tx shell`: a prompt for transactions, like psql's. Without a terminal it runs a script.

mod input;
mod session;
mod socket;

use std::io::IsTerminal;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use clap::Args;
use graphql_tx_config::files;
use reqwest::Url;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use serde_json::{Map, Value};

use self::input::Input;
use self::session::Session;
use super::output::print;
use crate::inputs::Inputs;
use crate::inputs::flags::socket_address;

#[derive(Args)]
pub struct Flags {
    /// The endpoint [default: the address in GRAPHQL_TX_LISTEN, or 127.0.0.1:8080]
    #[arg(long, env = "GRAPHQL_TX_URL", hide_env_values = true)]
    url: Option<String>,
    #[arg(long, env = "GRAPHQL_TX_LISTEN", default_value = "127.0.0.1:8080", value_parser = socket_address, hide = true)]
    listen: SocketAddr,
    /// Sent as X-Hasura-Admin-Secret
    #[arg(long, env = "GRAPHQL_TX_ADMIN_SECRET", value_name = "SECRET", hide_env_values = true)]
    admin_secret: Option<String>,
    /// A file that holds the admin secret
    #[arg(long, env = "GRAPHQL_TX_ADMIN_SECRET_FILE", value_name = "FILE")]
    admin_secret_file: Option<PathBuf>,
    /// Sent as X-Hasura-Role
    #[arg(long)]
    role: Option<String>,
    /// Another header, such as 'X-Hasura-User-Id: 7'. May be repeated.
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Run this script instead of standard input
    #[arg(long, short, value_name = "FILE")]
    file: Option<PathBuf>,
}

impl Flags {
    fn url(&self) -> Result<Url, String> {
        let mut local = self.listen;
        if local.ip().is_unspecified() {
            local.set_ip(if local.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let given = self.url.clone().unwrap_or_else(|| local.to_string());
        let (scheme, rest) = match given.split_once("://").unwrap_or(("http", &given)) {
            ("http" | "ws", rest) => ("http", rest),
            ("https" | "wss", rest) => ("https", rest),
            _ => return Err("--url must start with http://, https://, ws:// or wss://".to_owned()),
        };
        let mut url = Url::parse(&format!("{scheme}://{rest}")).map_err(|error| format!("--url: {error}"))?;
        if url.path() == "/" {
            url.set_path("/v1/graphql");
        }
        Ok(url)
    }

    fn headers(&self) -> Result<Map<String, Value>, String> {
        let mut headers = Map::new();
        for header in &self.header {
            let (name, value) = header.split_once(':').ok_or("--header must be like 'Name: value'")?;
            headers.insert(name.trim().to_lowercase(), value.trim().into());
        }
        let secret = Inputs::default().value("admin-secret", &self.admin_secret, &self.admin_secret_file)?;
        // With a token, the admin secret is left out. It is usually inherited from the pod's environment,
        // and would make the server ignore the token.
        let secret = secret.filter(|_| !headers.contains_key("authorization"));
        for (name, value) in [("x-hasura-admin-secret", secret), ("x-hasura-role", self.role.clone())] {
            if let Some(value) = value {
                headers.entry(name).or_insert(value.into());
            }
        }
        Ok(headers)
    }
}

pub async fn run(flags: Flags) -> Result<(), String> {
    let interactive = flags.file.is_none() && std::io::stdin().is_terminal();
    let mut session = Session::new(flags.url()?, flags.headers()?, interactive);
    let result = match (interactive, &flags.file) {
        (true, _) => prompt(&mut session).await,
        (false, Some(path)) => {
            script(&mut session, files::read_text(path).map_err(|error| error.to_string())?).await
        }
        (false, None) => {
            let text = files::read_stream(Path::new("standard input"), std::io::stdin());
            script(&mut session, text.map_err(|error| error.to_string())?).await
        }
    };
    session.abort().await;
    result
}

/// Parses the whole script before running any of it, and stops at the first failure.
async fn script(session: &mut Session, mut text: String) -> Result<(), String> {
    text.push('\n');
    let inputs: Vec<Input> = std::iter::from_fn(|| input::take(&mut text)).collect::<Result<_, _>>()?;
    if !text.is_empty() {
        return Err("the script ends inside a GraphQL document, so none of it was run".to_owned());
    }
    for input in inputs.into_iter().take_while(|input| *input != Input::Quit) {
        session.run(input).await?;
    }
    match session.in_transaction() {
        true => Err("the script ends without commit, so its last transaction is rolled back".to_owned()),
        false => Ok(()),
    }
}

async fn prompt(session: &mut Session) -> Result<(), String> {
    let mut editor = DefaultEditor::new().map_err(|error| error.to_string())?;
    let mut text = String::new();
    print("Type GraphQL, begin, commit or abort. \\? helps and \\q leaves.")?;
    loop {
        let prompt = format!("graphql-tx{}{}> ", if text.is_empty() { '=' } else { '-' }, session.marker());
        let mut typing = tokio::task::spawn_blocking(move || (editor.readline(&prompt), editor));
        let typed = tokio::select! {
            typed = &mut typing => typed,
            reason = session.ended_by_server() => {
                eprintln!("\nerror: {reason}");
                typing.await
            }
        };
        let line;
        (line, editor) = typed.map_err(|error| error.to_string())?;
        match line {
            Ok(line) => {
                _ = editor.add_history_entry(&line);
                text += &(line + "\n");
            }
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.to_string()),
        }
        while let Some(input) = input::take(&mut text) {
            let result = match input {
                Ok(Input::Quit) => return Ok(()),
                Ok(input) => session.run(input).await,
                Err(error) => Err(error),
            };
            if let Err(error) = result {
                eprintln!("error: {error}");
                // Drop the rest of the input: documents pasted after a failed begin would commit one by one.
                text.clear();
            }
        }
    }
}
