//! The messages of graphql-tx, in both directions.

use graphql_tx_engine::{Code, Error, Request};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::telemetry::metrics;
use crate::transaction::SavepointCommand;
use crate::transport::init::Init;
use crate::transport::request::{parse_json, savepoint_name};
use crate::transport::response::error_body;

pub const COMMITTED: &str = "Executed 'COMMIT' command";
pub const ABORTED: &str = "Executed 'ABORT' command";
const SECOND_INIT: &str = "transaction cannot be initialised more than once in a single WebSocket session";

pub enum Command {
    Init(Value),
    Execute(Result<Request, Error>),
    Savepoint(SavepointCommand, String),
    Commit,
    Abort,
    Prepare { idempotency_key: Option<String> },
    Unreadable(Error),
}

/// Also returns the `request_id` that the reply must carry.
pub fn read(message: Result<impl AsRef<[u8]>, Error>) -> (Command, Option<Value>) {
    let mut message = match message.and_then(|bytes| parse_json(bytes.as_ref())) {
        Ok(message) => message,
        Err(error) => return (Command::Unreadable(error), None),
    };
    let mut payload = message.get_mut("payload").map(Value::take).unwrap_or_default();
    let request_id = payload.get_mut("request_id").map(Value::take).filter(|id| !id.is_null());
    (read_command(message["type"].as_str(), payload).unwrap_or_else(Command::Unreadable), request_id)
}

fn read_command(kind: Option<&str>, mut payload: Value) -> Result<Command, Error> {
    let unreadable = |message: String| Error::new(Code::ParseFailed, message);
    Ok(match kind {
        Some("init") => Command::Init(payload),
        Some("execute") => Command::Execute(match payload.get_mut("query").map(Value::take) {
            Some(request @ Value::Object(_)) => Request::from_json(request),
            _ => Err(unreadable("payload.query must be an object with the key \"query\"".to_owned())),
        }),
        Some("commit") => Command::Commit,
        Some("abort") => Command::Abort,
        Some("prepare") => Command::Prepare { idempotency_key: Init::read(&payload)?.idempotency_key },
        Some(kind) => match SavepointCommand::named(kind) {
            Some(command) => Command::Savepoint(command, savepoint_name(&payload)?),
            None => return Err(unreadable(format!("there is no message of type \"{kind:.100}\""))),
        },
        None => return Err(unreadable("a message must be an object whose \"type\" is a string".to_owned())),
    })
}

/// Writes the replies of one socket.
pub struct Replies {
    pub socket_id: Uuid,
    /// Of the message that is being answered.
    pub request_id: Option<Value>,
}

impl Replies {
    pub const INITIALISED: &str = r#"{"type":"initialised"}"#;

    pub fn init_error(error: &Error, transaction_id: Option<Uuid>) -> String {
        metrics::count_error(error.code);
        let mut reply = json!({"type": "init_error", "payload": error.message, "code": error.code.as_str()});
        if error.retryable {
            reply["retryable"] = true.into();
        }
        if let Some(id) = transaction_id {
            reply["transaction_id"] = id.to_string().into();
        }
        reply.to_string()
    }

    /// Exactly as the specification prints it, with no code beside it.
    pub fn second_init() -> String {
        json!({"type": "init_error", "payload": SECOND_INIT}).to_string()
    }

    pub fn data(&self, data: &str) -> String {
        self.reply("data", &["{\"data\":", data, "}"])
    }

    pub fn error(&self, error: &Error) -> String {
        self.reply("error", &[&error_body(error)])
    }

    pub fn close(&self, text: &str) -> String {
        self.reply("close", &["\"", text, "\""])
    }

    pub fn savepoint(&self, command: SavepointCommand, name: &str) -> String {
        let kind = match command {
            SavepointCommand::Set => "savepoint_set",
            SavepointCommand::RollBackTo => "rolled_back_to",
            SavepointCommand::Release => "released",
        };
        self.reply(kind, &[&json!({"name": name}).to_string()])
    }

    pub fn prepared(id: Uuid) -> String {
        json!({"type": "prepared", "payload": {"transaction_id": id}}).to_string()
    }

    /// The payload is JSON already, and is not parsed again.
    fn reply(&self, kind: &str, payload: &[&str]) -> String {
        let request_id =
            self.request_id.as_ref().map(|id| format!(",\"request_id\":{id}")).unwrap_or_default();
        let mut reply =
            format!("{{\"type\":\"{kind}\",\"id\":\"{}\"{request_id},\"payload\":", self.socket_id);
        reply.extend(payload.iter().copied().chain(["}"]));
        reply
    }
}
