//! Hasura's JSON paths, such as `$.user['https://example.com/roles'][0]`. Unlike RFC 9535 they only
//! name one place, allow a dash in a bare key, and may leave out the `$`.

use serde_json::Value;

pub struct JsonPath {
    /// The same place as a JSON pointer.
    pointer: String,
}

impl JsonPath {
    pub fn key(key: &str) -> Self {
        Self { pointer: pointer_step(key) }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let mut rest = text.strip_prefix('$').unwrap_or(text);
        let mut pointer = String::new();
        while !rest.is_empty() {
            let (key, after) =
                first_step(rest).ok_or_else(|| format!("{text:?} is not a path like $.a.b[0]"))?;
            pointer.push_str(&pointer_step(key));
            rest = after;
        }
        Ok(Self { pointer })
    }

    /// A null counts as absent.
    pub fn find<'a>(&self, value: &'a Value) -> Option<&'a Value> {
        value.pointer(&self.pointer).filter(|found| !found.is_null())
    }
}

fn pointer_step(key: &str) -> String {
    format!("/{}", key.replace('~', "~0").replace('/', "~1"))
}

fn first_step(path: &str) -> Option<(&str, &str)> {
    let path = path.strip_prefix('.').unwrap_or(path);
    for (open, close) in [("['", "']"), ("[\"", "\"]")] {
        if let Some(quoted) = path.strip_prefix(open) {
            return quoted.split_once(close);
        }
    }
    if let Some(index) = path.strip_prefix('[') {
        return index.split_once(']').filter(|(index, _)| index.parse::<usize>().is_ok());
    }
    let (key, rest) = path.split_at(path.find(['.', '[']).unwrap_or(path.len()));
    (!key.is_empty() && key != "*").then_some((key, rest))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn finds_keys_and_indexes() {
        let value = json!({"a-b": {"https://x.io/~r": ["one", "two"]}});
        for path in ["$.a-b['https://x.io/~r'][1]", "a-b.[\"https://x.io/~r\"][1]"] {
            assert_eq!(JsonPath::parse(path).unwrap().find(&value), Some(&json!("two")));
        }
        assert_eq!(JsonPath::parse("$").unwrap().find(&value), Some(&value));
        assert_eq!(JsonPath::parse("$.other").unwrap().find(&value), None);
    }

    #[test]
    fn refuses_what_names_no_single_place() {
        for path in ["$..a", "$.a[*]", "$.*", "$.a[", "$['a", "$."] {
            assert!(JsonPath::parse(path).is_err(), "{path}");
        }
    }
}
