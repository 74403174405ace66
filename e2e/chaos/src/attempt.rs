//! One try at a transaction, through one door of one sidecar.

use std::time::Duration;

use graphql_tx_testkit::{Socket, code};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::plan::{Door, Ending, Op, Plan};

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

pub struct Attempt<'a> {
    plan: &'a Plan,
    http: &'a reqwest::Client,
    address: &'a str,
    door: Door,
    leaves_at: Option<usize>,
    asked_to_save: bool,
    /// A sidecar has begun the transaction.
    pub began: bool,
    /// The client vanished as planned.
    pub left: bool,
    /// The numbers that each op saw, until the first that failed.
    pub seen: Vec<Vec<i64>>,
}

/// The client left, or its connection broke.
struct Gone;

impl<'a> Attempt<'a> {
    pub fn new(plan: &'a Plan, http: &'a reqwest::Client, address: &'a str, is_repeat: bool) -> Self {
        let door = if is_repeat && plan.door == Door::HttpTransaction { Door::Socket } else { plan.door };
        let leaves_at = plan.leaves_at.filter(|_| !is_repeat);
        Self {
            plan,
            http,
            address,
            door,
            leaves_at,
            asked_to_save: false,
            began: false,
            left: false,
            seen: Vec::new(),
        }
    }

    pub async fn run(&mut self) -> Answer {
        let answer = timeout(PATIENCE, async {
            match self.door {
                Door::Socket | Door::SocketWithoutWaiting => self.over_socket().await,
                Door::HttpTransaction => self.over_http().await,
                Door::OneRequest => self.in_one_request().await,
            }
        });
        match answer.await {
            Ok(Ok(answer)) => answer,
            _ if self.asked_to_save => Answer::Unknown,
            _ => Answer::NotSaved,
        }
    }

    /// A failed op does not stop the client: it asks to commit all the same, and must be refused.
    async fn over_socket(&mut self) -> Result<Answer, Gone> {
        let socket =
            &mut Socket::connect(self.address, "/v1/graphql", "graphql-tx", &[]).await.or(Err(Gone))?;
        let last = self.plan.ops.len() + 1;
        let mut sent = 0;
        for at in 0..last {
            while sent <= if self.door == Door::Socket { at } else { last } {
                self.send(socket, sent).await?;
                sent += 1;
            }
            let reply = socket.receive().await;
            match reply["type"].as_str().ok_or(Gone)? {
                "initialised" => self.began = true,
                "init_error" => return Ok(answer_in(&reply)),
                _ => self.note(at, &reply["payload"]),
            }
        }
        if sent == last {
            self.send(socket, last).await?;
        }
        // An error can come unasked, so the last word counts.
        let mut answer = Err(Gone);
        while let reply @ Value::Object(_) = socket.receive().await {
            answer = Ok(answer_in(&reply));
        }
        answer
    }

    async fn send(&mut self, socket: &mut Socket, at: usize) -> Result<(), Gone> {
        self.stay(2 * at)?;
        let message = match at.checked_sub(1).map(|op| self.plan.ops.get(op)) {
            None => json!({"type": "init", "payload": self.options()}),
            Some(Some(op)) => json!({"type": "execute", "payload": {"query": self.request(*op)}}),
            Some(None) => json!({"type": self.ask_to_end()}),
        };
        socket.send(message).await;
        self.stay(2 * at + 1)
    }

    async fn over_http(&mut self) -> Result<Answer, Gone> {
        let mut options = self.options();
        if self.leaves_at.is_some() {
            // No socket closes here, so only this deadline frees the locks.
            options["idle_timeout"] = "100ms".into();
        }
        let began = self.post(0, "transactions", &[], options).await?;
        let Some(id) = began["id"].as_str() else { return Ok(answer_in(&began)) };
        self.began = true;
        for (op, at) in self.plan.ops.iter().zip(1..) {
            let reply = self.post(at, "graphql", &[("x-transaction-id", id)], self.request(*op)).await?;
            self.note(at, &reply);
        }
        let last = self.plan.ops.len() + 1;
        self.stay(2 * last)?;
        let path = format!("transactions/{id}/{}", self.ask_to_end());
        Ok(answer_in(&self.post(last, &path, &[], json!({})).await?))
    }

    async fn in_one_request(&mut self) -> Result<Answer, Gone> {
        self.stay(0)?;
        let keyword = if self.ask_to_end() == "prepare" { "prepare" } else { "mutation" };
        let key = self.plan.id.to_string();
        let mut headers = vec![("x-transaction-isolation", self.plan.isolation)];
        headers.extend(self.plan.keyed.then_some(("idempotency-key", key.as_str())));
        let reply = self.post(0, "graphql", &headers, self.plan.request(keyword, &self.plan.ops, 0)).await?;
        self.began = !["database-unavailable", "pool-exhausted", "shutting-down"].contains(&code(&reply));
        Ok(answer_in(&reply))
    }

    async fn post(
        &mut self,
        at: usize,
        path: &str,
        headers: &[(&str, &str)],
        body: Value,
    ) -> Result<Value, Gone> {
        self.stay(2 * at)?;
        let request = self.http.post(format!("http://{}/v1/{path}", self.address)).json(&body);
        let response =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value)).send();
        if let Err(gone) = self.stay(2 * at + 1) {
            _ = timeout(Duration::from_millis(1), response).await;
            return Err(gone);
        }
        response.await.or(Err(Gone))?.json().await.or(Err(Gone))
    }

    fn stay(&mut self, moment: usize) -> Result<(), Gone> {
        self.left = self.leaves_at == Some(moment);
        if self.left { Err(Gone) } else { Ok(()) }
    }

    fn options(&self) -> Value {
        json!({"isolation": self.plan.isolation, "idempotency_key": self.plan.keyed.then(|| self.plan.id.to_string())})
    }

    fn request(&self, op: Op) -> Value {
        let last_read = self.seen.last().and_then(|numbers| numbers.first().copied()).unwrap_or_default();
        self.plan.request(if op.writes() { "mutation" } else { "query" }, &[op], last_read)
    }

    fn ask_to_end(&mut self) -> &'static str {
        self.asked_to_save = self.plan.ending != Ending::Abort;
        match self.plan.ending {
            Ending::Commit => "commit",
            Ending::Abort => "abort",
            Ending::PrepareThenCommit | Ending::PrepareThenRollBack => "prepare",
        }
    }

    /// Keeps the response to message `at`.
    fn note(&mut self, at: usize, response: &Value) {
        let Some(result) = response.pointer("/data/r0").filter(|_| self.seen.len() + 1 == at) else { return };
        self.seen.push(match result.pointer("/aggregate/sum").unwrap_or(result).get("seen") {
            Some(Value::Array(items)) => items.iter().filter_map(Value::as_i64).collect(),
            number => number.and_then(Value::as_i64).into_iter().collect(),
        });
    }
}

/// What a reply from any door says of the transaction's fate.
fn answer_in(reply: &Value) -> Answer {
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
