//! The keys at `jwk_url`. They are fetched at first use, and from then on refreshed in the background.
//! Only a token that none of them has signed waits for a fetch.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use graphql_tx_engine::{Code, Error};
use reqwest::{Response, Url, header};
use serde_json::Value;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::key::Key;
use super::token::Token;
use crate::identity::freshness;
use crate::outbound;

/// However many unknown keys clients name, the provider is asked no more often.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);
/// How often a set is refreshed whose provider gives no lifetime, or forbids caching.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(60);
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 5;
const MAX_REPLY_BYTES: usize = 1024 * 1024;

pub struct KeySet {
    pub url: Url,
    latest: ArcSwap<Fetched>,
    /// Locked during a fetch, so that only one runs at a time.
    schedule: Arc<Mutex<Schedule>>,
}

#[derive(Default)]
struct Schedule {
    last_fetch_began: Option<Instant>,
    /// Doubles with each fetch that fails.
    retry_pause: Duration,
    next_refresh: Option<AbortOnDropHandle<()>>,
}

#[derive(Default)]
struct Fetched {
    /// From the last fetch that worked.
    keys: Arc<[Key]>,
    /// The end of the lifetime that the provider gave these keys.
    fresh_until: Option<Instant>,
    /// Why the last fetch failed, if it did.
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
    pub fn new(url: &str) -> Result<Arc<Self>, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("jwk_url must be an http:// or https:// URL")?;
        Ok(Arc::new(Self { url, latest: ArcSwap::default(), schedule: Arc::default() }))
    }

    pub async fn signed(self: &Arc<Self>, token: &Token<'_>) -> Result<bool, Error> {
        let (arrived, known) = (Instant::now(), self.latest.load_full());
        if known.signed(token) {
            return Ok(true);
        }
        // Past its lifetime, a key may have been replaced by another with the same id.
        if known.has_the_key_of(token) && known.fresh_until.is_some_and(|until| arrived < until) {
            return Ok(false);
        }

        let schedule = self.schedule.clone().lock_owned().await;
        let latest = self.latest.load_full();
        // A fetch that ended while this token waited for the lock may have brought its key.
        if !Arc::ptr_eq(&known, &latest) && latest.signed(token) {
            return Ok(true);
        }
        if schedule.last_fetch_began.is_none_or(|began| began < arrived) {
            _ = self.clone().spawn_refresh(schedule).await;
        } else {
            drop(schedule);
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

    /// The fetch has a task of its own, so that it outlives a client that hangs up.
    fn spawn_refresh(self: Arc<Self>, mut schedule: OwnedMutexGuard<Schedule>) -> JoinHandle<()> {
        tokio::spawn(async move {
            if let Some(began) = schedule.last_fetch_began {
                tokio::time::sleep_until(began + MIN_FETCH_INTERVAL).await;
            }
            schedule.last_fetch_began = Some(Instant::now());
            // In yet another task, so that even a panic on the provider's reply leaves a refresh scheduled.
            let fetched = tokio::spawn(fetch(self.url.clone())).await;
            let pause = self.store(fetched.unwrap_or_else(|panic| Err(panic.to_string())), &mut schedule);
            // The timer holds the set weakly, so refreshing stops once a reload has dropped the set.
            let set = Arc::downgrade(&self);
            schedule.next_refresh = Some(AbortOnDropHandle::new(tokio::spawn(async move {
                tokio::time::sleep(pause).await;
                if let Some(set) = set.upgrade() {
                    let schedule = set.schedule.clone().lock_owned().await;
                    set.spawn_refresh(schedule);
                }
            })));
        })
    }

    /// Returns the pause before the next fetch.
    fn store(&self, fetched: Result<(Arc<[Key]>, Duration), String>, schedule: &mut Schedule) -> Duration {
        match fetched {
            Ok((keys, lifetime)) => {
                let fresh_until = Some(Instant::now() + lifetime.max(MIN_FETCH_INTERVAL));
                self.latest.store(Arc::new(Fetched { keys, fresh_until, failure: None }));
                schedule.retry_pause = Duration::ZERO;
                if lifetime.is_zero() { DEFAULT_LIFETIME } else { lifetime }
            }
            Err(failure) => {
                let previous = self.latest.load_full();
                if previous.failure.as_ref() != Some(&failure) {
                    tracing::warn!(reason = failure, "the keys at jwk_url cannot be fetched");
                }
                let (keys, fresh_until) = (previous.keys.clone(), previous.fresh_until);
                self.latest.store(Arc::new(Fetched { keys, fresh_until, failure: Some(failure) }));
                schedule.retry_pause = (schedule.retry_pause * 2).clamp(MIN_FETCH_INTERVAL, MAX_RETRY_PAUSE);
                schedule.retry_pause
            }
        }
    }
}

/// Returns the usable keys and their lifetime.
async fn fetch(url: Url) -> Result<(Arc<[Key]>, Duration), String> {
    let response = follow_redirects(url).await?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()));
    }
    let lifetime = freshness::lifetime_of_reply(response.headers()).unwrap_or(DEFAULT_LIFETIME);
    let body = outbound::read_json(response, MAX_REPLY_BYTES).await?;
    let keys = body.get("keys").and_then(Value::as_array).ok_or("its reply is not a JSON key set")?;
    Ok((keys.iter().filter_map(Key::from_jwk).collect(), lifetime.min(MAX_LIFETIME)))
}

async fn follow_redirects(mut url: Url) -> Result<Response, String> {
    let deadline = Instant::now() + FETCH_TIMEOUT;
    for _ in 0..=MAX_REDIRECTS {
        let response = outbound::send_idempotent(|client| client.get(url.clone()), deadline).await?;
        let location =
            response.headers().get(header::LOCATION).filter(|_| response.status().is_redirection());
        let Some(location) = location else { return Ok(response) };
        // Keys that are fetched from another origin would be trusted without anyone having configured it.
        let target = location.to_str().ok().and_then(|location| url.join(location).ok());
        url = (target.filter(|target| target.origin() == url.origin()))
            .ok_or("it redirects to another origin: put the final address in jwk_url")?;
    }
    Err(format!("it redirects more than {MAX_REDIRECTS} times"))
}
