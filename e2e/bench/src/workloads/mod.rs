//! What is measured. Each workload is the same work, said in each contender's own language.

pub mod inserts;
mod reads;
mod tpcb;

use crate::load::{Job, Transport};

pub struct Workload {
    pub name: &'static str,
    /// SQL that gives every run the same start.
    pub reset: &'static [&'static str],
    /// SQL that counts the jobs that were saved whole, for a workload that writes.
    pub count_saved: Option<&'static str>,
    /// `None` is pgbench's own TPC-B.
    pub pgbench: Option<&'static str>,
    pub postgraphile: Option<Job>,
    /// The ways to ask the sidecar, by name.
    pub sidecar: Vec<(&'static str, Transport, Job)>,
}

/// Single-row loads come first, because a process's peak memory only grows.
pub fn all() -> Vec<Workload> {
    vec![
        tpcb::workload(),
        reads::by_key(),
        reads::nested(),
        inserts::single(),
        inserts::nested(),
        inserts::bulk(),
    ]
}

/// The items with commas between them.
pub fn joined(numbers: std::ops::Range<u32>, item: impl FnMut(u32) -> String) -> String {
    numbers.map(item).collect::<Vec<_>>().join(",")
}
