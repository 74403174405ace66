use std::collections::BTreeMap;

use crate::check::Findings;
use crate::clients::{Outcome, Record};

const EXAMPLES: usize = 3;

pub fn print_run(history: &[Record], faults: &BTreeMap<String, usize>) {
    let count = |test: &dyn Fn(&Record) -> bool| history.iter().filter(|record| test(record)).count();
    let ended = |outcome: Outcome| count(&|it| it.began && it.outcome == outcome);
    println!(
        "{} transactions: {} committed, {} not saved, {} with an outcome unknown to their client.",
        count(&|it| it.began),
        ended(Outcome::Committed),
        ended(Outcome::Refused),
        ended(Outcome::Unknown),
    );
    println!("{} more were tried and checked, but not seen to begin.", count(&|it| !it.began));
    println!(
        "Of all, {} had an idempotency key and {} were repeated with it, {} committed in two phases, \
         and {} lost their client.",
        count(&|it| it.plan.keyed),
        count(&|it| it.repeated),
        count(&|it| it.plan.ending.prepares() && it.outcome == Outcome::Committed),
        count(&|it| it.left),
    );
    println!("{} faults: {faults:?}", faults.values().sum::<usize>());
}

pub fn print_violations(mut findings: Findings, complaints: &[String]) {
    println!("{} violations", findings.len() + complaints.len());
    findings.sort();
    for alike in findings.chunk_by(|one, other| one.0 == other.0) {
        println!("{:?}, {} times:", alike[0].0, alike.len());
        alike.iter().take(EXAMPLES).for_each(|(_, evidence)| println!("  {evidence:.4000}"));
    }
    complaints.iter().for_each(|complaint| println!("{complaint}"));
}
