//! Whether the appends and reads of lists could have run one transaction at a time.
//!
//! A list keeps its elements in the order of their writing, and a read shows how far that had come. So each
//! pair of transactions that met at a list has a known order, and the history is serializable if these
//! orders form no cycle. The idea is that of Kingsbury and Alvaro's Elle.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Finding, Violation};
use crate::clients::Record;
use crate::plan::{Op, appender_of};

/// For each transaction, those that must come after it.
#[derive(Default)]
struct Order(BTreeMap<i64, Vec<i64>>);

pub fn check(history: &[Record], committed: &HashSet<i64>, lists: &HashMap<i64, Vec<i64>>) -> Vec<Finding> {
    let (mut order, mut findings) = (Order::default(), Vec::new());
    for pair in lists.values().flat_map(|elements| elements.windows(2)) {
        order.add(appender_of(pair[0]), appender_of(pair[1]));
    }
    for record in history {
        let (id, ops) = (record.plan.id, &record.plan.ops);
        for (at, seen) in record.observed.seen.iter().enumerate() {
            let Op::ReadList { list } = ops[at] else { continue };
            let own = ops[..at].iter().filter_map(|op| match *op {
                Op::Append { list: same, element } if same == list => Some(element),
                _ => None,
            });
            let elements = lists.get(&list).map_or(&[][..], Vec::as_slice);
            match seen
                .strip_suffix(&own.collect::<Vec<_>>()[..])
                .filter(|others| elements.starts_with(others))
            {
                None => {
                    findings.push(Violation::ImpossibleRead.of(&[id], format!("list {list} is {elements:?}")))
                }
                Some(others) if committed.contains(&id) => {
                    if let Some(last_seen) = others.last() {
                        order.add(appender_of(*last_seen), id);
                    }
                    if let Some(first_missed) = elements.get(others.len()) {
                        order.add(id, appender_of(*first_missed));
                    }
                }
                Some(_) => {}
            }
        }
    }
    findings.extend(
        order.cycle().map(|cycle| Violation::NotSerializable.of(&cycle, "each must come before the next")),
    );
    findings
}

impl Order {
    fn add(&mut self, earlier: i64, later: i64) {
        if earlier != later {
            self.0.entry(earlier).or_default().push(later);
        }
    }

    /// A depth-first search that uses up the edges. It keeps its own stack, as paths are as long as the run.
    fn cycle(mut self) -> Option<Vec<i64>> {
        while let Some((&start, _)) = self.0.first_key_value() {
            let (mut path, mut places) = (vec![start], HashMap::from([(start, 0)]));
            while let Some(&last) = path.last() {
                if let Some(next) = self.0.get_mut(&last).and_then(Vec::pop) {
                    if let Some(place) = places.insert(next, path.len()) {
                        return Some(path.split_off(place));
                    }
                    path.push(next);
                } else {
                    self.0.remove(&last);
                    places.remove(&last);
                    path.pop();
                }
            }
        }
        None
    }
}
