//! What each transaction does. It follows from the seed and the transaction's number alone.

use fastrand::Rng;
use serde_json::{Map, Value, json};

/// All start at zero, and transfers keep their sum there.
pub const ACCOUNTS: i64 = 100;
/// How many lists are in use at once. The window moves on, so that each list stays short.
const BUSY_LISTS: i64 = 16;
const TRANSACTIONS_PER_LIST: i64 = 24;
pub const LISTS: i64 = 20_000;
/// An appended element is its transaction's number times this, plus its place in the transaction.
const MAX_OPS: i64 = 10;

/// Entries have no unique key, so that a transaction which is applied twice shows.
pub fn schema() -> String {
    format!(
        "create table account (id int primary key, balance int not null default 0);
         create table entry (transaction int not null, account int not null, amount int not null);
         create table list (id int primary key, items jsonb not null default '[]');
         insert into account select generate_series(0, {ACCOUNTS} - 1);
         insert into list select generate_series(0, {LISTS} - 1);
         analyze"
    )
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub id: i64,
    pub isolation: &'static str,
    pub ops: Vec<Op>,
    pub door: Door,
    pub ending: Ending,
    /// It carries an idempotency key, and is repeated until its outcome is known.
    pub keyed: bool,
    /// The client vanishes: at 2n just before its message n, and at 2n + 1 just after sending it.
    pub leaves_at: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Add {
        account: i64,
        amount: i64,
    },
    ReadBalance {
        account: i64,
    },
    /// Writes what the op before it read, plus the amount. Only isolation keeps this from losing an update.
    SetBalance {
        account: i64,
        amount: i64,
    },
    Enter {
        account: i64,
        amount: i64,
    },
    Sum {
        from: i64,
        until: i64,
    },
    Append {
        list: i64,
        element: i64,
    },
    ReadList {
        list: i64,
    },
    /// Postgres refuses it, which must doom the transaction.
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Door {
    Socket,
    SocketWithoutWaiting,
    HttpTransaction,
    OneRequest,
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
        let half = ACCOUNTS / 2;
        let (isolation, mut ops) = match random.u8(0..100) {
            0..30 => ("read-committed", transfer(random, false)),
            30..40 => ("repeatable-read", transfer(random, true)),
            40..45 => ("serializable", transfer(random, true)),
            45..55 => (
                "repeatable-read",
                vec![Op::Sum { from: 0, until: half }, Op::Sum { from: half, until: ACCOUNTS }],
            ),
            _ => ("serializable", reads_and_appends(random, id)),
        };
        let writes = ops.iter().any(Op::writes);
        let fails = writes && random.u8(0..100) < 3;
        if fails {
            ops.insert(random.usize(0..=ops.len()), Op::Fail);
        }
        let door = match random.u8(0..100) {
            0..15 => Door::HttpTransaction,
            15..45 if ops.iter().all(Op::is_blind_write) => Door::OneRequest,
            15..70 if !ops.iter().any(|op| matches!(op, Op::SetBalance { .. })) => Door::SocketWithoutWaiting,
            _ => Door::Socket,
        };
        let ending = match random.u8(0..100) {
            0..3 if door != Door::OneRequest => Ending::Abort,
            3..11 if writes && !fails => Ending::PrepareThenCommit,
            11..13 if writes && !fails => Ending::PrepareThenRollBack,
            _ => Ending::Commit,
        };
        // A prepare needs its key: nothing else finds it again when its reply is lost.
        let keyed =
            ending.prepares() || (ending == Ending::Commit && writes && !fails && random.u8(0..100) < 25);
        let messages = if door == Door::OneRequest { 1 } else { ops.len() + 2 };
        let leaves_at = (random.u8(0..100) < 4).then(|| random.usize(0..2 * messages));
        Self { id, isolation, ops, door, ending, keyed, leaves_at }
    }

    /// One request for these ops, whose results have the keys `r0`, `r1` and so on.
    pub fn request(&self, keyword: &str, ops: &[Op], last_read: i64) -> Value {
        let (mut declared, mut fields, mut variables) = (String::new(), String::new(), Map::new());
        for (at, op) in ops.iter().enumerate() {
            let (field, values) = op.field(self.id, last_read);
            for (name, value) in ["a", "b", "c"].into_iter().zip(values) {
                let kind = if matches!(op, Op::Append { .. }) && name == "b" { "jsonb" } else { "Int" };
                declared += &format!("$v{at}{name}: {kind}! ");
                variables.insert(format!("v{at}{name}"), value);
            }
            fields += &format!("r{at}: {} ", field.replace('$', &format!("$v{at}")));
        }
        json!({"query": format!("{keyword} Work({declared}) {{ {fields}}}"), "variables": variables})
    }
}

