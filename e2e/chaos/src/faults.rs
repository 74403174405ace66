//! What goes wrong. Faults of processes and faults of links run side by side, so they also meet.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use graphql_tx_testkit::{Cut, Server};
use tokio::time::sleep;

use crate::clients::Clients;
use crate::cluster::{Cluster, Links};

#[derive(Clone, Copy, Debug)]
enum ProcessFault {
    KillSidecar,
    TerminateSidecar,
    FreezeSidecar,
    EndSessions,
    CrashPostgres,
    FailOver,
}

#[derive(Clone, Copy, Debug)]
enum LinkFault {
    CutClients,
    StallClients,
    CutPostgres,
    StallPostgres,
    CutAtCommit,
    CutAtPrepare,
    CutAtDecision,
}

/// Spreads `faults` of each family evenly over `transactions`.
pub struct Schedule<'a> {
    pub clients: &'a Clients,
    pub links: &'a [Links],
    pub transactions: usize,
    pub faults: usize,
    /// How often each fault has happened.
    pub tally: RefCell<BTreeMap<String, usize>>,
}

impl Schedule<'_> {
    pub async fn break_processes(&self, cluster: &mut Cluster, mut random: Rng) {
        use ProcessFault::*;
        let kinds = [KillSidecar, TerminateSidecar, FreezeSidecar, EndSessions, CrashPostgres, FailOver];
        for (number, fault) in deal(&kinds, self.faults, &mut random).into_iter().enumerate() {
            self.wait_for_turn(number).await;
            let (at, pause) = (random.usize(..self.links.len()), pause(&mut random));
            match fault {
                KillSidecar | TerminateSidecar => {
                    cluster
                        .stop_sidecar(at, if matches!(fault, KillSidecar) { "KILL" } else { "TERM" })
                        .await;
                    cluster.sidecars[at] = cluster.sidecars[at].launch.spawn().await;
                }
                FreezeSidecar => {
                    cluster.sidecars[at].signal("STOP");
                    sleep(pause).await;
                    cluster.sidecars[at].signal("CONT");
                }
                EndSessions => cluster.end_sessions().await,
                CrashPostgres => {
                    beside_clients(&cluster.primary, Server::crash).await;
                    beside_clients(&cluster.primary, Server::resume).await;
                }
                FailOver => self.fail_over(cluster).await,
            }
            cluster.wait_for_standby().await;
            self.count(fault);
        }
    }

    /// The sidecars meet the standby while it is still read-only, and then a primary that has no standby yet.
    async fn fail_over(&self, cluster: &mut Cluster) {
        beside_clients(&cluster.primary, Server::crash).await;
        self.links.iter().for_each(|links| links.to_postgres.redirect(cluster.standby.port));
        beside_clients(&cluster.standby, Server::promote).await;
        let standby = beside_clients(&cluster.standby, Server::start_standby).await;
        cluster.primary = std::mem::replace(&mut cluster.standby, standby);
    }

    pub async fn break_links(&self, mut random: Rng) {
        use LinkFault::*;
        let kinds =
            [CutClients, StallClients, CutPostgres, StallPostgres, CutAtCommit, CutAtPrepare, CutAtDecision];
        for (number, fault) in deal(&kinds, self.faults, &mut random).into_iter().enumerate() {
            self.wait_for_turn(number).await;
            let (links, pause) = (&self.links[random.usize(..self.links.len())], pause(&mut random));
            let link = if matches!(fault, CutClients | StallClients) {
                &links.to_sidecar
            } else {
                &links.to_postgres
            };
            let cut = [Cut::Before, Cut::During, Cut::After][random.usize(..3)];
            let spring = async |text| {
                link.cut_at(text, cut);
                link.wait_for_cut().await;
            };
            match fault {
                CutClients | CutPostgres => link.cut_all(),
                StallClients | StallPostgres => {
                    link.stall(true);
                    sleep(pause).await;
                    link.stall(false);
                }
                CutAtCommit => spring("; COMMIT;").await,
                CutAtPrepare => spring("PREPARE TRANSACTION").await,
                CutAtDecision => spring("COMMIT PREPARED").await,
            }
            self.count(fault);
        }
    }

    async fn wait_for_turn(&self, number: usize) {
        self.clients.reach((number + 1) * self.transactions / (self.faults + 1)).await;
    }

    fn count(&self, fault: impl std::fmt::Debug) {
        *self.tally.borrow_mut().entry(format!("{fault:?}")).or_default() += 1;
    }
}

/// Each kind equally often, in random order.
fn deal<T: Copy>(kinds: &[T], count: usize, random: &mut Rng) -> Vec<T> {
    let mut deck: Vec<_> = kinds.iter().copied().cycle().take(count).collect();
    random.shuffle(&mut deck);
    deck
}

/// Some end before any deadline, and some outlast Postgres's backstops too.
fn pause(random: &mut Rng) -> Duration {
    Duration::from_millis([50, 300, 1200, 2500][random.usize(..4)])
}

async fn beside_clients<T: Send + 'static>(server: &Arc<Server>, action: fn(&Server) -> T) -> T {
    let server = server.clone();
    tokio::task::spawn_blocking(move || action(&server)).await.expect("Postgres obeys")
}
