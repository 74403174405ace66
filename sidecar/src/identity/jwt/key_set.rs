//! The keys at `jwk_url`: fetched at first use, when they go stale, and when a token names a new one.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use graphql_tx_engine::{Code, Error};
use reqwest::Url;
use serde_json::Value;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

use super::key::Key;
use super::token::Token;
use crate::identity::freshness;
use crate::outbound;

/// However many unknown keys clients name, the provider is asked no more often.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(60);
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 1024 * 1024;

#[derive(Clone)]
pub struct KeySet {
    url: Arc<Url>,
    latest: Arc<ArcSwap<Fetched>>,
    /// Held during a fetch. It holds when the last one began.
    turn: Arc<Mutex<Option<Instant>>>,
}

#[derive(Default)]
struct Fetched {
    /// From the last fetch that worked.
    keys: Arc<[Key]>,
    fresh_until: Option<Instant>,
    /// Why the last fetch did not.
    failure: Option<String>,
}

impl Fetched {
    fn signed(&self, token: &Token) -> bool {
        let may_fit = |key: &&Key| key.id.is_none() || token.key_id.is_none() || key.id == token.key_id;
        self.keys.iter().filter(may_fit).any(|key| key.signed(token))
    }

    fn has_the_key_of(&self, token: &Token) -> bool {
        token.key_id.is_some() && self.keys.iter().any(|key| key.id == token.key_id)
    }
}

impl KeySet {
    pub fn new(url: &str) -> Result<Self, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("jwk_url must be an http:// or https:// URL")?;
        Ok(Self { url: Arc::new(url), latest: Arc::default(), turn: Arc::default() })
    }

    pub async fn signed(&self, token: &Token<'_>) -> Result<bool, Error> {
        let arrived = Instant::now();
        let known = self.latest.load_full();
        if known.fresh_until.is_some_and(|until| arrived < until) {
            let signed = known.signed(token);
            if signed || known.has_the_key_of(token) {
                return Ok(signed);
            }
        } else if known.failure.is_some() && known.signed(token) {
            // The provider is away. Its last keys serve, and nobody waits for the next try.
            if let Ok(turn) = self.turn.clone().try_lock_owned() {
                tokio::spawn(self.clone().refresh(turn));
            }
            return Ok(true);
        }

        let turn = self.turn.clone().lock_owned().await;
        let latest = self.latest.load_full();
        // The fetch that we queued behind may have settled it.
        if !Arc::ptr_eq(&known, &latest) && latest.signed(token) {
            return Ok(true);
        }
        if turn.is_none_or(|began| began < arrived) {
            // In a task of its own, so that the fetch outlives a client that hangs up.
            _ = tokio::spawn(self.clone().refresh(turn)).await;
        } else {
            drop(turn);
        }
        let latest = self.latest.load_full();
        match (latest.signed(token), &latest.failure) {
            (false, Some(failure)) if !latest.has_the_key_of(token) => {
                let message = format!("the keys at jwk_url cannot be fetched: {failure}");
                Err(Error { retryable: true, ..Error::new(Code::Unexpected, message) })
            }
            (signed, _) => Ok(signed),
        }
    }

    async fn refresh(self, mut turn: OwnedMutexGuard<Option<Instant>>) {
        if let Some(began) = *turn {
            tokio::time::sleep_until(began + MIN_FETCH_INTERVAL).await;
        }
        *turn = Some(Instant::now());
        let fetched = self.fetch().await.unwrap_or_else(|failure| {
            let previous = self.latest.load();
            if previous.failure.as_ref() != Some(&failure) {
                tracing::warn!(reason = failure, "the keys at jwk_url cannot be fetched");
            }
            Fetched { keys: previous.keys.clone(), fresh_until: previous.fresh_until, failure: Some(failure) }
        });
        self.latest.store(Arc::new(fetched));
    }

    async fn fetch(&self) -> Result<Fetched, String> {
        let request = outbound::client().map_err(|error| error.message)?.get(Url::clone(&self.url));
        let response = request.timeout(FETCH_TIMEOUT).send().await.map_err(outbound::describe)?;
        if !response.status().is_success() {
            return Err(format!("it answered {}", response.status()));
        }
        let lifetime = freshness::lifetime_of_reply(response.headers()).unwrap_or(DEFAULT_LIFETIME);
        let body = outbound::read_bounded(response, MAX_REPLY_BYTES).await?;
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let keys = body["keys"].as_array().ok_or("its reply is not a JSON key set")?;
        Ok(Fetched {
            keys: keys.iter().filter_map(Key::from_jwk).collect(),
            fresh_until: Some(Instant::now() + lifetime.clamp(MIN_FETCH_INTERVAL, MAX_LIFETIME)),
            failure: None,
        })
    }
}