impl Ending {
    pub fn prepares(self) -> bool {
        matches!(self, Self::PrepareThenCommit | Self::PrepareThenRollBack)
    }
}

impl Op {
    pub fn writes(&self) -> bool {
        !matches!(self, Self::ReadBalance { .. } | Self::Sum { .. } | Self::ReadList { .. })
    }

    fn is_blind_write(&self) -> bool {
        self.writes() && !matches!(self, Self::SetBalance { .. })
    }

    /// With the values of `$a`, `$b` and `$c`. What a read sees has the key `seen`.
    fn field(self, transaction: i64, last_read: i64) -> (&'static str, Vec<Value>) {
        let (field, numbers) = match self {
            Self::Add { account, amount } => (
                "update_account_by_pk(pk_columns: {id: $a}, _inc: {balance: $b}) { id }",
                vec![account, amount],
            ),
            Self::ReadBalance { account } => ("account_by_pk(id: $a) { seen: balance }", vec![account]),
            Self::SetBalance { account, amount } => (
                "update_account_by_pk(pk_columns: {id: $a}, _set: {balance: $b}) { id }",
                vec![account, last_read + amount],
            ),
            Self::Enter { account, amount } => (
                "insert_entry(objects: {account: $a, amount: $b, transaction: $c}) { affected_rows }",
                vec![account, amount, transaction],
            ),
            Self::Sum { from, until } => (
                "account_aggregate(where: {id: {_gte: $a, _lt: $b}}) { aggregate { sum { seen: balance } } }",
                vec![from, until],
            ),
            Self::Append { list, element } => {
                let field = "update_list_by_pk(pk_columns: {id: $a}, _append: {items: $b}) { id }";
                return (field, vec![json!(list), json!([element])]);
            }
            Self::ReadList { list } => ("list_by_pk(id: $a) { seen: items }", vec![list]),
            Self::Fail => ("insert_entry(objects: {account: $a}) { affected_rows }", vec![0]),
        };
        (field, numbers.into_iter().map(Value::from).collect())
    }
}

pub fn appender_of(element: i64) -> i64 {
    element / MAX_OPS
}

/// Accounts are locked in order, as a careful application does it.
fn transfer(random: &mut Rng, reads_first: bool) -> Vec<Op> {
    let (one, amount) = (random.i64(0..ACCOUNTS), random.i64(1..1000));
    let mut legs = [(one, -amount), ((one + random.i64(1..ACCOUNTS)) % ACCOUNTS, amount)];
    legs.sort_unstable();
    let ops = |(account, amount)| match reads_first {
        true => vec![
            Op::ReadBalance { account },
            Op::SetBalance { account, amount },
            Op::Enter { account, amount },
        ],
        false => vec![Op::Add { account, amount }, Op::Enter { account, amount }],
    };
    legs.into_iter().flat_map(ops).collect()
}

fn reads_and_appends(random: &mut Rng, id: i64) -> Vec<Op> {
    let count = random.usize(2..=4);
    let mut lists: Vec<_> =
        (0..count).map(|_| (id / TRANSACTIONS_PER_LIST + random.i64(0..BUSY_LISTS)) % LISTS).collect();
    lists.sort_unstable();
    let op = |(list, place)| match random.bool() {
        true => Op::Append { list, element: id * MAX_OPS + place },
        false => Op::ReadList { list },
    };
    lists.into_iter().zip(0..).map(op).collect()
}
