//! Holds what the clients were told against what Postgres has in the end.

mod lists;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use graphql_tx_testkit::SqlSession;

use crate::clients::{Outcome, Record};
use crate::plan::{Op, appender_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    LostCommit,
    RefusedButSaved,
    FailedButCommitted,
    Partial,
    AppliedTwice,
    /// A write that no transaction made.
    Unexplained,
    /// A balance is not the sum of its entries.
    LostUpdate,
    /// One snapshot's balances do not add up.
    TornRead,
    /// A read saw what was never committed, or missed its own write.
    ImpossibleRead,
    NotSerializable,
    WrongAnswer,
}

pub type Findings = Vec<(Violation, String)>;

#[derive(Default)]
pub struct Saved {
    pub balances: HashMap<i64, i64>,
    /// The transaction, the account and the amount.
    pub entries: Vec<(i64, i64, i64)>,
    pub lists: HashMap<i64, Vec<i64>>,
}

impl Saved {
    pub async fn read(session: &mut SqlSession) -> Self {
        let mut rows = async |sql| -> Vec<Vec<i64>> {
            let numbers = |line: &str| line.split(['|', '[', ']', ',', ' ']).flat_map(str::parse).collect();
            session.text(sql).await.lines().map(numbers).collect()
        };
        Self {
            balances: rows("table account").await.iter().map(|row| (row[0], row[1])).collect(),
            entries: rows("table entry").await.iter().map(|row| (row[0], row[1], row[2])).collect(),
            lists: rows("table list").await.iter().map(|row| (row[0], row[1..].to_vec())).collect(),
        }
    }

    /// Each write that leaves a trace of its own, with its transaction.
    fn traces(&self) -> impl Iterator<Item = (i64, Op)> {
        let entries = self.entries.iter().map(|&(id, account, amount)| (id, Op::Enter { account, amount }));
        let elements = self.lists.iter().flat_map(|(&list, elements)| {
            elements.iter().map(move |&element| (appender_of(element), Op::Append { list, element }))
        });
        entries.chain(elements)
    }
}

pub fn check(history: &[Record], saved: &Saved) -> Findings {
    let mut findings = Findings::new();
    let mut traces = HashMap::<i64, Vec<Op>>::new();
    for (id, op) in saved.traces() {
        traces.entry(id).or_default().push(op);
    }
    let mut committed = HashSet::new();
    for record in history {
        let found = traces.remove(&record.plan.id).unwrap_or_default();
        if record.outcome == Outcome::Committed || !found.is_empty() {
            committed.insert(record.plan.id);
        }
        let violation = check_fate(record, &found).or_else(|| check_audit(record));
        findings.extend(violation.map(|violation| (violation, format!("{record:?} left {found:?}"))));
    }
    findings.extend(traces.values().map(|ops| (Violation::Unexplained, format!("{ops:?}"))));
    findings.extend(check_balances(saved));
    findings.extend(lists::check(history, &committed, &saved.lists));
    findings
}

fn check_fate(record: &Record, found: &[Op]) -> Option<Violation> {
    let planned = record.plan.ops.iter().filter(|op| matches!(op, Op::Enter { .. } | Op::Append { .. }));
    let counts: Vec<_> = planned.map(|op| found.iter().filter(|other| *other == op).count()).collect();
    Some(match record.outcome {
        Outcome::Wrong(_) => Violation::WrongAnswer,
        _ if counts.iter().sum::<usize>() != found.len() => Violation::Unexplained,
        _ if counts.iter().any(|count| *count > 1) => Violation::AppliedTwice,
        _ if counts.contains(&0) && counts.contains(&1) => Violation::Partial,
        Outcome::Committed if counts.contains(&0) => Violation::LostCommit,
        Outcome::Refused if !found.is_empty() => Violation::RefusedButSaved,
        _ if record.plan.ops.contains(&Op::Fail) && !found.is_empty() => Violation::FailedButCommitted,
        _ => return None,
    })
}

/// A snapshot is whole even if its transaction is later lost.
fn check_audit(record: &Record) -> Option<Violation> {
    let is_audit = matches!(record.plan.ops[..], [Op::Sum { .. }, Op::Sum { .. }]) && record.seen.len() == 2;
    let adds_up = || matches!(record.seen.concat()[..], [one, other] if one + other == 0);
    (is_audit && !adds_up()).then_some(Violation::TornRead)
}

fn check_balances(saved: &Saved) -> Findings {
    let mut unexplained = saved.balances.clone();
    for (_, account, amount) in &saved.entries {
        *unexplained.entry(*account).or_default() -= amount;
    }
    let wrong = unexplained.into_iter().filter(|(_, amount)| *amount != 0);
    wrong
        .map(|(account, amount)| (Violation::LostUpdate, format!("account {account} is off by {amount}")))
        .collect()
}
