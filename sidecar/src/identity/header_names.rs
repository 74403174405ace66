//! Header names in the letter case that the client used, which a POST webhook gets.
//!
//! A `HeaderMap` keeps names in lower case only, so the client's spellings are listed in one more header.
//! That way they also reach the replica that a request is forwarded to. A client that sets this header
//! itself gains nothing: it only adds spellings for headers that the client has sent.

use axum::http::{HeaderMap, HeaderName, HeaderValue};

pub(super) const SPELLINGS: HeaderName = HeaderName::from_static("x-graphql-tx-header-names");
/// Each spelling repeats its header's value in the webhook's request.
const MAX_SPELLINGS_PER_HEADER: usize = 4;

pub fn keep_spellings<'a>(headers: &mut HeaderMap, names: impl Iterator<Item = &'a str>) {
    let is_respelled = |name: &&str| {
        name.contains(|letter: char| letter.is_ascii_uppercase()) && headers.contains_key(*name)
    };
    let list = names.filter(is_respelled).collect::<Vec<_>>().join(",");
    if let Some(list) = HeaderValue::try_from(list).ok().filter(|list| !list.is_empty()) {
        _ = headers.try_append(SPELLINGS, list);
    }
}

pub(super) fn spellings_of<'a>(
    headers: &'a HeaderMap,
    name: &'a HeaderName,
) -> impl Iterator<Item = &'a str> {
    let lists = headers.get_all(SPELLINGS).into_iter().filter_map(|list| list.to_str().ok());
    (lists.flat_map(|list| list.split(',')))
        .filter(|spelling| spelling.eq_ignore_ascii_case(name.as_str()))
        .take(MAX_SPELLINGS_PER_HEADER)
}
