//! A link is cut, stalls or lies.

use fastrand::Rng;
use futures_util::future::join_all;
use graphql_tx_testkit::{Cut, Link};
use tokio::time::sleep;

use super::{Faults, pause, pick};
use crate::clock::comes_true;
use crate::cluster::Replica;
use crate::plan::DAY;
use LinkFault::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LinkFault {
    CutClients,
    StallClients,
    CutDatabase,
    StallDatabase,
    /// As a NAT does. The connections are reset only after a pause.
    ForgetConnections,
    CutAtCommit,
    CutAtPrepare,
    CutAtDecision,
    /// On every route, between Postgres and whatever comes before it.
    LoseCommitReply,
    /// On every route, the sidecar gets an invented error in place of the reply to a COMMIT that succeeded.
    LastWords,
}

pub const KINDS: [(LinkFault, u8); 10] = [
    (CutClients, 2),
    (StallClients, 1),
    (CutDatabase, 3),
    (StallDatabase, 2),
    (ForgetConnections, 1),
    (CutAtCommit, 3),
    (CutAtPrepare, 3),
    (CutAtDecision, 3),
    (LoseCommitReply, 3),
    (LastWords, 3),
];

/// Only a transfer writes the day, so the sidecar's own commits do not take the cut.
const COMMIT: [&str; 2] = [DAY, "; COMMIT;"];
const PREPARE: [&str; 2] = ["", "PREPARE TRANSACTION"];
const DECISION: [&str; 2] = ["", "COMMIT PREPARED"];
const SQLSTATES: [&str; 7] = ["08006", "08P01", "40001", "53300", "57P01", "58000", "XX000"];

impl Faults<'_> {
    /// Returns the details.
    pub(super) async fn break_link(&self, fault: LinkFault, random: &mut Rng) -> String {
        let (replica, pause) = (self.any_replica(random), pause(random));
        let (hop, link) = match &replica.to_pooler {
            _ if matches!(fault, CutClients | StallClients) => ("sidecar", &replica.to_sidecar),
            Some(link) if random.bool() => ("pooler", link),
            _ => ("Postgres", &replica.to_postgres),
        };
        let place = format!("{:?}, on the link to {hop}", replica.route);
        match fault {
            CutClients | CutDatabase => link.cut_all(),
            StallClients | StallDatabase => {
                link.stall(true);
                sleep(pause).await;
                link.stall(false);
            }
            ForgetConnections => {
                link.forget_open_connections();
                sleep(pause).await;
                link.cut_all();
            }
            CutAtCommit | CutAtPrepare | CutAtDecision => {
                let texts = match fault {
                    CutAtCommit => COMMIT,
                    CutAtPrepare => PREPARE,
                    _ => DECISION,
                };
                let cut = pick(random, &[Cut::Before, Cut::During, Cut::After]);
                let words = (random.u8(0..3) == 0).then(|| last_words(random));
                return format!("{place}: {}", self.cut(replica, link, texts, cut, words).await);
            }
            LoseCommitReply | LastWords => {
                let cuts = self.cluster.replicas.iter().map(|replica| match fault {
                    LastWords => {
                        self.cut(replica, replica.first_hop(), COMMIT, Cut::After, Some(last_words(random)))
                    }
                    _ => self.cut(replica, &replica.to_postgres, COMMIT, Cut::After, None),
                });
                return join_all(cuts).await.join(", ");
            }
        }
        place
    }

    async fn cut(
        &self,
        replica: &Replica,
        link: &Link,
        [mark, text]: [&str; 2],
        cut: Cut,
        last_words: Option<[&str; 2]>,
    ) -> String {
        match last_words {
            Some([severity, sqlstate]) => link.last_words(severity, sqlstate),
            None => link.no_last_words(),
        }
        link.cut_marked_at(mark, text, cut);
        if !comes_true(async || !link.cut_is_pending()).await {
            self.cluster.evidence.complain(format!("{:?} sent no {text:?} to be cut", replica.route));
        }
        format!("{cut:?}{}", last_words.map(|words| format!(" with {}", words.join(" "))).unwrap_or_default())
    }
}

fn last_words(random: &mut Rng) -> [&'static str; 2] {
    [pick(random, &["FATAL", "ERROR"]), pick(random, &SQLSTATES)]
}
