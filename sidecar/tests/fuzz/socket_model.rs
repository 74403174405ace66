//! Messages of graphql-tx in any order, against a model of docs/protocol.md: each reply, and what is saved.

use fastrand::Rng;
use graphql_tx_testkit::{Database, Sidecar, Socket, code};
use serde_json::{Value, json};

use crate::{SCHEMA, assert_unharmed, cases, launch, mutate};

#[derive(Clone, Copy, Debug)]
enum Message {
    Init {
        keep_open: bool,
        read_only: bool,
    },
    BadInit,
    Insert(u32),
    Count,
    /// A document, and the code with which it fails.
    Failing(&'static str, &'static str),
    /// A whole message, and the code with which it fails.
    Unreadable(&'static str, &'static str),
    Savepoint(u8),
    RollBackTo(u8),
    Release(u8),
    Commit,
    Abort,
    Prepare,
}

const FAILURES: [Message; 6] = [
    Message::Failing("{ nothing }", "validation-failed"),
    Message::Failing(
        r#"{ note(where: {body: {_regex: "("}}) { id } author(where: {name: {_regex: "("}}) { id } }"#,
        "data-exception",
    ),
    Message::Unreadable("{", "invalid-json"),
    Message::Unreadable("[]", "parse-failed"),
    Message::Unreadable(r#"{"type": "COMMIT"}"#, "parse-failed"),
    Message::Unreadable(r#"{"type": "savepoint"}"#, "parse-failed"),
];

impl Message {
    fn random(random: &mut Rng, row: u32, in_transaction: bool) -> Self {
        match random.u8(0..if in_transaction { 40 } else { 160 }) {
            0 => Self::BadInit,
            1..12 => Self::Insert(row),
            12..16 => Self::Count,
            16..19 => *mutate::pick(random, &FAILURES),
            19..25 => Self::Savepoint(random.u8(0..2)),
            25..30 => Self::RollBackTo(random.u8(0..2)),
            30..32 => Self::Release(random.u8(0..2)),
            32..36 => Self::Commit,
            36 => Self::Abort,
            37..39 => Self::Prepare,
            _ => Self::Init { keep_open: random.u8(0..4) > 0, read_only: random.u8(0..10) == 0 },
        }
    }

    /// Each case writes notes with its number as their body.
    fn text(self, case: u32) -> String {
        let execute = |document: &str| Socket::execute_message(document);
        let named = |kind, name: u8| json!({"type": kind, "payload": {"name": format!("'; --{name}")}});
        let message = match self {
            Self::Init { keep_open, read_only } => {
                json!({"type": "init", "payload": {"keep_open": keep_open, "read_only": read_only}})
            }
            Self::BadInit => json!({"type": "init", "payload": {"isolation": "none"}}),
            Self::Insert(id) => execute(&format!(
                "mutation {{ insert_note_one(object: {{id: {id}, body: \"{case}\"}}) {{ id }} }}"
            )),
            Self::Count => execute(&format!(
                "{{ note_aggregate(where: {{body: {{_eq: \"{case}\"}}}}) {{ aggregate {{ count }} }} }}"
            )),
            Self::Failing(document, _) => execute(document),
            Self::Unreadable(text, _) => return text.to_owned(),
            Self::Savepoint(name) => named("savepoint", name),
            Self::RollBackTo(name) => named("rollback_to", name),
            Self::Release(name) => named("release", name),
            Self::Commit => json!({"type": "commit"}),
            Self::Abort => json!({"type": "abort"}),
            Self::Prepare => json!({"type": "prepare"}),
        };
        message.to_string()
    }
}

#[derive(Default)]
struct Model {
    transaction: Option<Transaction>,
    keep_open: bool,
    closed: bool,
    committed: Vec<u32>,
    prepared: Vec<u32>,
}

#[derive(Default)]
struct Transaction {
    read_only: bool,
    doomed: bool,
    rows: Vec<u32>,
    /// Each savepoint's name, with the number of rows written before it.
    savepoints: Vec<(u8, usize)>,
}

impl Model {
    /// The replies, as [`summary`] writes them.
    fn take(&mut self, message: Message) -> Vec<String> {
        let reply = match (message, &mut self.transaction) {
            _ if self.closed => return Vec::new(),
            (Message::Commit | Message::Abort | Message::Prepare, _) => {
                self.closed = !self.keep_open;
                return self.end(message).iter().map(ToString::to_string).collect();
            }
            (Message::Init { .. } | Message::BadInit, Some(_)) => "init_error".to_owned(),
            (Message::BadInit, None) => "init_error parse-failed".to_owned(),
            (Message::Init { keep_open, read_only }, None) => {
                (self.keep_open, self.transaction) =
                    (keep_open, Some(Transaction { read_only, ..Default::default() }));
                "initialised".to_owned()
            }
            (Message::Unreadable(_, code), None) => format!("error {code}"),
            (_, None) => "error unknown-transaction".to_owned(),
            (_, Some(transaction)) => {
                let result = transaction.take(message, self.committed.len());
                transaction.doomed = result.is_err();
                result.unwrap_or_else(|code| format!("error {code}"))
            }
        };
        vec![reply]
    }

    fn end(&mut self, ending: Message) -> &'static [&'static str] {
        let Some(transaction) = self.transaction.take() else { return &["error unknown-transaction"] };
        match (ending, transaction.doomed) {
            (Message::Commit, false) => {
                self.committed.extend(transaction.rows);
                &["close COMMIT"]
            }
            (Message::Commit, true) => &["error transaction-aborted", "close ABORT"],
            (Message::Prepare, true) => &["error transaction-aborted"],
            (Message::Prepare, false) if transaction.read_only => &["error not-supported"],
            (Message::Prepare, false) => {
                self.prepared.extend(transaction.rows);
                &["prepared"]
            }
            _ => &["close ABORT"],
        }
    }
}

impl Transaction {
    fn take(&mut self, message: Message, committed_rows: usize) -> Result<String, &'static str> {
        let newest = |name| self.savepoints.iter().rposition(|(known, _)| *known == name).ok_or("not-found");
        let reply = match message {
            Message::Unreadable(_, code) => return Err(code),
            Message::RollBackTo(name) if !self.doomed || !self.savepoints.is_empty() => {
                let position = newest(name)?;
                self.rows.truncate(self.savepoints[position].1);
                self.savepoints.truncate(position + 1);
                "rolled_back_to"
            }
            _ if self.doomed => return Err("transaction-aborted"),
            Message::Failing(_, code) => return Err(code),
            Message::Insert(_) if self.read_only => return Err("not-supported"),
            Message::Insert(id) => {
                self.rows.push(id);
                "data"
            }
            Message::Savepoint(name) => {
                self.savepoints.push((name, self.rows.len()));
                "savepoint_set"
            }
            Message::Release(name) => {
                self.savepoints.truncate(newest(name)?);
                "released"
            }
            _ => return Ok(format!("data {}", committed_rows + self.rows.len())),
        };
        Ok(reply.to_owned())
    }
}

