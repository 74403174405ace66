//! Sorts a group's subscriptions into cohorts with the same values, and picks the cohorts to refresh next.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use graphql_tx_engine::{ChangedResult, CohortInput, Error};

use super::mailbox::{Mailbox, Update};
use crate::commits::Keywords;

/// A batch is short, so that a newcomer or a likely change does not wait long behind it.
const BATCH_COHORTS: usize = 500;
const BATCH_BYTES: usize = 4 * 1024 * 1024;
const MAX_KEYWORD_MATCHES: usize = 100;

#[derive(Default)]
pub(super) struct Cohorts {
    by_values: BTreeMap<Arc<str>, Cohort>,
    /// Members are numbered in the order in which they joined.
    joined: u64,
    /// Goes up whenever the data may have changed. A cohort that was refreshed in an earlier round is due.
    round: u64,
    finished_round: u64,
    /// The last cohort that was refreshed in order. A new round goes on from it, so that no cohort is starved.
    position: Arc<str>,
    /// Cohorts with a new member, or with a keyword in common with a commit.
    urgent: BTreeSet<Arc<str>>,
    last_was_urgent: bool,
    keywords: Keywords,
    /// The mean size of the latest results.
    result_bytes: usize,
}

#[derive(Default)]
struct Cohort {
    members: BTreeMap<u64, Member>,
    round: u64,
    keywords: Keywords,
}

struct Member {
    mailbox: Arc<Mailbox>,
    /// The digest of the last result that this member was sent.
    digest: Option<i64>,
}

pub(super) struct Batch {
    pub inputs: Vec<CohortInput>,
    /// Members from this number on joined after the batch was made, and its results may be too old for them.
    pub horizon: u64,
}

impl Cohorts {
    pub fn is_empty(&self) -> bool {
        self.by_values.is_empty()
    }

    pub fn is_due(&self) -> bool {
        !self.urgent.is_empty() || self.finished_round < self.round
    }

    /// Returns the member's number.
    pub fn join(&mut self, values: Arc<str>, mailbox: Arc<Mailbox>) -> u64 {
        let number = self.joined;
        self.joined += 1;
        let cohort = self.by_values.entry(values.clone()).or_default();
        cohort.members.insert(number, Member { mailbox, digest: None });
        self.urgent.insert(values);
        number
    }

    pub fn leave(&mut self, values: &str, number: u64) {
        let Some(cohort) = self.by_values.get_mut(values) else { return };
        cohort.members.remove(&number);
        if cohort.members.is_empty() {
            self.by_values.remove(values);
            self.urgent.remove(values);
        }
    }

    pub fn start_round(&mut self, keywords: &Keywords) {
        self.round += 1;
        self.keywords.add(keywords);
    }

    /// When the cohorts do not fit in one batch, batches of urgent cohorts alternate with batches of the others.
    pub fn next_batch(&mut self) -> Batch {
        let keywords = std::mem::take(&mut self.keywords);
        let is_large = self.by_values.len() > BATCH_COHORTS;
        if is_large && !keywords.is_empty() {
            let candidates = self.by_values.iter().map(|(values, cohort)| (values, &cohort.keywords));
            self.urgent.extend(keywords.best_matches(candidates, MAX_KEYWORD_MATCHES).into_iter().cloned());
        }
        let others_go_first = self.finished_round < self.round && (self.last_was_urgent || !is_large);
        self.last_was_urgent = !self.urgent.is_empty() && !others_go_first;
        let chosen = if self.last_was_urgent { self.fitting(self.urgent.iter()) } else { self.walk() };
        let inputs = chosen.into_iter().filter_map(|values| {
            self.urgent.remove(&values);
            let cohort = self.by_values.get_mut(&values)?;
            cohort.round = self.round;
            let mut digests = cohort.members.values().map(|member| member.digest);
            let known = digests.next()?.filter(|first| digests.all(|digest| digest == Some(*first)));
            Some(CohortInput { values, known })
        });
        Batch { inputs: inputs.collect(), horizon: self.joined }
    }

    fn walk(&mut self) -> Vec<Arc<str>> {
        let ahead = self.by_values.range::<str, _>((Bound::Excluded(&*self.position), Bound::Unbounded));
        let behind = self.by_values.range::<str, _>((Bound::Unbounded, Bound::Included(&*self.position)));
        let due =
            ahead.chain(behind).filter(|(_, cohort)| cohort.round < self.round).map(|(values, _)| values);
        let chosen = self.fitting(due.clone());
        if due.take(chosen.len() + 1).count() == chosen.len() {
            self.finished_round = self.round;
        }
        if let Some(last) = chosen.last() {
            self.position = last.clone();
        }
        chosen
    }

