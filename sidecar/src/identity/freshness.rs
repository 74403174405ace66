//! How long an HTTP answer stays good.

use std::time::{Duration, SystemTime};

use axum::http::{HeaderMap, header};
use tokio::time::Instant;

/// Caps a lifetime that another party chose, so that adding it to an instant cannot overflow.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

pub fn deadline(lifetime: Duration) -> Instant {
    Instant::now() + lifetime.min(LONGEST)
}

/// `max-age` wins over `Expires`, as in HTTP. `no-cache` and `no-store` alone give no lifetime.
pub fn lifetime(cache_control: Option<&str>, expires: Option<&str>) -> Option<Duration> {
    let seconds = |name: &str| {
        directives(cache_control)
            .find_map(|directive| directive.strip_prefix(name)?.trim_matches('"').parse::<u64>().ok())
    };
    let until_expires = || {
        let time = httpdate::parse_http_date(expires?).ok()?;
        Some(time.duration_since(SystemTime::now()).unwrap_or_default())
    };
    seconds("max-age=").or_else(|| seconds("s-maxage=")).map(Duration::from_secs).or_else(until_expires)
}

/// Zero for a reply that must not be cached.
pub fn lifetime_of_reply(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let cache_control = text(header::CACHE_CONTROL);
    let uncacheable = || directives(cache_control).any(|it| it == "no-cache" || it == "no-store");
    lifetime(cache_control, text(header::EXPIRES)).or_else(|| uncacheable().then_some(Duration::ZERO))
}

fn directives(cache_control: Option<&str>) -> impl Iterator<Item = String> {
    cache_control.unwrap_or_default().split(',').map(|text| text.trim().to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_cache_control_before_expires() {
        let past = Some("Thu, 01 Jan 1970 00:00:00 GMT");
        for (cache_control, expires, seconds) in [
            (Some("public, Max-Age=600, must-revalidate"), past, Some(600)),
            (Some("s-maxage=5"), None, Some(5)),
            (Some("no-store"), None, None),
            (Some("private"), past, Some(0)),
            (Some("max-age=soon"), Some("0"), None),
            (None, None, None),
        ] {
            assert_eq!(lifetime(cache_control, expires), seconds.map(Duration::from_secs));
        }
        assert!(lifetime(None, Some("Fri, 01 Jan 2100 00:00:00 GMT")).unwrap() > LONGEST);
    }
}
