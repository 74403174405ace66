//! What each input does. One socket is one transaction.

use reqwest::Url;
use serde_json::{Map, Value, json};

use super::input::{HELP, Input};
use super::socket::Socket;
use crate::commands::output::print;

const LOST: &str = "the connection was lost, so the transaction is rolled back";

enum State {
    Idle,
    Open {
        socket: Box<Socket>,
        failed: bool,
    },
    /// The server ended the transaction. Until the user types commit or abort, documents are refused
    /// rather than committed one by one.
    Ended,
}

pub struct Session {
    url: Url,
    headers: Map<String, Value>,
    variables: Map<String, Value>,
    pretty: bool,
    state: State,
}

impl Session {
    pub fn new(url: Url, headers: Map<String, Value>, pretty: bool) -> Self {
        Self { url, headers, variables: Map::new(), pretty, state: State::Idle }
    }

    pub fn in_transaction(&self) -> bool {
        !matches!(self.state, State::Idle)
    }

    /// As in psql: `*` in a transaction, `!` in a failed one.
    pub fn marker(&self) -> &'static str {
        match self.state {
            State::Idle => "",
            State::Open { failed: false, .. } => "*",
            State::Open { failed: true, .. } | State::Ended => "!",
        }
    }

    pub async fn run(&mut self, input: Input) -> Result<(), String> {
        let output = match input {
            Input::Begin { isolation } => self.begin(isolation).await.map(|()| "BEGIN".to_owned())?,
            Input::Commit => self.commit().await.map(|()| "COMMIT".to_owned())?,
            Input::Abort if !self.in_transaction() => return Err("no transaction is open".to_owned()),
            Input::Abort => {
                self.abort().await;
                "ROLLBACK".to_owned()
            }
            Input::Savepoint { message, name } => {
                self.ask(json!({"type": message, "payload": {"name": name}})).await?;
                message.replace('_', " ").to_uppercase()
            }
            Input::Document(document) if self.in_transaction() => self.execute(document).await?,
            Input::Document(document) => self.execute_and_commit(document).await?,
            Input::Set { name, value } => {
                self.variables.remove(&name);
                self.variables.extend(value.map(|value| (name, value)));
                return Ok(());
            }
            Input::Help => HELP.to_owned(),
            Input::Quit => return Ok(()),
        };
        print(&output)
    }

    /// Waits for the server to end the transaction by itself, as at a deadline, and returns the reason.
    pub async fn ended_by_server(&mut self) -> String {
        let State::Open { socket, .. } = &mut self.state else { return std::future::pending().await };
        let message = socket.receive().await;
        self.state = State::Ended;
        message.as_ref().map_or_else(|| LOST.to_owned(), failure)
    }

    /// Waits for the answer, so that the locks are free when the shell exits.
    pub async fn abort(&mut self) {
        if let State::Open { mut socket, .. } = std::mem::replace(&mut self.state, State::Idle) {
            socket.ask(json!({"type": "abort"})).await;
        }
    }

    async fn begin(&mut self, isolation: &str) -> Result<(), String> {
        if self.in_transaction() {
            return Err("a transaction is already open".to_owned());
        }
        let mut socket = Box::new(Socket::connect(&self.url).await?);
        let init = json!({"type": "init", "payload": {"isolation": isolation, "headers": self.headers}});
        let reply = socket.ask(init).await.ok_or(LOST)?;
        if reply["type"] != "initialised" {
            return Err(failure(&reply));
        }
        self.state = State::Open { socket, failed: false };
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), String> {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Idle => Err("no transaction is open".to_owned()),
            State::Ended => Err("nothing was committed: the transaction had been rolled back".to_owned()),
            State::Open { mut socket, .. } => match socket.ask(json!({"type": "commit"})).await {
                Some(reply) if reply["payload"] == "Executed 'COMMIT' command" => Ok(()),
                Some(reply) => Err(failure(&reply)),
                None => {
                    Err("outcome-unknown: the connection was lost before the commit was answered".to_owned())
                }
            },
        }
    }

    /// The result is shown only once it is committed.
    async fn execute_and_commit(&mut self, document: String) -> Result<String, String> {
        self.begin("read-committed").await?;
        let result = self.execute(document).await;
        match result {
            Ok(_) => self.commit().await?,
            Err(_) => self.abort().await,
        }
        result
    }

    async fn execute(&mut self, document: String) -> Result<String, String> {
        let named: Vec<&str> = (document.split('$').skip(1))
            .filter_map(|rest| rest.split(|next: char| !next.is_ascii_alphanumeric() && next != '_').next())
            .collect();
        let mut variables = self.variables.clone();
        variables.retain(|name, _| named.contains(&name.as_str()));
        let query = json!({"query": document, "variables": variables});
        let response = &self.ask(json!({"type": "execute", "payload": {"query": query}})).await?["payload"];
        Ok(if self.pretty { format!("{response:#}") } else { response.to_string() })
    }

    async fn ask(&mut self, message: Value) -> Result<Value, String> {
        let (socket, failed) = match &mut self.state {
            State::Open { socket, failed } => (socket, failed),
            State::Idle => return Err("no transaction is open".to_owned()),
            State::Ended => return Err("the transaction has been rolled back; type abort".to_owned()),
        };
        match socket.ask(message).await {
            Some(reply) if reply["type"] != "close" => {
                *failed = reply["type"] == "error";
                if *failed { Err(failure(&reply)) } else { Ok(reply) }
            }
            last => {
                self.state = State::Ended;
                Err(last.as_ref().map_or_else(|| LOST.to_owned(), failure))
            }
        }
    }
}

fn failure(reply: &Value) -> String {
    let error = &reply["payload"]["errors"][0];
    let message =
        error["message"].as_str().or(reply["payload"].as_str()).unwrap_or("an unexpected reply came");
    match error["extensions"]["code"].as_str().or(reply["code"].as_str()) {
        Some(code) => format!("{code}: {message}"),
        None => message.to_owned(),
    }
}
