//! The Graph protocol's filters, as SQL/JSON paths. Whatever the grammar does not have is an error.
//!
//! As in the original, which is JavaScript, a number and a string of its digits are alike to every
//! operator but `in` and `nin`.

use serde_json::{Number, Value};

use super::describe;
use crate::base::Error;

const ALWAYS: &str = "1 == 1";
const NEVER: &str = "1 == 0";
/// A longer string of digits is an id, and no number.
const MAX_DIGITS: usize = 40;

/// A path that finds something in a document if the filter holds for it.
pub(super) fn json_path(filter: &Value) -> Result<String, Error> {
    // In lax mode, a list would equal each of its items.
    Ok(format!("strict $ ? ({})", condition(filter)?))
}

fn condition(filter: &Value) -> Result<String, Error> {
    let fields = filter.as_object().ok_or_else(|| mismatch("a filter, which is an object", filter))?;
    let mut parts = Vec::new();
    for (key, value) in fields {
        match (key.as_str(), value) {
            ("and" | "or", _) if fields.len() > 1 => {
                return Err(Error::invalid(format!("\"{key}\" must be the only key of its filter")));
            }
            ("and" | "or", Value::Array(filters)) => {
                let parts = filters.iter().map(condition).collect::<Result<Vec<_>, _>>()?;
                return Ok(if key == "and" { all(&parts) } else { any(&parts) });
            }
            ("and" | "or", _) => return Err(mismatch(&format!("a list of filters for \"{key}\""), value)),
            (_, Value::Object(operators)) if !operators.is_empty() => {
                let field = format!("@.{}", Value::from(key.as_str()));
                for (operator, operand) in operators {
                    parts.push(comparison(&field, operator, operand)?);
                }
            }
            _ => {
                return Err(Error::invalid(format!(
                    "the filter on \"{key:.100}\" needs an operator, as in {{eq: 1}}"
                )));
            }
        }
    }
    Ok(all(&parts))
}

fn comparison(field: &str, operator: &str, operand: &Value) -> Result<String, Error> {
    let symbol = match operator {
        "eq" => "==",
        "gt" => ">",
        "gte" => ">=",
        "lt" => "<",
        "lte" => "<=",
        "ne" => return comparison(field, "eq", operand).map(negated),
        "nin" => return comparison(field, "in", operand).map(negated),
        "in" => {
            let items = operand.as_array().ok_or_else(|| mismatch("a list for in or nin", operand))?;
            let equals = |item| Ok(format!("{field} == {}", scalar(item)?));
            return Ok(any(&items.iter().map(equals).collect::<Result<Vec<_>, Error>>()?));
        }
        _ => {
            let known = "eq, ne, gt, gte, lt, lte, in and nin";
            return Err(Error::invalid(format!("\"{operator:.100}\" is not an operator; there are {known}")));
        }
    };
    let strictly = format!("{field} {symbol} {}", scalar(operand)?);
    let loosely = match operand {
        Value::Null if symbol != "==" => {
            return Err(Error::invalid(format!("{operator} cannot compare with null")));
        }
        Value::Number(number) if symbol == "==" => format!("{field} == \"{number}\""),
        Value::Number(number) => {
            format!("{field}.type() == \"string\" && {field}.double() {symbol} {number}")
        }
        Value::String(text) if is_decimal(text) => format!("{field} {symbol} {text}"),
        _ => return Ok(strictly),
    };
    Ok(any(&[strictly, loosely]))
}

/// Refuses lists and objects. SQL/JSON paths write all other values as JSON does.
fn scalar(operand: &Value) -> Result<&Value, Error> {
    match operand {
        Value::Array(_) | Value::Object(_) => Err(mismatch("a string, a number, a boolean or null", operand)),
        _ => Ok(operand),
    }
}

fn is_decimal(text: &str) -> bool {
    text.len() <= MAX_DIGITS && !text.contains(['e', 'E']) && text.parse::<Number>().is_ok()
}

/// Negates with `!exists`, because `!` of a comparison with a missing key is unknown and not true.
fn negated(condition: String) -> String {
    format!("!exists(@ ? ({condition}))")
}

fn all(parts: &[String]) -> String {
    joined(parts, "&&", ALWAYS)
}

fn any(parts: &[String]) -> String {
    joined(parts, "||", NEVER)
}

/// Joins the parts as a balanced tree. A flat chain would make Postgres recurse once for each part.
fn joined(parts: &[String], connective: &str, if_none: &str) -> String {
    match parts {
        [] => if_none.to_owned(),
        [only] => only.clone(),
        _ => {
            let (left, right) = parts.split_at(parts.len() / 2);
            format!(
                "({} {connective} {})",
                joined(left, connective, if_none),
                joined(right, connective, if_none)
            )
        }
    }
}

fn mismatch(expected: &str, found: &Value) -> Error {
    Error::invalid(format!("expected {expected}, but found {}", describe(found)))
}
