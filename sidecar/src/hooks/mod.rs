//! HTTP calls around writes. A before hook is called at once; an after hook goes through the outbox.

pub mod before;
pub mod delivery;
pub mod presence;

use std::time::SystemTime;

use graphql_tx_config::{Hook, Settings, When};
use graphql_tx_engine::Session;
use ring::hmac;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use crate::outbound;

pub fn after_hooks(settings: &Settings) -> Vec<&Hook> {
    settings.hooks.iter().filter(|hook| hook.when == When::After).collect()
}

/// What a hook is told beside the data.
pub fn context(hook: &Hook, session: &Session, transaction_id: Uuid) -> Map<String, Value> {
    let fields = [
        ("table", json!(hook.table)),
        ("operation", json!(hook.operation)),
        ("when", json!(hook.when)),
        ("role", json!(session.role)),
        ("session", json!(session.variables)),
        ("transactionId", json!(transaction_id)),
    ];
    fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

struct Call<'a> {
    hook: &'a Hook,
    /// The row, as JSON.
    data: &'a str,
    context: &'a Map<String, Value>,
    secret: Option<&'a str>,
    traceparent: Option<&'a str>,
    tracestate: Option<&'a str>,
}

impl Call<'_> {
    /// Returns the response, whatever its status. An error never quotes the URL, which may hold a secret.
    async fn send(self) -> Result<reqwest::Response, String> {
        let body = format!("{{\"data\":{},\"context\":{}}}", self.data, json!(self.context));
        let signature = self.secret.map(|secret| sign(secret, SystemTime::now(), &body));
        let headers = [
            ("content-type", Some("application/json")),
            ("x-graphql-tx-signature", signature.as_deref()),
            ("traceparent", self.traceparent),
            ("tracestate", self.tracestate),
        ];
        let mut request = outbound::client().map_err(|error| error.message)?.post(&self.hook.url);
        for (name, value) in headers.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            request = request.header(name, value);
        }
        request.timeout(self.hook.timeout.get()).body(body).send().await.map_err(outbound::describe)
    }
}

/// The time is signed too, so that a receiver can refuse an old call that is played again.
fn sign(secret: &str, at: SystemTime, body: &str) -> String {
    let seconds = at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        format!("{seconds}.{body}").as_bytes(),
    );
    format!("t={seconds},v1={}", tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>())
}
