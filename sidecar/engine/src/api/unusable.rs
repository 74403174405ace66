//! Reports settings that are well formed and still cannot work.

use graphql_tx_config::Settings;

use crate::base::Problems;
use crate::model::Tracked;
use crate::model::catalog::{Catalog, OWN_SCHEMA};

/// How many tables one problem names.
const MAX_NAMED: usize = 5;

pub(super) fn report(
    catalog: &Catalog,
    tracked: &[Tracked<'_>],
    has_metadata: bool,
    settings: &Settings,
    problems: &mut Problems,
) {
    for schema in settings.schemas.iter().filter(|it| !has_metadata && !catalog.schemas.contains(it)) {
        let reason = if schema == OWN_SCHEMA {
            "that schema is never served"
        } else {
            "the database has no such schema"
        };
        problems.left_out(format_args!("schema {schema:?}"), reason);
    }

    let refused: Vec<_> =
        tracked.iter().filter(|it| !it.table.granted).map(|it| it.entry.table.to_string()).collect();
    if !refused.is_empty() {
        let others = refused.len().saturating_sub(MAX_NAMED);
        let others = if others > 0 { format!(" and {others} more") } else { String::new() };
        let names = refused[..refused.len().min(MAX_NAMED)].join(", ");
        let message =
            format!("the database user has no grants on {names}{others}, or no USAGE on their schema");
        // Without metadata, grants are a way to choose among a schema's tables.
        if has_metadata || refused.len() == tracked.len() {
            problems.inconsistent(message)
        } else {
            problems.notice(message)
        }
    }

    for origin in &settings.cors.allowed_origins {
        if let Some(fault) = origin_fault(origin) {
            problems
                .inconsistent(format!("cors.allowedOrigins has {origin:?}, which can never match: {fault}"));
        }
    }
}

/// Why no browser would send an `Origin` that matches this entry.
fn origin_fault(allowed: &str) -> Option<&'static str> {
    let allowed = allowed.trim_end_matches('/').to_ascii_lowercase();
    if allowed == "*" || allowed == "null" {
        return None;
    }
    let is_made_of = |text: &str, marks: &str| {
        !text.is_empty() && text.chars().all(|it| it.is_ascii_alphanumeric() || marks.contains(it))
    };
    let Some((scheme, rest)) = allowed.split_once("://").filter(|(scheme, _)| is_made_of(scheme, "+-."))
    else {
        return Some("an origin starts with a scheme, such as https://");
    };
    let rest = rest.strip_prefix("*.").unwrap_or(rest);
    let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
        Some((host, port)) => (host, Some(port)),
        None => (rest, None),
    };
    match (scheme, port) {
        _ if rest.contains(['/', '?', '#']) => Some("an origin has no path"),
        _ if rest.contains('*') => Some("a wildcard can only be the first label of the host"),
        _ if !is_made_of(host, if host.starts_with('[') { "[]:." } else { "-._" }) => {
            Some("it must have one host, in ASCII")
        }
        ("http", Some("80")) | ("https", Some("443")) => Some("browsers leave the default port out"),
        ("ws" | "wss", _) => Some("an origin is that of the page, so its scheme is http or https"),
        (_, Some(port)) if port.parse::<u16>().is_err() => Some("its port is not a number"),
        _ => None,
    }
}
