//! The doors that are HTTP requests.

use std::time::Duration;

use graphql_tx_testkit::code;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Answer, Attempt, Gone};
use crate::plan::{Door, Key, Op};

impl Attempt<'_> {
    /// A failed op does not stop the client: it asks to commit all the same, and must be refused.
    pub(super) async fn over_http(&mut self) -> Result<Answer, Gone> {
        let id = match self.begin_over_http().await? {
            Ok(id) => id,
            Err(answer) => return Ok(answer),
        };
        for (at, op) in self.plan.ops.iter().enumerate() {
            let headers = [("x-transaction-id", Some(id.clone()))];
            let reply = self.post(at + 1, "graphql", &headers, self.request(*op)).await?;
            self.note(at, 1, &reply);
            // A request that was lost between two replicas cannot doom the transaction.
            if ["outcome-unknown", "unknown-transaction"].contains(&code(&reply)) {
                return self.abort_over_http(&id).await;
            }
        }
        let last = self.plan.ops.len() + 1;
        self.stay(2 * last)?;
        let path = format!("transactions/{id}/{}", self.ask_to_end());
        let reply =
            self.post(last, &path, &[("idempotency-key", self.key(Key::AtCommit))], json!({})).await?;
        Ok(self.conclude(&reply))
    }

    /// The transaction's id, or the answer that refused it.
    pub(super) async fn begin_over_http(&mut self) -> Result<Result<String, Answer>, Gone> {
        let mut options = self.options();
        if self.leaves_at.is_some() {
            // No socket closes here, so only this deadline frees the locks.
            options["idle_timeout"] = "100ms".into();
        }
        let reply = self.post(0, "transactions", &[], options).await?;
        self.observed.began = reply["id"].is_string();
        Ok(reply["id"].as_str().map(str::to_owned).ok_or_else(|| self.conclude(&reply)))
    }

    pub(super) async fn abort_over_http(&mut self, id: &str) -> Result<Answer, Gone> {
        self.post(self.plan.ops.len() + 1, &format!("transactions/{id}/abort"), &[], json!({})).await?;
        Ok(Answer::NotSaved)
    }

    pub(super) async fn in_one_request(&mut self) -> Result<Answer, Gone> {
        self.stay(0)?;
        let writes = self.plan.ops.iter().any(Op::writes);
        let keyword = match self.ask_to_end() {
            "prepare" => "prepare",
            _ if writes => "mutation",
            _ => "query",
        };
        // The document of a subscription socket names its level, also when it is repeated here.
        let isolation =
            (writes && self.plan.door == Door::OneRequest).then(|| self.plan.isolation.to_owned());
        let headers = [("x-transaction-isolation", isolation), ("idempotency-key", self.key(Key::AtStart))];
        let reply = self.post(0, "graphql", &headers, self.plan.request(keyword, &self.plan.ops, 0)).await?;
        Ok(self.conclude_request(&reply))
    }

    /// Sends the transaction's message number `at`.
    async fn post(
        &mut self,
        at: usize,
        path: &str,
        headers: &[(&str, Option<String>)],
        body: Value,
    ) -> Result<Value, Gone> {
        self.stay(2 * at)?;
        let replica = self.replica + if self.door == Door::SpreadHttpTransaction { at } else { 0 };
        let url = format!("http://{}/v1/{path}", self.front.address(replica));
        let mut request = self.front.http.post(url).json(&body);
        for (name, value) in headers.iter().filter_map(|(name, value)| Some((*name, value.as_ref()?))) {
            request = request.header(name, value);
        }
        let response = request.send();
        if let Err(gone) = self.stay(2 * at + 1) {
            _ = timeout(Duration::from_millis(1), response).await;
            return Err(gone);
        }
        response.await.or(Err(Gone))?.json().await.or(Err(Gone))
    }
}
