//! Whether a subscriber saw only whole states and the last of them, and each row of its stream once.

use super::{Finding, Saved, Violation};
use crate::plan::VAULTS;
use crate::subscribers::Feed;

pub fn check(replica: usize, feed: &Feed, saved: &Saved) -> Vec<Finding> {
    let is_whole = |balances: &[i64]| balances.len() as i64 == VAULTS && balances.iter().sum::<i64>() == 0;
    let torn = feed.results.iter().filter(|(_, balances)| !is_whole(balances));
    let mut findings: Vec<_> = torn
        .map(|result| Violation::TornResult.of(&[], format!("replica {replica} sent {result:?}")))
        .collect();

    let last = feed.results.last();
    if last.is_none_or(|(_, balances)| *balances != saved.vaults) {
        let details = format!("replica {replica} last sent {last:?}, but the vaults hold {:?}", saved.vaults);
        findings.push(Violation::StaleResult.of(&[], details));
    }

    let differs = |at: &usize| feed.rows.get(*at).map(|(_, row)| row) != saved.journal.get(*at);
    if let Some(at) = (0..feed.rows.len().max(saved.journal.len())).find(differs) {
        let (sent, due) = (feed.rows.get(at), saved.journal.get(at));
        let transactions: Vec<_> =
            sent.map(|(_, row)| row).into_iter().chain(due).map(|(_, id)| *id).collect();
        let details = format!("after {at} rows, replica {replica} sent {sent:?} where {due:?} was due");
        findings.push(Violation::WrongStream.of(&transactions, details));
    }
    findings
}
