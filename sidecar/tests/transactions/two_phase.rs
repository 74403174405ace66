//! Two-phase commit: the documents, the outcomes, and money moved between two databases through crashes.

use graphql_tx_testkit::{Cut, Database, Link, Server, Sidecar, code, eventually, run_on};
use serde_json::{Value, json};

use crate::bank::{
    BALANCES, BINARY, Bank, ENTRY_OF_NO_ACCOUNT, SCHEMA, add_entry, deposit, deposit_field, launch,
};

const PREPARED: &str = "select count(*) from pg_prepared_xacts where database = current_database()";

fn enabled() -> Value {
    json!({"twoPhaseCommit": {"enabled": true}})
}

fn prepare_document(account: i32, amount: i32) -> String {
    format!("prepare T {{ {} }}", deposit_field(account, amount))
}

fn decision(verb: &str, id: &str) -> String {
    format!("{verb}(transactionId: \"{id}\")")
}

fn text(value: &Value, pointer: &str) -> String {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_else(|| panic!("{value}")).to_owned()
}

async fn prepare(sidecar: &Sidecar, account: i32, amount: i32) -> String {
    text(&sidecar.query(&prepare_document(account, amount)).await, "/transactions/T")
}

fn output(balance: i32) -> Value {
    json!({"update_account_by_pk": {"balance": balance}})
}

#[tokio::test]
async fn the_three_output_forms_work_with_several_in_one_document() {
    let bank = Bank::open(enabled()).await;
    let document =
        "prepare A($n: Int) { update_account_by_pk(pk_columns: {id: 1}, _inc: {balance: $n}) { ...F } }
                    prepare B { update_account_by_pk(pk_columns: {id: 2}, _inc: {balance: 2}) { ...F } }
                    fragment F on account { balance }";
    let response = bank.sidecar.request(&[], json!({"query": document, "variables": {"n": 1}})).await;
    let (a, b) = (text(&response, "/transactions/A"), text(&response, "/transactions/B"));
    assert_eq!(response, json!({"transactions": {"A": a, "B": b}}));
    assert_eq!(bank.balances().await, "100 100");

    let by_id = bank.sidecar.query(&(decision("commit", &a) + &decision("commit", &b))).await;
    assert_eq!(by_id, json!({"transactionOutputs": {&a: output(101), &b: output(102)}}));
    let by_name = bank.sidecar.query(&(decision("commit x", &a) + &decision("commit y", &b))).await;
    assert_eq!(by_name, json!({"transactionOutputs": {"x": output(101), "y": output(102)}}));
    assert_eq!(bank.balances().await, "101 102");

    let response = bank.sidecar.query(&format!("p: prepare {{ {} }}", deposit_field(1, 1))).await;
    let variables = json!({"id": text(&response, "/data/p")});
    let aliased = bank
        .sidecar
        .request(&[], json!({"query": "x: commit(transactionId: $id)", "variables": variables}))
        .await;
    assert_eq!(aliased, json!({"data": {"x": output(102)}}));
}

#[tokio::test]
async fn a_failed_entry_loses_no_other_entrys_id() {
    let bank = Bank::open(enabled()).await;
    let invalid = bank.sidecar.query(&(prepare_document(1, 1) + " prepare U { nothing }")).await;
    assert_eq!((code(&invalid), bank.database.text(PREPARED).await.as_str()), ("validation-failed", "0"));

    let response = bank
        .sidecar
        .query(&(prepare_document(1, 1) + &ENTRY_OF_NO_ACCOUNT.replace("mutation", "prepare U")))
        .await;
    assert_eq!(
        (code(&response), &response["errors"][0]["extensions"]["path"]),
        ("constraint-violation", &json!("$.transactions.U"))
    );
    assert_eq!(bank.database.text(PREPARED).await, "1");
    assert_eq!(
        code(&bank.sidecar.query(&decision("rollback", &text(&response, "/transactions/T"))).await),
        ""
    );
}

