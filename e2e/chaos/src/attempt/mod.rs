//! One try at a transaction, through one door of one sidecar.

mod http;
mod socket;

use std::time::Duration;

use graphql_tx_testkit::code;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::plan::{Door, Ending, Key, Op, Plan};

/// After this long a client gives up and closes its connection.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// Now, or by an earlier attempt with the same key.
    Committed,
    Prepared(String),
    /// The sidecar said so, or it was never asked to commit.
    NotSaved,
    Unknown,
}

/// How clients reach the replicas.
pub struct Front {
    pub http: reqwest::Client,
    pub addresses: Vec<String>,
}

impl Front {
    /// The number counts round the replicas.
    pub fn address(&self, replica: usize) -> &str {
        &self.addresses[replica % self.addresses.len()]
    }
}

/// What the client of an attempt has observed.
#[derive(Debug, Default)]
pub struct Observed {
    /// A sidecar has begun the transaction.
    pub began: bool,
    /// The client vanished as planned.
    pub left: bool,
    /// The numbers that each op saw, until the first that failed.
    pub seen: Vec<Vec<i64>>,
    /// A response with data that its op did not ask for.
    pub strange_reply: Option<String>,
    /// Each code that came, with its first message.
    pub errors: Vec<(String, String)>,
}

pub struct Attempt<'a> {
    plan: &'a Plan,
    front: &'a Front,
    replica: usize,
    door: Door,
    leaves_at: Option<usize>,
    asked_to_save: bool,
    observed: Observed,
}

/// The client left, or its connection broke.
struct Gone;

impl<'a> Attempt<'a> {
    pub fn first(plan: &'a Plan, front: &'a Front, replica: usize) -> Self {
        let (door, leaves_at) = (plan.door, plan.leaves_at);
        Self { plan, front, replica, door, leaves_at, asked_to_save: false, observed: Observed::default() }
    }

    /// A key holds across doors.
    pub fn repeat(plan: &'a Plan, front: &'a Front, replica: usize) -> Self {
        let door = match plan.door {
            Door::HttpTransaction | Door::SpreadHttpTransaction if plan.key == Some(Key::AtStart) => {
                Door::Socket
            }
            Door::SubscriptionSocket => Door::OneRequest,
            door => door,
        };
        Self { door, leaves_at: None, ..Self::first(plan, front, replica) }
    }

    pub async fn run(mut self) -> (Answer, Observed) {
        let answer = timeout(PATIENCE, async {
            match self.door {
                Door::Socket | Door::SocketWithoutWaiting => self.over_socket().await,
                Door::HttpTransaction | Door::SpreadHttpTransaction => self.over_http().await,
                Door::OneRequest => self.in_one_request().await,
                Door::SubscriptionSocket => self.over_subscription_socket().await,
                Door::SubscriptionSocketInTransaction => self.over_subscription_socket_then_abort().await,
            }
        });
        let answer = match answer.await {
            Ok(Ok(answer)) => answer,
            _ if self.asked_to_save => Answer::Unknown,
            _ => Answer::NotSaved,
        };
        (answer, self.observed)
    }

    fn stay(&mut self, moment: usize) -> Result<(), Gone> {
        self.observed.left = self.leaves_at == Some(moment);
        if self.observed.left { Err(Gone) } else { Ok(()) }
    }

    fn key(&self, when: Key) -> Option<String> {
        (self.plan.key == Some(when)).then(|| self.plan.id.to_string())
    }

    fn options(&self) -> Value {
        json!({"isolation": self.plan.isolation, "idempotency_key": self.key(Key::AtStart)})
    }

    fn request(&self, op: Op) -> Value {
        let last_read = self.observed.seen.last().and_then(|numbers| numbers.first().copied());
        self.plan.request(
            if op.writes() { "mutation" } else { "query" },
            &[op],
            last_read.unwrap_or_default(),
        )
    }

    fn ask_to_end(&mut self) -> &'static str {
        self.asked_to_save = self.plan.ending != Ending::Abort;
        match self.plan.ending {
            Ending::Commit => "commit",
            Ending::Abort => "abort",
            Ending::PrepareThenCommit | Ending::PrepareThenRollBack => "prepare",
        }
    }

    /// Keeps the response to a request for `count` ops, the first of which has the index `first`.
    fn note(&mut self, first: usize, count: usize, response: &Value) {
        self.note_error(response);
        if !response["data"].is_object() || self.observed.seen.len() != first {
            return;
        }
        for (at, op) in self.plan.ops[first..][..count].iter().enumerate() {
            match op.seen_in(&response["data"][format!("r{at}")]) {
                Some(seen) => self.observed.seen.push(seen),
                None => return self.observed.strange_reply = Some(format!("{op:?} got {response}")),
            }
        }
    }

    /// For the doors where one request is the whole transaction.
    fn conclude_request(&mut self, response: &Value) -> Answer {
        self.observed.began =
            !["database-unavailable", "pool-exhausted", "shutting-down"].contains(&code(response));
        self.note(0, self.plan.ops.len(), response);
        self.conclude(response)
    }

    fn note_error(&mut self, reply: &Value) {
        let (code, errors) = (code(reply), &mut self.observed.errors);
        if !code.is_empty() && errors.iter().all(|(known, _)| known != code) {
            let paths = ["/errors/0/message", "/payload/errors/0/message", "/payload"];
            let message = paths.iter().find_map(|path| reply.pointer(path)?.as_str());
            errors.push((code.to_owned(), format!("{:.200}", message.unwrap_or_default())));
        }
    }

    /// What a reply from any door says of the transaction's fate.
    fn conclude(&mut self, reply: &Value) -> Answer {
        self.note_error(reply);
        let prepared = ["/transaction_id", "/payload/transaction_id", "/transactions/Work"];
        let prepared = prepared.iter().find_map(|path| reply.pointer(path)?.as_str());
        let committed = reply["payload"] == "Executed 'COMMIT' command"
            || reply["outcome"] == "committed"
            || reply["data"].is_object();
        match (code(reply), prepared) {
            ("already-committed", _) => Answer::Committed,
            (_, Some(id)) => Answer::Prepared(id.to_owned()),
            ("outcome-unknown", _) => Answer::Unknown,
            _ if committed => Answer::Committed,
            _ => Answer::NotSaved,
        }
    }
}
