//! pgbench's TPC-B at scale 10.

use fastrand::Rng;

use super::Workload;
use crate::load::Transport;
use crate::wire::Exchange;

const ACCOUNT: &str = "mutation($aid:Int!,$delta:Int!){r:update_pgbench_accounts(where:{aid:{_eq:$aid}},_inc:{abalance:$delta}){affected_rows}}";
const BALANCE: &str = "query($aid:Int!){r:pgbench_accounts_by_pk(aid:$aid){aid abalance}}";
const TELLER: &str = "mutation($tid:Int!,$delta:Int!){r:update_pgbench_tellers(where:{tid:{_eq:$tid}},_inc:{tbalance:$delta}){affected_rows}}";
const BRANCH: &str = "mutation($bid:Int!,$delta:Int!){r:update_pgbench_branches(where:{bid:{_eq:$bid}},_inc:{bbalance:$delta}){affected_rows}}";
const HISTORY: &str =
    "mutation($row:pgbench_history_insert_input!){r:insert_pgbench_history(objects:[$row]){affected_rows}}";
const ALL_IN_ONE: &str = "mutation($aid:Int!,$tid:Int!,$bid:Int!,$delta:Int!,$mtime:timestamp!){\
    a:update_pgbench_accounts_by_pk(pk_columns:{aid:$aid},_inc:{abalance:$delta}){aid abalance} \
    t:update_pgbench_tellers(where:{tid:{_eq:$tid}},_inc:{tbalance:$delta}){affected_rows} \
    b:update_pgbench_branches(where:{bid:{_eq:$bid}},_inc:{bbalance:$delta}){affected_rows} \
    h:insert_pgbench_history(objects:{aid:$aid,tid:$tid,bid:$bid,delta:$delta,mtime:$mtime}){affected_rows}}";
const ONE_ROW: &str = r#"{"r":{"affected_rows":1}}"#;

pub fn workload() -> Workload {
    Workload {
        name: "tpcb",
        reset: &[
            "update pgbench_branches set bbalance = 0; update pgbench_tellers set tbalance = 0; truncate pgbench_history",
            "vacuum full pgbench_branches, pgbench_tellers",
        ],
        count_saved: Some(
            "select count(*) from pgbench_history
             having sum(delta) = (select sum(bbalance) from pgbench_branches)
                and sum(delta) = (select sum(tbalance) from pgbench_tellers)",
        ),
        pgbench: None,
        // It has neither increments nor a transaction across fields.
        postgraphile: None,
        sidecar: vec![
            ("a socket each", Transport::SocketPerJob, |random, _| interactive(random, false)),
            ("keep_open", Transport::KeptSocket, |random, _| interactive(random, true)),
            ("without waiting", Transport::KeptSocket, |random, _| {
                interactive(random, true).into_iter().reduce(Exchange::and).into_iter().collect()
            }),
            ("one request", Transport::Http, |random, _| vec![one_request(random)]),
        ],
    }
}

struct Draw {
    aid: u32,
    tid: u32,
    bid: u32,
    delta: i32,
}

impl Draw {
    fn new(random: &mut Rng) -> Self {
        let (aid, tid, bid) = (random.u32(1..=1_000_000), random.u32(1..=100), random.u32(1..=10));
        Self { aid, tid, bid, delta: random.i32(-5000..=5000) }
    }

    fn history_row(&self) -> String {
        let Self { aid, tid, bid, delta } = self;
        format!(r#"{{"aid":{aid},"tid":{tid},"bid":{bid},"delta":{delta},"mtime":"now"}}"#)
    }
}

fn interactive(random: &mut Rng, keep_open: bool) -> Vec<Exchange> {
    let draw @ Draw { aid, tid, bid, delta } = &Draw::new(random);
    vec![
        Exchange::init(keep_open),
        Exchange::execute(ACCOUNT, &format!(r#"{{"aid":{aid},"delta":{delta}}}"#), ONE_ROW),
        Exchange::execute(
            BALANCE,
            &format!(r#"{{"aid":{aid}}}"#),
            &format!(r#"{{"r":{{"aid":{aid},"abalance":"#),
        ),
        Exchange::execute(TELLER, &format!(r#"{{"tid":{tid},"delta":{delta}}}"#), ONE_ROW),
        Exchange::execute(BRANCH, &format!(r#"{{"bid":{bid},"delta":{delta}}}"#), ONE_ROW),
        Exchange::execute(HISTORY, &format!(r#"{{"row":{}}}"#, draw.history_row()), ONE_ROW),
        Exchange::commit(),
    ]
}

fn one_request(random: &mut Rng) -> Exchange {
    let draw = Draw::new(random);
    Exchange::post(ALL_IN_ONE, &draw.history_row(), &format!(r#"{{"a":{{"aid":{},"abalance":"#, draw.aid))
}