fn summary(reply: &Value) -> String {
    let count = reply.pointer("/payload/data/note_aggregate/aggregate/count").map(Value::to_string);
    let command =
        reply["payload"].as_str().and_then(|text| text.strip_prefix("Executed '")?.split('\'').next());
    let detail = count.as_deref().or(command).unwrap_or(code(reply));
    format!("{} {detail}", reply["type"].as_str().unwrap_or("no reply")).trim().to_owned()
}

/// Returns the rows that must now be saved.
async fn converse(sidecar: &Sidecar, case: u32, random: &mut Rng) -> Vec<u32> {
    let (mut model, mut socket) = (Model::default(), sidecar.socket().await);
    let (mut sent, mut expected, mut prepared) = (Vec::new(), Vec::new(), Vec::new());
    let (length, burst) = (random.u32(1..30), random.u32(1..10));
    for at in 1..=length {
        let message = Message::random(random, case * 100 + at, model.transaction.is_some());
        expected.extend(model.take(message));
        socket.send_text(&message.text(case)).await;
        sent.push(message);
        if at % burst == 0 || at == length {
            for expected in expected.drain(..) {
                let reply = socket.receive().await;
                assert_eq!(summary(&reply), expected, "{reply} in case {case}, after {sent:?}");
                prepared.extend(reply.pointer("/payload/transaction_id").cloned());
            }
        }
    }
    if model.closed {
        assert_eq!(socket.receive().await, Value::Null, "case {case}, after {sent:?}");
    }
    for id in prepared {
        assert_eq!(code(&sidecar.query(&format!("commit(transactionId: {id})")).await), "");
    }
    [model.committed, model.prepared].concat()
}

#[tokio::test]
async fn any_order_of_messages_gets_the_models_replies_and_saves_the_models_rows() {
    let database = Database::new(SCHEMA).await;
    let sidecar = launch(&database).start().await;
    let mut rows = Vec::new();
    for (case, mut random) in (0..).zip(cases(300)) {
        rows.extend(converse(&sidecar, case, &mut random).await);
    }
    rows.sort_unstable();
    assert!(rows.len() > 50, "only {} rows were committed", rows.len());
    // Taking the lock waits until the transactions of the clients that left are rolled back.
    let saved = database.text("begin; lock note; select id from note order by id").await;
    assert_eq!(saved.lines().map(|id| id.parse().unwrap()).collect::<Vec<u32>>(), rows);
    assert_unharmed(&sidecar, &[]).await;
}
