//! The `path` argument of a JSON column, as in `$.items[0]['unit price']`.

/// The keys and indexes, or `None` if it is no path.
pub(super) fn parse(path: &str) -> Option<Vec<String>> {
    let mut rest = path.strip_prefix('$').unwrap_or(path);
    let mut steps = Vec::new();
    while !rest.is_empty() {
        rest = rest.strip_prefix('.').unwrap_or(rest);
        let (step, after) = match rest.strip_prefix('[') {
            Some(inside) => bracketed(inside)?,
            None => {
                let end = rest.find(|c: char| !c.is_alphanumeric() && !matches!(c, '_' | '-'));
                let (key, after) = rest.split_at(end.unwrap_or(rest.len()));
                (Some(key).filter(|key| !key.is_empty())?.to_owned(), after)
            }
        };
        steps.push(step);
        rest = after;
    }
    Some(steps)
}

fn bracketed(text: &str) -> Option<(String, &str)> {
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
        let key = strings.next()?.ok()?;
        return Some((key, text[strings.byte_offset()..].strip_prefix(']')?));
    }
    if let Some(quoted) = text.strip_prefix('\'') {
        return quoted.split_once("']").map(|(key, after)| (key.replace("\\'", "'"), after));
    }
    let (index, after) = text.split_once(']')?;
    Some((index.parse::<i32>().ok()?.to_string(), after))
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn reads_dots_indexes_and_quoted_keys() {
        assert_eq!(parse("$").unwrap(), [""; 0]);
        assert_eq!(parse(r#"$.a.[0]['b.c']["d\"]"].é"#).unwrap(), ["a", "0", "b.c", "d\"]", "é"]);
    }

    #[test]
    fn refuses_what_is_no_path() {
        for path in ["a..b", "a[", "a[x]", "['a", "a b", "."] {
            assert_eq!(parse(path), None, "{path}");
        }
    }
}
