//! Turns a document that graphql-js has parsed back into text, which is then read like any other.

use graphql_tx_engine::{Code, Error};
use serde_json::Value;

/// What a node is made of.
enum Piece {
    Text(&'static str),
    /// A key whose value is a name or a number.
    Word(&'static str),
    Child(&'static str),
    /// A child that may be absent, with the text before and after it.
    Maybe(&'static str, &'static str, &'static str),
    /// Children, with the text around them. If there are none, that text is left out too.
    Children(&'static str, &'static str, &'static str),
}

use Piece::{Child, Children, Maybe, Text, Word};

const DIRECTIVES: Piece = Children("", "directives", "");
const ARGUMENTS: Piece = Children("(", "arguments", ")");
const SELECTIONS: Piece = Child("selectionSet");

fn layout(kind: &str) -> Option<&'static [Piece]> {
    Some(match kind {
        "Document" => &[Children("", "definitions", "")],
        "OperationDefinition" => &[
            Word("operation"),
            Maybe("", "name", ""),
            Children("(", "variableDefinitions", ")"),
            DIRECTIVES,
            SELECTIONS,
        ],
        "FragmentDefinition" => {
            &[Text("fragment "), Child("name"), Text("on "), Child("typeCondition"), DIRECTIVES, SELECTIONS]
        }
        "VariableDefinition" => {
            &[Child("variable"), Text(":"), Child("type"), Maybe("=", "defaultValue", ""), DIRECTIVES]
        }
        "SelectionSet" => &[Text("{"), Children("", "selections", ""), Text("}")],
        "Field" => {
            &[Maybe("", "alias", ":"), Child("name"), ARGUMENTS, DIRECTIVES, Maybe("", "selectionSet", "")]
        }
        "FragmentSpread" => &[Text("..."), Child("name"), DIRECTIVES],
        "InlineFragment" => &[Text("..."), Maybe("on ", "typeCondition", ""), DIRECTIVES, SELECTIONS],
        "Argument" | "ObjectField" => &[Child("name"), Text(":"), Child("value")],
        "Directive" => &[Text("@"), Child("name"), ARGUMENTS],
        "Variable" => &[Text("$"), Child("name")],
        "NamedType" => &[Child("name")],
        "ListType" => &[Text("["), Child("type"), Text("]")],
        "NonNullType" => &[Child("type"), Text("!")],
        "Name" | "IntValue" | "FloatValue" | "EnumValue" => &[Word("value")],
        "NullValue" => &[Text("null ")],
        "ListValue" => &[Text("["), Children("", "values", ""), Text("]")],
        "ObjectValue" => &[Text("{"), Children("", "fields", ""), Text("}")],
        _ => return None,
    })
}

pub fn print(document: &Value) -> Result<String, Error> {
    let mut text = String::new();
    write(document, &mut text).map_err(|cause| {
        Error::new(Code::ParseFailed, format!("the query is no parsed document: {cause}")).at("$.query")
    })?;
    Ok(text)
}

/// The recursion is bounded by the depth of the JSON, which the parser limits.
fn write(node: &Value, text: &mut String) -> Result<(), String> {
    let kind = node["kind"].as_str().ok_or("a node is missing, or has no kind")?;
    if let ("StringValue", value @ Value::String(_)) | ("BooleanValue", value @ Value::Bool(_)) =
        (kind, &node["value"])
    {
        // These values have the same syntax in GraphQL as in JSON.
        text.extend([&value.to_string(), " "]);
        return Ok(());
    }
    let wrong = |key: &str| format!("the {key} of a node of the kind {kind:.40} is not understood");
    let is_word = |word: &&str| {
        !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_+-.".contains(&byte))
    };
    for piece in layout(kind).ok_or_else(|| wrong("content"))? {
        let (before, children, after) = match *piece {
            Text(fixed) => (fixed, &[][..], ""),
            Word(key) => (node[key].as_str().filter(is_word).ok_or_else(|| wrong(key))?, &[][..], " "),
            Maybe(_, key, _) | Children(_, key, _) if node[key].is_null() => continue,
            Child(key) => ("", std::slice::from_ref(&node[key]), ""),
            Maybe(before, key, after) => (before, std::slice::from_ref(&node[key]), after),
            Children(before, key, after) => {
                match node[key].as_array().ok_or_else(|| wrong(key))?.as_slice() {
                    [] => continue,
                    children => (before, children, after),
                }
            }
        };
        text.push_str(before);
        children.iter().try_for_each(|child| write(child, text))?;
        text.push_str(after);
    }
    Ok(())
}
