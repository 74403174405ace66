//! A sidecar, a pooler or Postgres dies or freezes.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use graphql_tx_testkit::Server;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{Faults, pause, pick};
use crate::cluster::Replica;
use ProcessFault::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProcessFault {
    KillSidecar,
    TerminateSidecar,
    FreezeSidecar,
    KillPooler,
    EndSessions,
    CrashPostgres,
    FailOver,
}

pub const KINDS: [(ProcessFault, u8); 7] = [
    (KillSidecar, 3),
    (TerminateSidecar, 3),
    (FreezeSidecar, 2),
    (KillPooler, 3),
    (EndSessions, 2),
    (CrashPostgres, 1),
    (FailOver, 1),
];

/// No client takes nearly this long to decide on a prepared transaction.
const ORPHAN_AGE: Duration = Duration::from_secs(45);

impl Faults<'_> {
    /// Returns the details.
    pub(super) async fn break_process(&self, fault: ProcessFault, random: &mut Rng) -> String {
        let cluster = self.cluster;
        let fits = |replica: &&Replica| fault != KillPooler || replica.to_pooler.is_some();
        let replica = pick(random, &Vec::from_iter(cluster.replicas.iter().filter(fits)));
        let pause = pause(random);
        match fault {
            KillSidecar | TerminateSidecar => {
                let mut sidecar = replica.sidecar.lock().await;
                let signal = if fault == KillSidecar { "KILL" } else { "TERM" };
                replica.stop(&mut sidecar, signal, &cluster.evidence).await;
                *sidecar = sidecar.launch.spawn().await;
            }
            FreezeSidecar => {
                let sidecar = replica.sidecar.lock().await;
                sidecar.signal("STOP");
                sleep(pause).await;
                sidecar.signal("CONT");
            }
            KillPooler => kill_pooler(replica, pause).await,
            EndSessions => cluster.end_sessions().await,
            CrashPostgres => {
                let primary = cluster.primary.borrow().clone();
                beside_clients(&primary, Server::crash).await;
                beside_clients(&primary, Server::resume).await;
            }
            FailOver => self.fail_over().await,
        }
        cluster.wait_for_standby().await;
        cluster.roll_back_orphans(ORPHAN_AGE).await;
        match fault {
            EndSessions | CrashPostgres | FailOver => String::new(),
            _ => format!("{:?}", replica.route),
        }
    }

    /// The sidecars meet the standby while it is still read-only, and then a primary that has no standby yet.
    async fn fail_over(&self) {
        let cluster = self.cluster;
        let (old, new) = (cluster.primary.borrow().clone(), cluster.standby.borrow().clone());
        beside_clients(&old, Server::crash).await;
        cluster.keep_postgres_log();
        cluster.replicas.iter().for_each(|replica| replica.to_postgres.redirect(new.port));
        beside_clients(&new, Server::promote).await;
        cluster.primary.replace(new.clone());
        cluster.standby.replace(beside_clients(&new, Server::start_standby).await);
        // Dropping a server waits until its files are removed.
        spawn_blocking(|| drop(old));
    }
}

async fn kill_pooler(replica: &Replica, pause: Duration) {
    let mut pooler = replica.pooler.take().expect("this route has a pooler");
    let restarted = spawn_blocking(move || {
        pooler.kill();
        std::thread::sleep(pause);
        pooler.restart();
        pooler
    });
    replica.pooler.replace(Some(restarted.await.expect("the pooler starts")));
}

async fn beside_clients<T: Send + 'static>(server: &Arc<Server>, action: fn(&Server) -> T) -> T {
    let server = server.clone();
    spawn_blocking(move || action(&server)).await.expect("Postgres obeys")
}
