//! Whether after hooks heard of exactly the rows that were saved, each at its own hook and in order.

use std::collections::{BTreeMap, HashMap};

use super::{Finding, Saved, Violation};
use crate::receiver::{Call, Deliveries};

pub fn check(deliveries: &Deliveries, saved: &Saved) -> Vec<Finding> {
    let mut places = HashMap::<(i64, i64), Vec<i64>>::new();
    for &(transaction, table, place) in &saved.notices {
        places.entry((transaction, table)).or_default().push(place);
    }
    for places in places.values_mut() {
        places.sort_unstable();
        places.dedup();
    }
    // The calls of each transaction to each hook. An entry without calls is one that is owed and missing.
    let mut runs = BTreeMap::<(i64, usize), Vec<&Call>>::new();
    for &(transaction, table) in places.keys() {
        for (at, hook) in deliveries.hooks.iter().enumerate() {
            if hook.table == table && hook.everywhere_from.is_some_and(|first| first <= transaction) {
                runs.insert((transaction, at), Vec::new());
            }
        }
    }
    let mut hook_of_event = HashMap::new();
    let mut findings = Vec::new();
    for call in &deliveries.calls {
        runs.entry((call.transaction, call.hook)).or_default().push(call);
        let first = *hook_of_event.entry(&call.event_id).or_insert(call.hook);
        if first != call.hook {
            findings.push(
                Violation::MisroutedEvent.of(&[call.transaction], format!("hook {first} too got {call:?}")),
            );
        }
    }
    for ((transaction, hook), calls) in runs {
        let table = deliveries.hooks.get(hook).map_or(-1, |hook| hook.table);
        let places = places.get(&(transaction, table)).map_or(&[][..], Vec::as_slice);
        findings.extend(check_run(table, places, &calls).map(|violation| {
            violation
                .of(&[transaction], format!("hook {hook} is owed the places {places:?}, and got {calls:?}"))
        }));
    }
    findings
}

/// During a hook's rollout a transaction may owe it nothing, but never only some of its rows.
fn check_run(table: i64, places: &[i64], calls: &[&Call]) -> Option<Violation> {
    let (mut event_ids, mut accepted) = (HashMap::new(), 0);
    for call in calls {
        // A second event for one row was written for another hook.
        let event_id = event_ids.entry(call.place).or_insert(&call.event_id);
        if call.table != format!("notice_{table}") || **event_id != call.event_id {
            return Some(Violation::MisroutedEvent);
        }
        match places.binary_search(&call.place) {
            Err(_) => return Some(Violation::PhantomEvent),
            Ok(at) if at > accepted => return Some(Violation::EventOutOfOrder),
            Ok(at) => accepted += usize::from(at == accepted && call.accepted),
        }
    }
    (accepted < places.len()).then_some(Violation::LostEvent)
}
