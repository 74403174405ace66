use super::Violation::*;
use super::*;
use crate::clients::Outcome::{Committed, Refused, Unknown};
use crate::plan::Plan;

fn record(id: i64, outcome: Outcome, steps: &[(Op, &[i64])]) -> Record {
    let (ops, seen) = steps.iter().map(|(op, seen)| (*op, seen.to_vec())).unzip();
    Record {
        plan: Plan { ops, ..Plan::new(0, id) },
        outcome,
        seen,
        began: true,
        left: false,
        repeated: false,
    }
}

fn append(list: i64, element: i64) -> (Op, &'static [i64]) {
    (Op::Append { list, element }, &[])
}

fn read(list: i64, seen: &[i64]) -> (Op, &[i64]) {
    (Op::ReadList { list }, seen)
}

fn violations(history: &[Record], saved: &Saved) -> Vec<Violation> {
    check(history, saved).into_iter().map(|(violation, _)| violation).collect()
}

fn lists(lists: &[&[i64]]) -> Saved {
    Saved { lists: (0..).zip(lists.iter().map(|list| list.to_vec())).collect(), ..Saved::default() }
}

#[test]
fn what_was_saved_must_match_what_the_client_was_told() {
    let (both, neither): (&[&[i64]], &[&[i64]]) = (&[&[10], &[11]], &[]);
    for (outcome, saved, expected) in [
        (Committed, both, None),
        (Committed, neither, Some(LostCommit)),
        (Refused, neither, None),
        (Refused, both, Some(RefusedButSaved)),
        (Unknown, both, None),
        (Unknown, neither, None),
        (Unknown, &[&[10]], Some(Partial)),
        (Committed, &[&[10, 10], &[11, 11]], Some(AppliedTwice)),
        (Committed, &[&[10], &[11, 70]], Some(Unexplained)),
        (Outcome::Wrong(String::new()), both, Some(WrongAnswer)),
    ] {
        let history = [record(1, outcome, &[append(0, 10), append(1, 11)])];
        assert_eq!(violations(&history, &lists(saved)), Vec::from_iter(expected), "{history:?} {saved:?}");
    }
    let failed = record(1, Committed, &[append(0, 10), (Op::Fail, &[])]);
    assert_eq!(violations(&[failed], &lists(&[&[10]])), [FailedButCommitted]);
}

#[test]
fn money_must_add_up() {
    let deposit = [record(1, Committed, &[(Op::Enter { account: 0, amount: 5 }, &[])])];
    let saved =
        |balance| Saved { balances: [(0, balance)].into(), entries: vec![(1, 0, 5)], ..Saved::default() };
    assert_eq!(violations(&deposit, &saved(5)), []);
    assert_eq!(violations(&deposit, &saved(0)), [LostUpdate]);

    let sum = Op::Sum { from: 0, until: 1 };
    let audit = |second| [record(1, Refused, &[(sum, &[5]), (sum, &[second])])];
    assert_eq!(violations(&audit(-5), &Saved::default()), []);
    assert_eq!(violations(&audit(0), &Saved::default()), [TornRead]);
}

#[test]
fn each_classic_anomaly_is_found() {
    let verdict = |one: &[(Op, &[i64])], other: &[(Op, &[i64])], saved: &[&[i64]]| {
        violations(&[record(1, Committed, one), record(2, Committed, other)], &lists(saved))
    };
    let serial = verdict(&[read(1, &[]), append(0, 10)], &[read(0, &[10]), append(1, 20)], &[&[10], &[20]]);
    assert_eq!(serial, []);
    let write_skew = verdict(&[read(1, &[]), append(0, 10)], &[read(0, &[]), append(1, 20)], &[&[10], &[20]]);
    assert_eq!(write_skew, [NotSerializable]);
    let dirty_write =
        verdict(&[append(0, 10), append(1, 11)], &[append(0, 20), append(1, 21)], &[&[10, 20], &[21, 11]]);
    assert_eq!(dirty_write, [NotSerializable]);
    let half_seen = verdict(&[append(0, 10), append(0, 11)], &[read(0, &[10])], &[&[10, 11]]);
    assert_eq!(half_seen, [NotSerializable]);
    let own_write_missed = verdict(&[append(0, 10), read(0, &[])], &[], &[&[10]]);
    assert_eq!(own_write_missed, [ImpossibleRead]);

    let dirty_read = [record(1, Refused, &[append(0, 10)]), record(2, Refused, &[read(0, &[10])])];
    assert_eq!(violations(&dirty_read, &lists(&[&[]])), [ImpossibleRead]);
}
