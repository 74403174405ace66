use std::sync::{Arc, Mutex};
use std::time::Instant;

use axum::http::StatusCode;
use axum::response::Redirect;
use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use futures_util::future::join_all;
use graphql_tx_testkit::{Sidecar, eventually, jwt, serve};
use ring::rand::SystemRandom;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use crate::support::*;

struct SigningKey {
    id: String,
    pair: Ed25519KeyPair,
}

impl SigningKey {
    fn new(id: impl ToString) -> Self {
        let document = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).expect("a key");
        Self {
            id: id.to_string(),
            pair: Ed25519KeyPair::from_pkcs8(document.as_ref()).expect("it reads back"),
        }
    }

    fn jwk(&self) -> Value {
        json!({"kty": "OKP", "crv": "Ed25519", "kid": self.id, "x": BASE64.encode(self.pair.public_key())})
    }

    /// "ada" if the sidecar takes a token of this key, or else the error's code.
    async fn try_on(&self, sidecar: &Sidecar) -> String {
        let parts = [json!({"alg": "EdDSA", "kid": self.id}), jwt::claims("ada", 600)];
        let message = parts.map(|part| BASE64.encode(part.to_string())).join(".");
        let token = format!("Bearer {message}.{}", BASE64.encode(self.pair.sign(message.as_bytes())));
        owners(sidecar, &[("Authorization", &token)]).await
    }
}

#[derive(Default)]
struct Published {
    /// `None` while the provider is down.
    keys: Option<Vec<Value>>,
    fetches: u64,
    hangs: bool,
}

#[derive(Clone, Default)]
struct Provider(Arc<Mutex<Published>>);

impl Provider {
    fn publish(&self, keys: Option<&SigningKey>) {
        let unusable = json!({"kty": "future", "kid": "unusable"});
        self.0.lock().expect("no panic").keys = keys.map(|key| vec![unusable, key.jwk()]);
    }

    fn fetches(&self) -> u64 {
        self.0.lock().expect("no panic").fetches
    }

    /// Returns the JWT secret. Its `jwk_url` redirects to the keys.
    async fn serve(&self, cache_control: &'static str) -> Value {
        let provider = self.clone();
        let keys = move || async move {
            let (keys, hangs) = {
                let mut published = provider.0.lock().expect("no panic");
                published.fetches += 1;
                (published.keys.clone().ok_or(StatusCode::SERVICE_UNAVAILABLE), published.hangs)
            };
            if hangs {
                std::future::pending::<()>().await;
            }
            keys.map(|keys| ([("cache-control", cache_control)], Json(json!({"keys": keys}))))
        };
        let moved = get(async || Redirect::permanent("/keys"));
        let address = serve(Router::new().route("/keys", get(keys)).route("/moved", moved)).await;
        json!({"jwk_url": format!("http://{address}/moved")})
    }

    async fn sidecar(&self, cache_control: &'static str) -> Sidecar {
        let secret = self.serve(cache_control).await.to_string();
        launch_with_permissions(&bank().await).arguments(&["--jwt-secret", &secret]).start().await
    }
}

#[tokio::test]
async fn keys_are_cached_and_a_new_one_works_at_its_first_use() {
    let (provider, old, new) = (Provider::default(), SigningKey::new("old"), SigningKey::new("new"));
    provider.publish(Some(&old));
    let sidecar = provider.sidecar("max-age=3600").await;
    assert_eq!(join_all((0..10).map(|_| old.try_on(&sidecar))).await, ["ada"; 10]);
    assert_eq!(SigningKey::new("old").try_on(&sidecar).await, "invalid-jwt");
    assert_eq!(provider.fetches(), 1);

    provider.publish(Some(&new));
    assert_eq!(new.try_on(&sidecar).await, "ada");
    assert_eq!(old.try_on(&sidecar).await, "invalid-jwt");
}

