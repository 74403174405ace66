use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A length of time, written like `200ms`, `30s` or `1h30m`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duration(std::time::Duration);

impl Duration {
    /// Keeps every sum of an instant and a duration far from overflow.
    const LONGEST: Self = Self::seconds(10 * 365 * 24 * 3600);

    pub const fn seconds(seconds: u64) -> Self {
        Self(std::time::Duration::from_secs(seconds))
    }

    pub const fn get(self) -> std::time::Duration {
        self.0
    }
}

impl std::str::FromStr for Duration {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // In upper case, humantime would read 5M as five months.
        match humantime::parse_duration(&text.to_ascii_lowercase()).map(Self) {
            Ok(duration) if duration.0.as_millis() == 0 => Err(format!("{text:?} must be at least 1ms")),
            Ok(duration) if duration > Self::LONGEST => Err(format!("{text:?} is longer than ten years")),
            Ok(duration) => Ok(duration),
            Err(_) => Err(format!("{text:?} is not a duration such as 200ms, 30s or 5m")),
        }
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.0.as_millis();
        let (size, unit) = [(3_600_000, "h"), (60_000, "m"), (1000, "s")]
            .into_iter()
            .find(|(size, _)| millis.is_multiple_of(*size))
            .unwrap_or((1, "ms"));
        write!(formatter, "{}{unit}", millis / size)
    }
}

impl Serialize for Duration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Duration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match serde_json::Value::deserialize(deserializer)? {
            serde_json::Value::String(text) => text.parse().map_err(de::Error::custom),
            other => Err(de::Error::custom(format!("{other} needs a unit, as in 200ms, 30s or 5m"))),
        }
    }
}

impl JsonSchema for Duration {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "maxLength": 32, "pattern": "^([0-9]+(ms|s|m|h|d))+$"})
    }
}

#[cfg(test)]
mod tests {
    use super::Duration;

    #[test]
    fn prints_what_it_reads() {
        for (text, printed) in
            [("200ms", "200ms"), ("90s", "90s"), ("1h30m", "90m"), ("2d", "48h"), ("5M", "5m")]
        {
            assert_eq!(text.parse::<Duration>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn refuses_zero_bare_numbers_and_ages() {
        for text in ["0s", "30", "soon", "", "100000d"] {
            assert!(text.parse::<Duration>().unwrap_err().contains(text));
        }
    }
}
