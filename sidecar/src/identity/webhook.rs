//! Hasura's auth webhook: another service reads the client's headers and names its session.

use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, header};
use graphql_tx_config::{AuthWebhook, AuthWebhookMode};
use graphql_tx_engine::{Code, Error};
use reqwest::{Client, RequestBuilder, Url};
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::header_names::{SPELLINGS, spellings_of};
use super::variables::{self, ROLE};
use super::{Identity, freshness};
use crate::outbound;

const MAX_REPLY_BYTES: usize = 1024 * 1024;
/// Even after `max-age=0` a socket lives this long, so that its client can start what it connected for.
const MIN_SOCKET_LIFETIME: Duration = Duration::from_secs(1);

/// These describe the client's own request or connection, and would be false of a GET to the webhook.
const NOT_FORWARDED: &[&str] = &[
    "accept",
    "accept-datetime",
    "accept-encoding",
    "accept-language",
    "cache-control",
    "connection",
    "content-encoding",
    "content-length",
    "content-md5",
    "content-type",
    "dnt",
    "expect",
    "host",
    "keep-alive",
    "origin",
    "referer",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "user-agent",
];

pub struct Webhook {
    url: Url,
    mode: AuthWebhookMode,
    timeout: Duration,
}

impl Webhook {
    pub fn new(settings: &AuthWebhook) -> Result<Self, String> {
        let url = Url::parse(&settings.url).map_err(|error| format!("auth.webhook.url: {error}"))?;
        Ok(Self { url, mode: settings.mode, timeout: settings.timeout.get() })
    }

    pub fn is_post(&self) -> bool {
        self.mode == AuthWebhookMode::Post
    }

    pub async fn identify(&self, headers: &HeaderMap) -> Result<Identity, Error> {
        // The call only asks a question, so it can be repeated in POST mode too.
        let call =
            outbound::send_idempotent(|client| self.request(client, headers), Instant::now() + self.timeout);
        let response = call.await.map_err(failed)?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::UNAUTHORIZED => {
                return Err(Error::new(Code::AccessDenied, "the auth webhook refused this request"));
            }
            status => return Err(failed(format!("it answered {status}, not 200 or 401"))),
        }
        // Frameworks put `max-age=0` on every reply to keep caches away. That says nothing of the session.
        let reply_lifetime = freshness::lifetime_of_reply(response.headers()).filter(|time| !time.is_zero());
        let body = outbound::read_json(response, MAX_REPLY_BYTES).await.map_err(failed)?;

        let text = |name: &str| body.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?.1.as_str();
        let lifetime = freshness::lifetime(text("cache-control"), text("expires")).or(reply_lifetime);
        let variables = variables::from_json(body).map_err(failed)?;
        let role = variables.get(ROLE).filter(|role| !role.is_empty()).cloned();
        let role = role.ok_or_else(|| failed(format!("its reply has no {ROLE}")))?;
        let recheck_at = lifetime.map(|lifetime| freshness::deadline(lifetime.max(MIN_SOCKET_LIFETIME)));
        Ok(Identity { recheck_at, ..Identity::untrusted(role, variables, None) })
    }

    fn request(&self, client: &Client, headers: &HeaderMap) -> RequestBuilder {
        match self.mode {
            AuthWebhookMode::Get => {
                let forwarded = headers.iter().filter(|(name, _)| {
                    !NOT_FORWARDED.contains(&name.as_str())
                        && **name != SPELLINGS
                        && !name.as_str().starts_with("sec-websocket-")
                });
                let forwarded = forwarded.map(|(name, value)| (name.clone(), value.clone()));
                client.get(self.url.clone()).headers(forwarded.collect())
            }
            AuthWebhookMode::Post => {
                client.post(self.url.clone()).json(&json!({"headers": to_json(headers)}))
            }
        }
    }
}

/// Has each header under its lower-case name, and also under the name as the client spelled it.
fn to_json(headers: &HeaderMap) -> Map<String, Value> {
    let mut json = Map::new();
    for name in headers.keys().filter(|name| **name != SPELLINGS) {
        let lines = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        let mut lines: Vec<_> = lines.collect();
        // A proxy may split the cookies over several lines. Of any other repeated header, the last line counts.
        let value =
            if name == header::COOKIE { lines.join("; ") } else { lines.pop().unwrap_or_default().into() };
        for spelling in [name.as_str()].into_iter().chain(spellings_of(headers, name)) {
            json.insert(spelling.to_owned(), value.clone().into());
        }
    }
    json
}

fn failed(reason: impl std::fmt::Display) -> Error {
    Error::new(Code::Unexpected, format!("the auth webhook failed: {reason}"))
}