#[tokio::test]
async fn a_withdrawn_key_stops_working_when_the_set_goes_stale() {
    let (provider, key) = (Provider::default(), SigningKey::new("withdrawn"));
    provider.publish(Some(&key));
    let sidecar = provider.sidecar("max-age=1").await;
    assert_eq!(key.try_on(&sidecar).await, "ada");
    provider.publish(Some(&SigningKey::new("other")));
    eventually("the key is refused", async || key.try_on(&sidecar).await == "invalid-jwt").await;
}

#[tokio::test]
async fn unknown_keys_cause_at_most_one_fetch_a_second() {
    let provider = Provider::default();
    provider.publish(Some(&SigningKey::new("known")));
    let sidecar = provider.sidecar("max-age=3600").await;
    let (strangers, started): (Vec<_>, _) = ((0..40).map(SigningKey::new).collect(), Instant::now());
    assert_eq!(join_all(strangers.iter().map(|key| key.try_on(&sidecar))).await, ["invalid-jwt"; 40]);
    assert!(provider.fetches() <= 1 + started.elapsed().as_secs());
}

#[tokio::test]
async fn it_starts_without_the_provider_and_outlasts_its_outages() {
    let (provider, key) = (Provider::default(), SigningKey::new("key"));
    let sidecar = provider.sidecar("max-age=1").await;
    assert_eq!(key.try_on(&sidecar).await, "unexpected");
    provider.publish(Some(&key));
    assert_eq!(key.try_on(&sidecar).await, "ada");

    provider.publish(None);
    let before = provider.fetches();
    eventually("two fetches have failed", async || {
        assert_eq!(key.try_on(&sidecar).await, "ada");
        provider.fetches() >= before + 2
    })
    .await;
    provider.publish(Some(&SigningKey::new("other")));
    eventually("the provider is heard again", async || key.try_on(&sidecar).await == "invalid-jwt").await;
}

#[tokio::test]
async fn a_known_key_does_not_wait_for_the_refresh() {
    let (provider, key) = (Provider::default(), SigningKey::new("key"));
    provider.publish(Some(&key));
    let sidecar = provider.sidecar("max-age=1").await;
    assert_eq!(key.try_on(&sidecar).await, "ada");
    provider.0.lock().unwrap().hangs = true;
    let before = provider.fetches();
    eventually("a refresh begins with no request", async || provider.fetches() > before).await;
    assert_eq!(key.try_on(&sidecar).await, "ada");
    // A request that had waited for the refresh would have seen it time out.
    assert!(sidecar.logged("the keys at jwk_url cannot be fetched").is_empty());
}

#[tokio::test]
async fn no_cache_causes_a_fetch_only_for_a_token_that_no_key_has_signed() {
    let (provider, key, same_id) = (Provider::default(), SigningKey::new("key"), SigningKey::new("key"));
    provider.publish(Some(&key));
    let sidecar = provider.sidecar("no-cache, no-store, max-age=0").await;
    for _ in 0..4 {
        assert_eq!(key.try_on(&sidecar).await, "ada");
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    }
    assert_eq!(provider.fetches(), 1);
    provider.publish(Some(&same_id));
    assert_eq!(same_id.try_on(&sidecar).await, "ada");
}

#[tokio::test]
async fn a_reload_keeps_the_keys_while_the_url_is_the_same() {
    let (provider, key) = (Provider::default(), SigningKey::new("key"));
    provider.publish(Some(&key));
    let mut secret = provider.serve("max-age=3600").await;
    let launch = launch_with_permissions(&bank().await).file("jwt-secret-file", &secret);
    let sidecar = launch.start().await;
    assert_eq!(key.try_on(&sidecar).await, "ada");

    provider.publish(None);
    secret["issuer"] = "another".into();
    launch.write("jwt-secret-file", &secret);
    // The issuer is checked after the signature, and with no keys the answer would be `unexpected`.
    eventually("the new issuer is required", async || key.try_on(&sidecar).await == "invalid-jwt").await;
    assert_eq!(provider.fetches(), 1);

    launch.write("jwt-secret-file", provider.serve("max-age=3600").await);
    eventually("another URL has no keys", async || key.try_on(&sidecar).await == "unexpected").await;
}
