//! What each transaction does. It follows from the seed and the transaction's number alone.

mod op;
mod workloads;

use fastrand::Rng;
use serde_json::{Map, Value, json};

pub use op::{DAY, Op};
pub use workloads::{NOTICE_TABLES, VAULTS, appender_of, busy_notice_table, schema};

#[derive(Clone, Debug)]
pub struct Plan {
    pub id: i64,
    pub isolation: &'static str,
    pub ops: Vec<Op>,
    pub door: Door,
    pub ending: Ending,
    /// With a key, it is repeated until its outcome is known.
    pub key: Option<Key>,
    /// It is sent once more after it has committed, and its key must stop that.
    pub duplicated: bool,
    /// The client vanishes: at 2n just before its message n, and at 2n + 1 just after sending it.
    pub leaves_at: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Door {
    Socket,
    SocketWithoutWaiting,
    HttpTransaction,
    /// Each request goes to the next replica, which forwards it.
    SpreadHttpTransaction,
    OneRequest,
    SubscriptionSocket,
    /// The socket names an HTTP transaction, which then aborts.
    SubscriptionSocketInTransaction,
}

/// When the idempotency key is given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Key {
    AtStart,
    AtCommit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Commit,
    Abort,
    PrepareThenCommit,
    PrepareThenRollBack,
}

impl Plan {
    pub fn new(seed: u64, id: i64) -> Self {
        let random = &mut Rng::with_seed(Rng::with_seed(seed).u64(..) ^ Rng::with_seed(id as u64).u64(..));
        let (isolation, mut ops) = workloads::choose(random, id);
        let writes = ops.iter().any(Op::writes);
        let fails = writes && random.u8(0..100) < 3;
        if fails {
            ops.insert(random.usize(0..=ops.len()), Op::Fail);
        }
        let (door, may_save) = (Door::choose(random, &ops), writes && !fails);
        let ending = match random.u8(0..100) {
            _ if door == Door::SubscriptionSocketInTransaction => Ending::Abort,
            _ if door == Door::SubscriptionSocket => Ending::Commit,
            0..3 if door != Door::OneRequest => Ending::Abort,
            3..11 if may_save => Ending::PrepareThenCommit,
            11..13 if may_save => Ending::PrepareThenRollBack,
            _ => Ending::Commit,
        };
        if writes && random.u8(0..100) < 4 {
            ops.insert(0, Op::Litter { preparable: ending.prepares() });
        }
        let key = match random.u8(0..100) {
            // A prepare needs its key: nothing else finds it again when its reply is lost.
            _ if ending.prepares() => Some(Key::AtStart),
            _ if ending == Ending::Abort || !may_save => None,
            0..12 if matches!(door, Door::HttpTransaction | Door::SpreadHttpTransaction) => {
                Some(Key::AtCommit)
            }
            0..25 => Some(Key::AtStart),
            _ => None,
        };
        let is_rare = key == Some(Key::AtCommit) || door == Door::SubscriptionSocket;
        let duplicated =
            key.is_some() && ending == Ending::Commit && random.u8(0..100) < if is_rare { 50 } else { 5 };
        let messages =
            if matches!(door, Door::OneRequest | Door::SubscriptionSocket) { 1 } else { ops.len() + 2 };
        let leaves_at = (random.u8(0..100) < 4).then(|| random.usize(0..2 * messages));
        Self { id, isolation, ops, door, ending, key, duplicated, leaves_at }
    }

    /// One request for these ops, whose results have the keys `r0`, `r1` and so on.
    pub fn request(&self, keyword: &str, ops: &[Op], last_read: i64) -> Value {
        let (mut declared, mut fields, mut variables) = (String::new(), String::new(), Map::new());
        for (at, op) in ops.iter().enumerate() {
            let (field, values) = op.field(self.id, last_read);
            for (name, (kind, value)) in ["a", "b", "c"].into_iter().zip(values) {
                declared += &format!("$v{at}{name}: {kind}! ");
                variables.insert(format!("v{at}{name}"), value);
            }
            fields += &format!("r{at}: {} ", field.replace('$', &format!("$v{at}")));
        }
        let mut head = if declared.is_empty() { declared } else { format!("({declared})") };
        if self.door == Door::SubscriptionSocket {
            head += &format!(" @isolation(level: {})", self.isolation.replace('-', "_").to_uppercase());
        }
        json!({"query": format!("{keyword} Work{head} {{ {fields}}}"), "variables": variables})
    }
}

impl Door {
    fn choose(random: &mut Rng, ops: &[Op]) -> Self {
        let needs_replies = ops.iter().any(|op| matches!(op, Op::SetBalance { .. }));
        let is_blind = !needs_replies && ops.iter().all(Op::writes);
        match random.u8(0..100) {
            0..10 => Self::HttpTransaction,
            10..15 => Self::SpreadHttpTransaction,
            15..40 if is_blind || ops == [Op::Inspect] => Self::OneRequest,
            40..49 if is_blind => Self::SubscriptionSocket,
            49 if is_blind => Self::SubscriptionSocketInTransaction,
            15..70 if !needs_replies => Self::SocketWithoutWaiting,
            _ => Self::Socket,
        }
    }
}

impl Ending {
    pub fn prepares(self) -> bool {
        matches!(self, Self::PrepareThenCommit | Self::PrepareThenRollBack)
    }
}