#[tokio::test]
async fn single_phase_forms_run_in_order_and_whole() {
    let bank = Bank::open(json!({})).await;
    let fields = format!("a: {} b: {}", deposit_field(1, 1), deposit_field(1, 10));
    let response = bank.sidecar.query(&format!("transaction {{ {fields} }}")).await;
    assert_eq!(response, json!({"data": {"a": {"balance": 101}, "b": {"balance": 111}}}));
    let ordered = format!("[ transaction [ {fields} ] ]");
    let mut socket = bank.sidecar.begin(Value::Null).await;
    assert_eq!(socket.data(&ordered).await["b"]["balance"], 122);
    socket.abort().await;
    let failing =
        format!("[ transaction [ {fields} insert_account_one(object: {{id: 1, balance: 0}}) {{ id }} ] ]");
    assert_eq!(code(&bank.sidecar.query(&failing).await), "constraint-violation");
    assert_eq!(bank.balances().await, "111 100");

    let off = bank.sidecar.query(&prepare_document(1, 1)).await;
    assert!(code(&off) == "not-supported" && off.to_string().contains("twoPhaseCommit.enabled"), "{off}");
}

#[tokio::test]
async fn stock_tools_can_introspect_and_use_standard_syntax() {
    let bank = Bank::open(enabled()).await;
    let listed = bank.sidecar.query(r#"{ __type(name: "graphql_Prepare") { fields { name } } }"#).await;
    assert!(
        listed["data"]["__type"]["fields"].as_array().unwrap().contains(&json!({"name": "insert_entry_one"}))
    );

    let document = format!(
        "mutation {{ p: prepare_transaction {{ transactionId mutation {{ {} }} }} }}",
        deposit_field(1, 5)
    );
    for (verb, expected) in [("rollback", json!({"rolledBack": true})), ("commit", output(105))] {
        let response = bank.sidecar.query(&document).await;
        let id = text(&response, "/data/p/transactionId");
        assert_eq!(response, json!({"data": {"p": {"transactionId": id, "mutation": null}}}));
        let decide = json!({"query": format!("mutation ($id: ID!) {{ x: {verb}_transaction(transactionId: $id) }}"), "variables": {"id": id}});
        assert_eq!(bank.sidecar.request(&[], decide).await, json!({"data": {"x": expected}}));
    }
    let mixed = format!("mutation {{ {} commit_transaction(transactionId: \"x\") }}", deposit_field(1, 5));
    assert_eq!(code(&bank.sidecar.query(&mixed).await), "validation-failed");
    for inside in [document, prepare_document(1, 1)] {
        assert_eq!(code(&bank.sidecar.begin(Value::Null).await.execute(&inside).await), "not-supported");
    }
    assert_eq!(bank.balances().await, "105 100");
}

#[tokio::test]
async fn a_decision_can_be_repeated_and_its_opposite_tells_the_truth() {
    let bank = Bank::open(enabled()).await;
    assert_eq!(
        code(&bank.sidecar.query(&decision("commit", &uuid::Uuid::nil().to_string())).await),
        "unknown-transaction"
    );
    for (verb, opposite, truth) in
        [("commit", "rollback", "already-committed"), ("rollback", "commit", "transaction-aborted")]
    {
        let id = prepare(&bank.sidecar, 1, 5).await;
        let document = decision(verb, &id);
        let responses = futures_util::future::join_all((0..4).map(|_| bank.sidecar.query(&document))).await;
        assert!(
            responses.iter().all(|response| code(response).is_empty() && *response == responses[0]),
            "{responses:?}"
        );
        assert_eq!(code(&bank.sidecar.query(&decision(opposite, &id)).await), truth);
    }
    assert_eq!(code(&bank.sidecar.query(&decision("commit", "'; select 1")).await), "unknown-transaction");
    assert_eq!(bank.balances().await, "105 100");
}

#[tokio::test]
async fn an_interactive_transaction_is_finished_by_its_owner_or_an_admin_on_any_replica() {
    let database = Database::new(SCHEMA).await;
    let setup = "create role two_phase_clerk; create role two_phase_app login in role two_phase_clerk;
                 grant all on account, entry to two_phase_clerk; create schema graphql_tx authorization two_phase_app";
    database.execute(setup).await;
    let settings =
        json!({"twoPhaseCommit": {"enabled": true}, "auth": {"databaseRoles": {"user": "two_phase_clerk"}}});
    let launch = launch(&database.url().replace("postgres@", "two_phase_app@"), settings);
    let (sidecar, replica) = (launch.start().await, launch.start().await);
    let stranger = launch.clone().arguments(&["--name", "other"]).start().await;
    let user = |name| [("x-hasura-role", "user"), ("x-hasura-user-id", name)];

    for finisher in [&user("ada")[..], &[]] {
        let mut socket =
            sidecar.begin(json!({"headers": {"x-hasura-role": "user", "x-hasura-user-id": "ada"}})).await;
        socket.data(&deposit(1, 5)).await;
        let reply = socket.ask(json!({"type": "prepare"})).await;
        let id = text(&reply, "/payload/transaction_id");
        assert_eq!(reply, json!({"type": "prepared", "payload": {"transaction_id": id}}));

        let commit = json!({"query": decision("commit", &id)});
        assert_eq!(code(&replica.request(&user("bob"), commit.clone()).await), "unknown-transaction");
        assert_eq!(code(&stranger.request(&[], commit.clone()).await), "unknown-transaction");
        assert_eq!(code(&replica.request(finisher, commit).await), "");
    }
    assert_eq!(database.text(BALANCES).await, "110 100");
}

#[tokio::test]
async fn a_failed_transaction_is_never_reported_as_prepared() {
    let bank = Bank::open(enabled()).await;
    for (document, expected) in
        [(add_entry(1), "transaction-aborted"), (ENTRY_OF_NO_ACCOUNT.to_owned(), "constraint-violation")]
    {
        let mut socket = bank.sidecar.begin(Value::Null).await;
        socket.data(&add_entry(1)).await;
        socket.execute(&document).await;
        assert_eq!(code(&socket.ask(json!({"type": "prepare"})).await), expected);
    }
    assert_eq!((bank.database.text(PREPARED).await.as_str(), bank.entries().await.as_str()), ("0", ""));
}

#[tokio::test]
async fn a_repeated_prepare_gets_the_same_id_without_waiting_for_its_own_locks() {
    let bank =
        Bank::open(json!({"twoPhaseCommit": {"enabled": true}, "transactions": {"lockTimeout": "10m"}}))
            .await;
    let ask = async || {
        bank.sidecar.request(&[("Idempotency-Key", "k")], json!({"query": prepare_document(1, 5)})).await
    };
    let (first, duplicate) = tokio::join!(ask(), ask());
    assert_eq!(duplicate, first);
    bank.sidecar.query(&decision("commit", &text(&first, "/transactions/T"))).await;
    assert_eq!(ask().await, first);

    let mut socket = bank.sidecar.begin(json!({"idempotency_key": "socket"})).await;
    socket.data(&deposit(2, 5)).await;
    let prepared = socket.ask(json!({"type": "prepare"})).await;
    let repeat = bank.sidecar.socket().await.init(json!({"idempotency_key": "socket"})).await;
    assert_eq!(
        (code(&repeat), &repeat["transaction_id"]),
        ("already-prepared", &prepared["payload"]["transaction_id"])
    );
    let over_http =
        bank.sidecar.post("/v1/transactions", &[("Idempotency-Key", "socket")], Value::Null).await;
    assert_eq!(
        (code(&over_http), &over_http["transaction_id"]),
        ("already-prepared", &repeat["transaction_id"])
    );
    let keyed_prepare = json!({"type": "prepare", "payload": {"idempotency_key": "socket"}});
    assert_eq!(bank.sidecar.begin(Value::Null).await.ask(keyed_prepare).await, prepared);
    assert_eq!(bank.database.text(PREPARED).await, "1");
}

#[tokio::test]
async fn in_doubt_transactions_are_capped_listed_and_finished_from_the_command_line() {
    let bank = Bank::open(json!({"twoPhaseCommit": {"enabled": true, "maxPrepared": 2}})).await;
    let run = async |arguments: &[&str]| run_on(BINARY, &bank.database, arguments).await.whole();
    assert_eq!(run(&["prepared", "list"]).await, (Some(0), "no transaction is in doubt\n".to_owned()));
    let (first, second) = (prepare(&bank.sidecar, 1, 1).await, prepare(&bank.sidecar, 2, 2).await);
    assert_eq!(
        code(&bank.sidecar.query(&add_entry(1).replace("mutation", "prepare T")).await),
        "limit-exceeded"
    );
    eventually("the status counts them", async || bank.sidecar.status().await["inDoubtTransactions"] == 2)
        .await;

    let (exit, listed) = run(&["prepared", "list"]).await;
    assert!(exit == Some(0) && listed.contains(&first) && listed.contains(&second), "{listed}");
    let committed = run(&["prepared", "commit", &first]).await;
    assert_eq!(committed, (Some(0), format!("committed {first}\n{}\n", output(101))));
    assert_eq!(run(&["prepared", "rollback", &second]).await, (Some(0), format!("rolled back {second}\n")));
    let too_late = run(&["prepared", "commit", &second]).await;
    assert_eq!(too_late, (Some(1), format!("error: transaction {second} was rolled back\n")));
    prepare(&bank.sidecar, 2, 2).await;
    assert_eq!(bank.balances().await, "101 100");
}

#[tokio::test]
async fn an_expiry_rolls_back_only_our_own() {
    let bank = Bank::open(json!({"twoPhaseCommit": {"enabled": true, "expireAfter": "100ms"}})).await;
    let foreign = format!("graphql-tx:{}:default", uuid::Uuid::new_v4());
    bank.database
        .execute(&format!("begin; insert into entry values (1); prepare transaction '{foreign}'"))
        .await;
    let id = prepare(&bank.sidecar, 1, 5).await;
    bank.database
        .wait_for("select gid from pg_prepared_xacts where database = current_database()", &foreign)
        .await;
    assert_eq!(code(&bank.sidecar.query(&decision("commit", &id)).await), "transaction-aborted");
}

#[tokio::test]
async fn says_what_to_set_when_postgres_has_it_off() {
    let database = Server::start(&["max_prepared_transactions = 0"]).database(SCHEMA).await;
    let response = launch(&database.url(), enabled()).start().await.query(&prepare_document(1, 1)).await;
    assert!(response.to_string().contains("set max_prepared_transactions to 100"), "{response}");
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillSidecar,
    CrashPostgres,
    /// The link to Postgres breaks around the step's ending.
    Cut(Cut),
}

struct Participant {
    database: Database,
    link: Link,
    sidecar: Sidecar,
}

impl Participant {
    async fn start() -> Self {
        let database = Server::start(&[]).database(SCHEMA).await;
        let link = Link::to(database.server.port).await;
        let sidecar = launch(&link.url(&database.name), enabled()).start().await;
        Self { database, link, sidecar }
    }

    /// Does what a coordinator does: repeats the step until it succeeds. The fault takes its first answer.
    async fn step(&mut self, key: &str, document: &str, fault: Option<Fault>) -> Value {
        let (headers, request) = ([("Idempotency-Key", key)], json!({"query": document}));
        if let Some(fault) = fault {
            if let Fault::Cut(cut) = fault {
                self.link.cut_at(
                    if document.starts_with("prepare") { "PREPARE TRANSACTION" } else { " PREPARED E'" },
                    cut,
                );
            }
            self.sidecar.request(&headers, request.clone()).await;
            match fault {
                Fault::KillSidecar => self.sidecar = self.sidecar.launch.start().await,
                Fault::CrashPostgres => {
                    self.database.server.crash();
                    self.database.server.resume();
                }
                Fault::Cut(_) => self.link.wait_for_cut().await,
            }
        }
        let mut response = Value::Null;
        eventually("the step succeeds", async || {
            response = self.sidecar.request(&headers, request.clone()).await;
            assert!(["", "database-unavailable", "outcome-unknown"].contains(&code(&response)), "{response}");
            code(&response).is_empty()
        })
        .await;
        response
    }
}

#[tokio::test]
async fn money_moves_between_two_databases_whatever_fails_at_whichever_step() {
    let mut banks = [Participant::start().await, Participant::start().await];
    let faults = [
        Fault::KillSidecar,
        Fault::CrashPostgres,
        Fault::Cut(Cut::Before),
        Fault::Cut(Cut::During),
        Fault::Cut(Cut::After),
    ];
    let mut moved = 0;
    for fault in faults {
        // Steps 0 and 1 are the prepares, and 2 and 3 the decisions.
        for (faulty_step, verb) in
            [(0, "commit"), (1, "commit"), (2, "commit"), (3, "commit"), (2, "rollback")]
        {
            let key = format!("{fault:?} {faulty_step} {verb}");
            let fault_at = |step| (step == faulty_step).then_some(fault);
            let mut ids = Vec::new();
            for (side, amount) in [(0, -1), (1, 1)] {
                ids.push(text(
                    &banks[side].step(&key, &prepare_document(1, amount), fault_at(side)).await,
                    "/transactions/T",
                ));
            }
            moved += i32::from(verb == "commit");
            for (side, balance) in [(0, 100 - moved), (1, 100 + moved)] {
                let response = banks[side].step(&key, &decision(verb, &ids[side]), fault_at(2 + side)).await;
                let expected = if verb == "commit" { output(balance) } else { json!({"rolledBack": true}) };
                assert_eq!(response["transactionOutputs"][&ids[side]], expected, "{key}");
                assert_eq!(banks[side].database.text(BALANCES).await, format!("{balance} 100"), "{key}");
                assert_eq!(banks[side].database.text(PREPARED).await, "0", "{key}");
            }
        }
    }
}
