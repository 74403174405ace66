use std::collections::HashMap;

use graphql_tx_testkit::SqlSession;

use crate::cluster::TIME_ZONE;
use crate::plan::{NOTICE_TABLES, Op, appender_of};

/// What Postgres has in the end.
#[derive(Default)]
pub struct Saved {
    pub balances: HashMap<i64, i64>,
    /// The transaction, the account and the amount.
    pub entries: Vec<(i64, i64, i64)>,
    /// The transactions whose entries have another day or local time than psql would have given them.
    pub misdated: Vec<i64>,
    pub lists: HashMap<i64, Vec<i64>>,
    pub vaults: Vec<i64>,
    /// The position and the transaction, in order.
    pub journal: Vec<(i64, i64)>,
    /// The transaction, the table and the place.
    pub notices: Vec<(i64, i64, i64)>,
}

impl Saved {
    pub async fn read(session: &mut SqlSession) -> Self {
        let mut rows = async |sql: &str| -> Vec<Vec<i64>> {
            let numbers = |line: &str| line.split(['|', '[', ']', ',', ' ']).flat_map(str::parse).collect();
            session.text(sql).await.lines().map(numbers).collect()
        };
        let (pair, triple) = (|row: &Vec<i64>| (row[0], row[1]), |row: &Vec<i64>| (row[0], row[1], row[2]));
        let misdated = format!(
            "select distinct transaction from entry
             where day <> '2025-04-03' or local_time <> instant at time zone '{TIME_ZONE}'"
        );
        let notices =
            (0..NOTICE_TABLES).map(|at| format!("select transaction, {at}, place from notice_{at}"));
        let lists = rows("select id, items from list").await;
        Self {
            balances: rows("select id, balance from account").await.iter().map(pair).collect(),
            entries: rows("select transaction, account, amount from entry")
                .await
                .iter()
                .map(triple)
                .collect(),
            misdated: rows(&misdated).await.concat(),
            lists: lists.iter().map(|row| (row[0], row[1..].to_vec())).collect(),
            vaults: rows("select balance from vault order by id").await.concat(),
            journal: rows("select position, transaction from journal order by 1")
                .await
                .iter()
                .map(pair)
                .collect(),
            notices: rows(&Vec::from_iter(notices).join(" union all ")).await.iter().map(triple).collect(),
        }
    }

    /// Each write that leaves a trace of its own, with its transaction.
    pub(super) fn traces(&self) -> impl Iterator<Item = (i64, Op)> {
        let entries = self.entries.iter().map(|&(id, account, amount)| (id, Op::Enter { account, amount }));
        let elements = self.lists.iter().flat_map(|(&list, elements)| {
            elements.iter().map(move |&element| (appender_of(element), Op::Append { list, element }))
        });
        let posts = self.journal.iter().map(|&(_, id)| (id, Op::Post));
        let notices =
            self.notices.iter().map(|&(id, table, first)| (id, Op::Announce { table, first, count: 1 }));
        entries.chain(elements).chain(posts).chain(notices)
    }
}
