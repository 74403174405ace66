//! What a client can do in an open transaction, over graphql-tx or HTTP.

use graphql_tx_engine::{Code, Error, Request};
use serde_json::Value;

use super::safeguards::Safeguards;
use crate::transaction::{SavepointCommand, Transaction};

pub enum Command {
    Step(Step),
    End(Ending),
}

pub enum Step {
    /// An error stands for a request that was unreadable or refused. Running it dooms the transaction.
    Execute(Result<Request, Error>),
    Savepoint(SavepointCommand, String),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Commit,
    Abort,
    Prepare,
}

impl Command {
    /// Reads any command but an execute, by its name on the wire. `None` if there is none of that name.
    pub fn named(name: &str, payload: &Value) -> Option<Result<Self, Error>> {
        Some(match name {
            "commit" => Ok(Self::End(Ending::Commit)),
            "abort" => Ok(Self::End(Ending::Abort)),
            "prepare" => Ok(Self::End(Ending::Prepare)),
            _ => {
                let command = SavepointCommand::named(name)?;
                savepoint_name(payload).map(|name| Self::Step(Step::Savepoint(command, name)))
            }
        })
    }

    pub fn failed(error: Error) -> Self {
        Self::Step(Step::Execute(Err(error)))
    }
}

impl Step {
    /// This step, or a failing one in its place if the transaction cannot honour what was asked with it.
    pub fn admitted(
        self,
        asked: Result<Safeguards, Error>,
        began: &Safeguards,
        transaction: &mut Transaction,
    ) -> Self {
        match asked.and_then(|asked| asked.for_step(began, transaction)) {
            Ok(()) => self,
            Err(refusal) => Self::Execute(Err(refusal)),
        }
    }
}

fn savepoint_name(payload: &Value) -> Result<String, Error> {
    let name = payload["name"].as_str().filter(|name| !name.is_empty()).map(str::to_owned);
    name.ok_or_else(|| Error::new(Code::ParseFailed, "a savepoint needs a \"name\", which is a string"))
}
