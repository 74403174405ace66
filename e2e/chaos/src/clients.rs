//! Clients that behave as the manual tells them to, and write down what they were told.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::time::Duration;

use graphql_tx_testkit::{PATIENCE, code};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::attempt::{Answer, Attempt, Front, Observed};
use crate::clock::{Moment, comes_true};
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
    /// Where its first attempt went.
    pub replica: usize,
    pub time: Range<Moment>,
    /// By its first attempt.
    pub observed: Observed,
    /// The answers to further attempts with its key.
    pub repeats: Vec<Answer>,
}

pub struct Clients {
    seed: u64,
    pub front: Front,
    /// For the planted bug: the level that is asked for in place of the planned one.
    isolation: Option<&'static str>,
    /// The number of the next transaction.
    pub next_id: Cell<i64>,
    /// Attempts that reached no database do not count.
    transactions: Cell<usize>,
    pub stop: Cell<bool>,
    pub history: RefCell<Vec<Record>>,
}

impl Clients {
    pub fn new(seed: u64, front: Front, isolation: Option<&'static str>) -> Self {
        let (next_id, transactions, stop, history) = Default::default();
        Self { seed, front, isolation, next_id, transactions, stop, history }
    }

    /// The life of one client. It keeps to one replica, so that a stalled one does not gather all clients.
    pub async fn run(&self, replica: usize) {
        while !self.stop.get() {
            let mut plan = Plan::new(self.seed, self.next_id.replace(self.next_id.get() + 1));
            plan.isolation = self.isolation.unwrap_or(plan.isolation);
            let record = self.transact(plan, replica).await;
            let began = record.observed.began;
            self.transactions.update(|count| count + usize::from(began));
            self.history.borrow_mut().push(record);
            if !began {
                sleep(PAUSE).await;
            }
        }
    }

    /// Waits until that many transactions have ended. False if the clients have come to a full stop.
    pub async fn reach(&self, transactions: usize) -> bool {
        while let before = self.transactions.get()
            && before < transactions
            && !self.stop.get()
        {
            if !comes_true(async || self.transactions.get() > before).await {
                self.stop.set(true);
            }
        }
        !self.stop.get()
    }

    async fn transact(&self, plan: Plan, replica: usize) -> Record {
        let (started, mut repeats) = (Moment::now(), Vec::new());
        let (mut answer, mut observed) = Attempt::first(&plan, &self.front, replica).run().await;
        if plan.key.is_some() && answer == Answer::Unknown {
            // Nothing tells which attempt's reads belong to the commit.
            observed.seen.clear();
            repeats = self.repeat(&plan, replica).await;
            answer = repeats.last().cloned().filter(|last| *last != Answer::NotSaved).unwrap_or(answer);
        } else if plan.duplicated && answer == Answer::Committed {
            repeats.push(Attempt::repeat(&plan, &self.front, replica + 1).run().await.0);
        }
        let repeated = !repeats.is_empty();
        let outcome = match answer {
            Answer::Committed => Outcome::Committed,
            // A rollback frees the key, and a first attempt that a link has held back could then prepare anew.
            Answer::Prepared(id) => {
                self.decide(replica, &id, repeated || plan.ending == Ending::PrepareThenCommit).await
            }
            Answer::NotSaved => Outcome::Refused,
            Answer::Unknown if repeated => Outcome::Wrong("no repeat with its key got through".to_owned()),
            Answer::Unknown => Outcome::Unknown,
        };
        Record { plan, outcome, replica, time: started..Moment::now(), observed, repeats }
    }

    /// A refused repeat says nothing of the first attempt, so only success ends this.
    async fn repeat(&self, plan: &Plan, replica: usize) -> Vec<Answer> {
        let (give_up, mut answers) = (Instant::now() + PATIENCE, Vec::new());
        for next in (replica + 1..).take_while(|_| Instant::now() < give_up) {
            answers.push(Attempt::repeat(plan, &self.front, next).run().await.0);
            match answers.last() {
                Some(Answer::NotSaved | Answer::Unknown) => sleep(PAUSE).await,
                _ => break,
            }
        }
        answers
    }

    /// Asks another sidecar than the one that prepared, and goes on until one confirms.
    async fn decide(&self, replica: usize, id: &str, commit: bool) -> Outcome {
        let (verb, outcome) =
            if commit { ("commit", Outcome::Committed) } else { ("rollback", Outcome::Refused) };
        let document = format!("mutation ($id: ID!) {{ {verb}_transaction(transactionId: $id) }}");
        let body = json!({"query": document, "variables": {"id": id}});
        let give_up = Instant::now() + PATIENCE;
        for next in (replica + 1..).take_while(|_| Instant::now() < give_up) {
            let address = self.front.address(next);
            let request = self.front.http.post(format!("http://{address}/v1/graphql"));
            let reply = async { request.timeout(DECISION_PATIENCE).json(&body).send().await?.json().await };
            let reply: Value = reply.await.unwrap_or_default();
            match code(&reply) {
                "" if reply["data"].is_object() => return outcome,
                "unknown-transaction" | "already-committed" | "transaction-aborted" => {
                    let at = next % self.front.addresses.len();
                    return Outcome::Wrong(format!(
                        "it was prepared as {id}, but its {verb} on replica {at} got {reply}"
                    ));
                }
                _ => sleep(PAUSE).await,
            }
        }
        Outcome::Wrong(format!("no sidecar confirmed the {verb} of {id}"))
    }
}