    fn fitting<'a>(&self, candidates: impl Iterator<Item = &'a Arc<str>>) -> Vec<Arc<str>> {
        let mut bytes = 0;
        let has_room = |values: &&Arc<str>| {
            let before = bytes;
            bytes += values.len() + self.result_bytes;
            before < BATCH_BYTES
        };
        candidates.take(BATCH_COHORTS).take_while(has_room).cloned().collect()
    }

    pub fn deliver(&mut self, inputs: &[CohortInput], horizon: u64, changes: &[ChangedResult<'_>]) {
        let bytes: usize = changes.iter().map(|change| change.result.len()).sum();
        self.result_bytes = bytes.checked_div(changes.len()).unwrap_or(self.result_bytes);
        for &ChangedResult { input, digest, result } in changes {
            let Some(values) = inputs.get(input).map(|input| &input.values) else { continue };
            let Some(cohort) = self.by_values.get_mut(values) else { continue };
            cohort.keywords = Keywords::default();
            cohort.keywords.note(values);
            cohort.keywords.note(result);
            let update = Update::Result { text: result.into(), digest };
            for (_, member) in cohort.members.range_mut(..horizon) {
                if member.digest.replace(digest) != Some(digest) {
                    member.mailbox.post(update.clone());
                }
            }
        }
    }

    /// Ends the subscriptions that have these values.
    pub fn fail(&mut self, values: &str, error: &Arc<Error>) {
        self.urgent.remove(values);
        for member in self.by_values.remove(values).iter().flat_map(|cohort| cohort.members.values()) {
            member.mailbox.post(Update::Failure(error.clone()));
        }
    }

    /// Tells the members who are still waiting for their first result.
    pub fn report_trouble(&self, error: &Arc<Error>) {
        let waiting = self.members().filter(|member| member.digest.is_none());
        waiting.for_each(|member| member.mailbox.post(Update::Trouble(error.clone())));
    }

    pub fn dismiss_all(&mut self, update: &Update) {
        self.members().for_each(|member| member.mailbox.post(update.clone()));
        self.by_values.clear();
        self.urgent.clear();
    }

    fn members(&self) -> impl Iterator<Item = &Member> {
        self.by_values.values().flat_map(|cohort| cohort.members.values())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Cohorts whose values are their numbers, each of which has had its first result.
    fn refreshed(count: usize) -> Cohorts {
        let mut cohorts = Cohorts::default();
        (0..count).for_each(|id| _ = cohorts.join(format!("\"{id}\",").into(), Arc::default()));
        while cohorts.is_due() {
            let Batch { inputs, horizon } = cohorts.next_batch();
            let change = |input| ChangedResult { input, digest: 1, result: "{}" };
            cohorts.deliver(&inputs, horizon, &(0..inputs.len()).map(change).collect::<Vec<_>>());
        }
        cohorts
    }

    fn next(cohorts: &mut Cohorts) -> Vec<String> {
        cohorts.next_batch().inputs.iter().map(|input| input.values.to_string()).collect()
    }

    #[test]
    fn a_matching_cohort_goes_first_and_endless_commits_starve_nobody() {
        let mut cohorts = refreshed(4 * BATCH_COHORTS);
        let mut keywords = Keywords::default();
        keywords.note("1234");
        let mut asked = BTreeSet::new();
        cohorts.last_was_urgent = false;
        for _ in 0..5 {
            cohorts.start_round(&keywords);
            assert_eq!(next(&mut cohorts), ["\"1234\","]);
            cohorts.start_round(&keywords);
            asked.extend(next(&mut cohorts));
        }
        assert_eq!(asked.len(), 4 * BATCH_COHORTS);
    }

    #[test]
    fn a_round_asks_for_everyone_once_and_then_rests() {
        let mut cohorts = refreshed(BATCH_COHORTS + 1);
        cohorts.start_round(&Keywords::default());
        assert_eq!([next(&mut cohorts).len(), next(&mut cohorts).len()], [BATCH_COHORTS, 1]);
        assert!(!cohorts.is_due());
    }

    #[test]
    fn a_newcomer_gets_no_result_from_before_it_joined() {
        let mut cohorts = refreshed(1);
        cohorts.start_round(&Keywords::default());
        let Batch { inputs, horizon } = cohorts.next_batch();
        assert_eq!(inputs[0].known, Some(1));
        cohorts.join(inputs[0].values.clone(), Arc::default());
        cohorts.deliver(&inputs, horizon, &[ChangedResult { input: 0, digest: 2, result: "{}" }]);
        assert_eq!(cohorts.members().map(|member| member.digest).collect::<Vec<_>>(), [Some(2), None]);
        assert_eq!(cohorts.next_batch().inputs[0].known, None);
    }
}
