//! The tables, and the kinds of transaction that run on them.

use fastrand::Rng;

use super::Op;

/// Accounts and vaults start at zero, and transfers keep their sums there.
const ACCOUNTS: i64 = 100;
pub const VAULTS: i64 = 10;
/// How many lists are in use at once. The window moves on, so that each list stays short.
const BUSY_LISTS: i64 = 16;
const TRANSACTIONS_PER_LIST: i64 = 24;
const LISTS: i64 = 30_000;
/// An appended element is its transaction's number times this, plus its place in the transaction.
const MAX_OPS: i64 = 10;
/// The tables with hooks take turns, so that the hooks which rollouts add do not pile up on one.
pub const NOTICE_TABLES: i64 = 16;
const TRANSACTIONS_PER_NOTICE_TABLE: i64 = 10_000;

pub fn schema() -> String {
    let notices =
        (0..NOTICE_TABLES).map(|at| format!("create table notice_{at} (transaction int, place int);"));
    format!(
        "{} {}
         insert into account select generate_series(0, {ACCOUNTS} - 1);
         insert into vault select generate_series(0, {VAULTS} - 1);
         insert into list select generate_series(0, {LISTS} - 1);
         analyze account, vault, list",
        include_str!("schema.sql"),
        notices.collect::<String>(),
    )
}

/// The isolation level and the ops of transaction `id`.
pub fn choose(random: &mut Rng, id: i64) -> (&'static str, Vec<Op>) {
    let half = ACCOUNTS / 2;
    let (isolation, mut ops) = match random.u8(0..100) {
        0..28 => ("read-committed", transfer(random, false)),
        28..38 => ("repeatable-read", transfer(random, true)),
        38..42 => ("serializable", transfer(random, true)),
        42..52 => (
            "repeatable-read",
            vec![Op::Sum { from: 0, until: half }, Op::Sum { from: half, until: ACCOUNTS }],
        ),
        52..57 => ("read-committed", vec![Op::Inspect]),
        57..59 => {
            let [one, other] = legs(random, VAULTS).map(|(vault, amount)| Op::Shift { vault, amount });
            ("read-committed", vec![one, other, Op::Post])
        }
        _ => ("serializable", reads_and_appends(random, id)),
    };
    if ops.iter().any(Op::writes) && random.u8(0..100) < 4 {
        ops.extend(announcements(random, id));
    }
    (isolation, ops)
}

pub fn appender_of(element: i64) -> i64 {
    element / MAX_OPS
}

/// The table that most announcements go to at the time of transaction `id`.
pub fn busy_notice_table(id: i64) -> i64 {
    id / TRANSACTIONS_PER_NOTICE_TABLE % NOTICE_TABLES
}

/// Two rows with opposite amounts. They are locked in order, as a careful application does it.
fn legs(random: &mut Rng, rows: i64) -> [(i64, i64); 2] {
    let (one, amount) = (random.i64(0..rows), random.i64(1..1000));
    let mut legs = [(one, -amount), ((one + random.i64(1..rows)) % rows, amount)];
    legs.sort_unstable();
    legs
}

fn transfer(random: &mut Rng, reads_first: bool) -> Vec<Op> {
    let ops = |(account, amount)| match reads_first {
        true => vec![
            Op::ReadBalance { account },
            Op::SetBalance { account, amount },
            Op::Enter { account, amount },
        ],
        false => vec![Op::Add { account, amount }, Op::Enter { account, amount }],
    };
    legs(random, ACCOUNTS).into_iter().flat_map(ops).collect()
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

/// A few are so long that a sidecar takes them from the outbox in several goes.
fn announcements(random: &mut Rng, id: i64) -> [Op; 2] {
    let table = busy_notice_table(id);
    let count = if random.u8(0..200) == 0 { 100 } else { random.i64(1..=2) };
    let second_table = (table + i64::from(random.u8(0..4) == 0)) % NOTICE_TABLES;
    [Op::Announce { table, first: 0, count }, Op::Announce { table: second_table, first: count, count: 1 }]
}
