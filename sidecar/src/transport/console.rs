//! The web console. Its files are served straight from the binary, so they take no memory until asked for.
//! They hold nothing secret: the page calls the same API as any client, with the credentials typed into it.

use axum::extract::{Path, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Router, middleware};
use graphql_tx_engine::{Code, Error};
use serde_json::json;
use uuid::Uuid;

use super::AppState;
use super::response::{self, refusal};

/// The script and the style sheet.
#[cfg(console_bundle)]
const BUNDLE: Option<(&[u8], &[u8])> = Some((
    include_bytes!("../../../console/dist/console.js"),
    include_bytes!("../../../console/dist/console.css"),
));
#[cfg(not(console_bundle))]
const BUNDLE: Option<(&[u8], &[u8])> = None;

const NO_BUNDLE: &str = "This graphql-tx was built without the console, whose build needs Node.\n\
    In the source folder, run `make console` and then `cargo install --locked --path sidecar` again.\n\
    The container image has the console built in.\n";

pub(super) fn routes(state: AppState) -> Router<AppState> {
    Router::new()
        .route("/console", get(page))
        .route("/console/", get(async || Redirect::temporary("../console")))
        .route("/console/{file}", get(file))
        .route_layer(middleware::map_response_with_state(state, only_if_enabled))
}

async fn only_if_enabled(State(state): State<AppState>, mut response: Response) -> Response {
    if !state.endpoint.generation.load().settings.console.enabled {
        let message = "the console is off: pass --console, or set console.enabled";
        return refusal(&Error::new(Code::NotFound, message));
    }
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Its links are relative, so it also works under a proxy's prefix.
async fn page() -> Response {
    if BUNDLE.is_none() {
        return (StatusCode::NOT_IMPLEMENTED, NO_BUNDLE).into_response();
    }
    // GraphiQL's dialogs add a style element, which the nonce lets through.
    let nonce = Uuid::new_v4().simple();
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self' 'nonce-{nonce}'; connect-src 'self'; \
         img-src data:; font-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    let html = format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>graphql-tx console</title>
<link rel="icon" href="data:,">
<link rel="stylesheet" href="console/console.css">
<script type="module" src="console/console.js" nonce="{nonce}"></script>
<div id="console"><noscript>The console needs JavaScript.</noscript></div>
</html>
"#
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(html)).into_response()
}

async fn file(State(state): State<AppState>, Path(name): Path<String>) -> Response {
    let typed = |content_type, bytes| ([(header::CONTENT_TYPE, content_type)], bytes).into_response();
    match (name.as_str(), BUNDLE) {
        ("console.js", Some((script, _))) => typed("text/javascript; charset=utf-8", script),
        ("console.css", Some((_, style))) => typed("text/css; charset=utf-8", style),
        ("endpoint.json", _) => {
            let generation = state.endpoint.generation.load();
            let deadlines = &generation.settings.transactions;
            let endpoint = json!({
                "name": state.endpoint.name(),
                "idle_timeout_ms": deadlines.idle_timeout.get().as_millis(),
                "max_duration_ms": deadlines.max_duration.get().as_millis(),
            });
            response::json(endpoint.to_string())
        }
        _ => refusal(&Error::new(Code::NotFound, "the console has no such file")),
    }
}
