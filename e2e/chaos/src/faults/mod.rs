//! What goes wrong. Faults of processes, of links and of operators run side by side, so they also meet.

mod links;
mod operators;
mod processes;

use std::time::Duration;

use fastrand::Rng;

use crate::clients::Clients;
use crate::clock::Moment;
use crate::cluster::{Cluster, Replica};
use crate::evidence::Incident;
use links::LinkFault;
use operators::OperatorFault;
use processes::ProcessFault;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Process(ProcessFault),
    Link(LinkFault),
    Operator(OperatorFault),
}

pub struct Faults<'a> {
    pub clients: &'a Clients,
    pub cluster: &'a Cluster,
}

impl Faults<'_> {
    /// Spreads `count` faults over that many `transactions`.
    pub async fn inflict(&self, count: usize, transactions: usize, mut random: Rng) {
        let deck = deal(count, &mut random);
        let mut family = |is_member: fn(&Fault) -> bool| {
            self.in_turn(deck.iter().copied().filter(is_member).collect(), transactions, random.fork())
        };
        tokio::join!(
            family(|fault| matches!(fault, Fault::Process(_))),
            family(|fault| matches!(fault, Fault::Link(_))),
            family(|fault| matches!(fault, Fault::Operator(_))),
        );
    }

    async fn in_turn(&self, faults: Vec<Fault>, transactions: usize, mut random: Rng) {
        for (number, fault) in faults.iter().enumerate() {
            if !self.clients.reach((number + 1) * transactions / (faults.len() + 1)).await {
                return;
            }
            let started = Moment::now();
            let (kind, details) = match *fault {
                Fault::Process(fault) => (format!("{fault:?}"), self.break_process(fault, &mut random).await),
                Fault::Link(fault) => (format!("{fault:?}"), self.break_link(fault, &mut random).await),
                Fault::Operator(fault) => (format!("{fault:?}"), self.meddle(fault, &mut random).await),
            };
            self.cluster.evidence.faults.borrow_mut().push(Incident {
                time: started..Moment::now(),
                kind,
                details,
            });
        }
    }

    fn any_replica(&self, random: &mut Rng) -> &Replica {
        &self.cluster.replicas[random.usize(..self.cluster.replicas.len())]
    }
}

/// Each kind once, and then each as often as its weight says, in random order.
/// Those that hold up every client weigh least.
fn deal(count: usize, random: &mut Rng) -> Vec<Fault> {
    let kinds = kinds();
    let rounds = (0..3).cycle().flat_map(|round| kinds.iter().filter(move |(_, weight)| *weight > round));
    let mut deck: Vec<_> = rounds.map(|(fault, _)| *fault).take(count).collect();
    random.shuffle(&mut deck);
    deck
}

/// With weights from 1 to 3.
fn kinds() -> Vec<(Fault, u8)> {
    let processes = processes::KINDS.map(|(fault, weight)| (Fault::Process(fault), weight));
    let links = links::KINDS.map(|(fault, weight)| (Fault::Link(fault), weight));
    let operators = operators::KINDS.map(|(fault, weight)| (Fault::Operator(fault), weight));
    [&processes[..], &links, &operators].concat()
}

/// Most end before any deadline, and some outlast Postgres's backstops too.
fn pause(random: &mut Rng) -> Duration {
    Duration::from_millis(pick(random, &[50, 50, 300, 300, 1200, 2500]))
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_short_run_has_each_kind_once() {
        let kinds = kinds();
        assert!(include_str!("../../../proof.mk").contains(&format!("--faults {} ", kinds.len())));
        let deck = deal(kinds.len(), &mut Rng::with_seed(1));
        assert!(kinds.iter().all(|(kind, _)| deck.contains(kind)), "{deck:?}");
    }
}
