//! `google.protobuf.Value`, to and from JSON.
//!
//! The usual generated type sorts an object's keys. This one keeps their order, which matters in a
//! selection and in `order_by`. On the wire, a map is the same as a list of entries.

use graphql_tx_engine::{Code, Error};
use prost::{Message, Oneof};
use serde_json::{Number, Value as Json};

#[derive(Clone, PartialEq, Message)]
pub struct Value {
    #[prost(oneof = "Kind", tags = "1, 2, 3, 4, 5, 6")]
    kind: Option<Kind>,
}

#[derive(Clone, PartialEq, Oneof)]
enum Kind {
    #[prost(int32, tag = "1")]
    Null(i32),
    #[prost(double, tag = "2")]
    Number(f64),
    #[prost(string, tag = "3")]
    String(String),
    #[prost(bool, tag = "4")]
    Bool(bool),
    #[prost(message, tag = "5")]
    Struct(Struct),
    #[prost(message, tag = "6")]
    List(List),
}

#[derive(Clone, PartialEq, Message)]
struct Struct {
    #[prost(message, repeated, tag = "1")]
    fields: Vec<Entry>,
}

#[derive(Clone, PartialEq, Message)]
struct Entry {
    /// The key is written even when it is empty, because some decoders reject an entry without one.
    #[prost(string, required, tag = "1")]
    key: String,
    #[prost(message, required, tag = "2")]
    value: Value,
}

#[derive(Clone, PartialEq, Message)]
struct List {
    #[prost(message, repeated, tag = "1")]
    values: Vec<Value>,
}

impl Value {
    pub fn into_json(self) -> Result<Json, Error> {
        Ok(match self.kind {
            None | Some(Kind::Null(_)) => Json::Null,
            // Rust prints a whole double without a fraction, so that it is valid as an ID or an Int.
            Some(Kind::Number(number)) => Json::Number(
                (number.to_string().parse())
                    .map_err(|_| Error::new(Code::ParseFailed, format!("JSON has no number {number}")))?,
            ),
            Some(Kind::String(text)) => text.into(),
            Some(Kind::Bool(truth)) => truth.into(),
            Some(Kind::List(list)) => {
                list.values.into_iter().map(Self::into_json).collect::<Result<_, _>>()?
            }
            Some(Kind::Struct(object)) => {
                let field = |entry: Entry| Ok((entry.key, entry.value.into_json()?));
                object.fields.into_iter().map(field).collect::<Result<_, Error>>()?
            }
        })
    }
}

impl From<Json> for Value {
    fn from(json: Json) -> Self {
        let kind = match json {
            Json::Null => Kind::Null(0),
            Json::Bool(truth) => Kind::Bool(truth),
            Json::Number(number) => {
                as_double(&number).map_or_else(|| Kind::String(number.to_string()), Kind::Number)
            }
            Json::String(text) => Kind::String(text),
            Json::Array(items) => Kind::List(List { values: items.into_iter().map(Self::from).collect() }),
            Json::Object(fields) => {
                let fields = fields.into_iter().map(|(key, value)| Entry { key, value: value.into() });
                Kind::Struct(Struct { fields: fields.collect() })
            }
        };
        Self { kind: Some(kind) }
    }
}

/// The double that prints with the same digits, if there is one.
fn as_double(number: &Number) -> Option<f64> {
    number
        .as_f64()
        .filter(|double| significant_digits(&format!("{double:e}")) == significant_digits(number.as_str()))
}

fn significant_digits(number: &str) -> String {
    let mantissa = number.split(['e', 'E']).next().unwrap_or_default();
    mantissa.replace(['-', '.'], "").trim_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn there_and_back(json: &str) -> String {
        let bytes = Value::from(json.parse::<Json>().expect("JSON")).encode_to_vec();
        Value::decode(bytes.as_slice()).expect("a Value").into_json().expect("JSON").to_string()
    }

    #[test]
    fn a_number_that_would_lose_digits_becomes_a_string() {
        assert_eq!(
            there_and_back("[0,-7,0.1,12.50,1e3,9007199254740992]"),
            "[0,-7,0.1,12.5,1000,9007199254740992]"
        );
        for long in ["9007199254740993", "12345678901234567890.0123456789", "1e+400", "1e-400"] {
            assert_eq!(there_and_back(long), format!("\"{long}\""));
        }
    }

    #[test]
    fn keys_keep_their_order_and_empty_values_their_kind() {
        let json = r#"{"z":null,"":false,"m":"","a":[[],{}]}"#;
        assert_eq!(there_and_back(json), json);
    }

    #[test]
    fn a_double_that_is_no_number_is_refused() {
        let error = Value { kind: Some(Kind::Number(f64::NAN)) }.into_json().unwrap_err();
        assert_eq!(error.message, "JSON has no number NaN");
    }
}
