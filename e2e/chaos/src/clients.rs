//! Clients that behave as the manual tells them to, and write down what they were told.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use graphql_tx_testkit::{PATIENCE, code, eventually, http_client};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::attempt::{Answer, Attempt};
use crate::plan::{Ending, Plan};

const PAUSE: Duration = Duration::from_millis(20);
const DECISION_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Committed,
    Refused,
    Unknown,
    /// The sidecars contradicted themselves, or never came to an answer.
    Wrong(String),
}

#[derive(Debug)]
pub struct Record {
    pub plan: Plan,
    pub outcome: Outcome,
    /// The numbers that each op saw, as far as that is known.
    pub seen: Vec<Vec<i64>>,
    pub began: bool,
    pub left: bool,
    pub repeated: bool,
}

pub struct Clients {
    seed: u64,
    addresses: Vec<String>,
    /// For the planted bug: the level that is asked for in place of the planned one.
    isolation: Option<&'static str>,
    http: reqwest::Client,
    planned: Cell<i64>,
    /// Attempts that reached no database do not count.
    transactions: Cell<usize>,
    pub stop: Cell<bool>,
    pub history: RefCell<Vec<Record>>,
}

impl Clients {
    pub fn new(seed: u64, addresses: Vec<String>, isolation: Option<&'static str>) -> Self {
        let (planned, transactions, stop, history) = Default::default();
        Self { seed, addresses, isolation, http: http_client(), planned, transactions, stop, history }
    }

    /// The life of one client.
    pub async fn run(&self) {
        while !self.stop.get() {
            let mut plan = Plan::new(self.seed, self.planned.replace(self.planned.get() + 1));
            plan.isolation = self.isolation.unwrap_or(plan.isolation);
            let record = self.transact(plan).await;
            let began = record.began;
            self.transactions.update(|count| count + usize::from(began));
            self.history.borrow_mut().push(record);
            if !began {
                sleep(PAUSE).await;
            }
        }
    }

    /// Waits until that many transactions have ended. A full stop is a failure.
    pub async fn reach(&self, transactions: usize) {
        while let before = self.transactions.get()
            && before < transactions
        {
            eventually("another transaction begins", async || self.transactions.get() > before).await;
        }
    }

    async fn transact(&self, plan: Plan) -> Record {
        let mut first = Attempt::new(&plan, &self.http, self.address(plan.id, 0), false);
        let mut answer = first.run().await;
        let Attempt { mut seen, began, left, .. } = first;
        let repeated = plan.keyed && answer == Answer::Unknown;
        if repeated {
            // Nothing tells which attempt's reads belong to the commit.
            seen.clear();
            answer = self.repeat(&plan).await;
        }
        let outcome = match answer {
            Answer::Committed => Outcome::Committed,
            // A rollback frees the key, and a first attempt that a link has held back could then prepare anew.
            Answer::Prepared(id) => {
                self.decide(&plan, &id, repeated || plan.ending == Ending::PrepareThenCommit).await
            }
            Answer::NotSaved => Outcome::Refused,
            Answer::Unknown if repeated => Outcome::Wrong("no repeat with its key got through".to_owned()),
            Answer::Unknown => Outcome::Unknown,
        };
        Record { plan, outcome, seen, began, left, repeated }
    }

    /// A refused repeat says nothing of the first attempt, so only success ends this.
    async fn repeat(&self, plan: &Plan) -> Answer {
        let give_up = Instant::now() + PATIENCE;
        for number in (1..).take_while(|_| Instant::now() < give_up) {
            match Attempt::new(plan, &self.http, self.address(plan.id, number), true).run().await {
                Answer::NotSaved | Answer::Unknown => sleep(PAUSE).await,
                answer => return answer,
            }
        }
        Answer::Unknown
    }

    /// Asks another sidecar than the one that prepared, and goes on until one confirms.
    async fn decide(&self, plan: &Plan, id: &str, commit: bool) -> Outcome {
        let (verb, outcome) =
            if commit { ("commit", Outcome::Committed) } else { ("rollback", Outcome::Refused) };
        let document = format!("mutation ($id: ID!) {{ {verb}_transaction(transactionId: $id) }}");
        let body = json!({"query": document, "variables": {"id": id}});
        let give_up = Instant::now() + PATIENCE;
        for number in (1..).take_while(|_| Instant::now() < give_up) {
            let request = self.http.post(format!("http://{}/v1/graphql", self.address(plan.id, number)));
            let reply = async { request.timeout(DECISION_PATIENCE).json(&body).send().await?.json().await };
            let reply: Value = reply.await.unwrap_or_default();
            match code(&reply) {
                "" if reply["data"].is_object() => return outcome,
                "unknown-transaction" | "already-committed" | "transaction-aborted" => {
                    return Outcome::Wrong(format!("it was prepared as {id}, but its {verb} got {reply}"));
                }
                _ => sleep(PAUSE).await,
            }
        }
        Outcome::Wrong(format!("no sidecar confirmed the {verb} of {id}"))
    }

    fn address(&self, transaction: i64, attempt: usize) -> &str {
        &self.addresses[(transaction as usize + attempt) % self.addresses.len()]
    }
}
