//! What people do to a running system: they edit its settings, lock its tables and migrate its database.

use std::time::Duration;

use fastrand::Rng;
use graphql_tx_testkit::SqlSession;
use serde_json::json;
use tokio::time::sleep;

use super::{Faults, pause, pick};
use crate::clock::comes_true;
use crate::plan::busy_notice_table;
use crate::receiver::Hook;
use OperatorFault::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OperatorFault {
    ResizePool,
    ChangeDeadlines,
    RollOutHook,
    WrongEdit,
    HoldLock,
    /// It waits for a long reader, and everything else on its table waits for it.
    Migrate,
}

pub const KINDS: [(OperatorFault, u8); 6] =
    [(ResizePool, 2), (ChangeDeadlines, 2), (RollOutHook, 1), (WrongEdit, 1), (HoldLock, 1), (Migrate, 1)];
/// Long enough for a failed event to fall due again.
const ROLLOUT_STEP: Duration = Duration::from_millis(700);

impl Faults<'_> {
    /// Returns the details.
    pub(super) async fn meddle(&self, fault: OperatorFault, random: &mut Rng) -> String {
        let (replica, pause, evidence) = (self.any_replica(random), pause(random), &self.cluster.evidence);
        match fault {
            ResizePool => {
                let size = random.u8(5..=14);
                replica.edit(evidence, |settings| settings["pool"]["maxConnections"] = size.into()).await;
                format!("{:?} to {size}", replica.route)
            }
            ChangeDeadlines => {
                let name = pick(random, &["idleTimeout", "lockTimeout", "statementTimeout"]);
                let time = format!("{}ms", random.u32(700..1400));
                replica.edit(evidence, |settings| settings["transactions"][name] = json!(time)).await;
                format!("{:?}, {name} to {time}", replica.route)
            }
            RollOutHook => self.roll_out_hook(random).await,
            WrongEdit => {
                // If the sidecar took any part of this edit, events would go missing.
                let wrong = pick(
                    random,
                    &[r#"{"hooks": [], "pool": {"maxConections": 5}}"#, r#"{"hooks": [], "pool": {"#],
                );
                let sidecar = replica.sidecar.lock().await;
                replica.offer_wrong_settings(&sidecar, evidence, wrong).await;
                sleep(pause).await;
                replica.apply_settings(&sidecar, evidence).await;
                format!("{:?}", replica.route)
            }
            HoldLock => {
                let relation = pick(random, &["account", "list", "vault", "journal", "leftover"]);
                let held =
                    self.run_sql(&format!("lock {relation}; select pg_sleep({})", pause.as_secs_f32())).await;
                format!("{relation}: {held:?}")
            }
            Migrate => {
                let table = pick(random, &["account", "list", "vault", "journal"]);
                let reading =
                    format!("lock {table} in access share mode; select pg_sleep({})", pause.as_secs_f32());
                let migration =
                    format!("select pg_sleep(0.02); alter table {table} add spare_{} int", random.u32(..));
                let (_, migrated) = tokio::join!(self.run_sql(&reading), self.run_sql(&migration));
                format!("{table}: {migrated:?}")
            }
        }
    }

    /// Adds a hook to one replica after another, on a table that already has one.
    async fn roll_out_hook(&self, random: &mut Rng) -> String {
        let (receiver, table) = (&self.cluster.receiver, busy_notice_table(self.clients.next_id.get()));
        let hook = receiver.deliveries().hooks.len();
        receiver.deliveries().hooks.push(Hook { table, everywhere_from: None });
        let mut replicas = Vec::from_iter(&self.cluster.replicas);
        random.shuffle(&mut replicas);
        for replica in &replicas {
            replica
                .edit(&self.cluster.evidence, |settings| settings["hooks"] = receiver.settings().into())
                .await;
            sleep(ROLLOUT_STEP).await;
        }
        receiver.deliveries().hooks[hook].everywhere_from = Some(self.clients.next_id.get());
        format!("hook {hook} on notice_{table}, to {:?}", Vec::from_iter(replicas.iter().map(|it| it.route)))
    }

    /// One transaction. It can fail, because other faults go on meanwhile.
    async fn run_sql(&self, sql: &str) -> Result<(), String> {
        let mut session = Err(String::new());
        comes_true(async || {
            session = SqlSession::try_connect(&self.cluster.url()).await;
            session.is_ok()
        })
        .await;
        session?.try_text(&format!("begin; set local lock_timeout = '5s'; {sql}; commit")).await.map(drop)
    }
}
