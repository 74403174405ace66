//! Cuts typed text into commands and GraphQL documents.

use serde_json::Value;

const ISOLATION_LEVELS: [&str; 3] = ["read-committed", "repeatable-read", "serializable"];

pub const HELP: &str = "\
{ account { id } }        any GraphQL operation; outside a transaction it commits by itself
begin [ISOLATION]         read-committed (the default), repeatable-read or serializable
commit, abort, rollback   end the transaction
savepoint NAME, rollback to NAME, release NAME
\\set NAME JSON            give the variable $NAME a value
\\unset NAME
\\?                        this text
\\q                        leave, rolling back what is open";

#[derive(Debug, PartialEq)]
pub enum Input {
    Document(String),
    Begin {
        isolation: &'static str,
    },
    Commit,
    Abort,
    /// `message` is the `type` of the graphql-tx message to send.
    Savepoint {
        message: &'static str,
        name: String,
    },
    Set {
        name: String,
        value: Option<Value>,
    },
    Help,
    Quit,
}

/// Takes the first whole input off the front of `text`. `None` means that more must be typed.
pub fn take(text: &mut String) -> Option<Result<Input, String>> {
    let mut rest = text.trim_start_matches(is_separator);
    while rest.starts_with('#') {
        rest = rest.split_once('\n').map_or("", |(_, after)| after).trim_start_matches(is_separator);
    }
    let first_word =
        rest.split(|character: char| !character.is_ascii_alphabetic()).next().unwrap_or_default();
    let (length, input) = if rest.is_empty() {
        (0, None)
    } else if rest.starts_with('{') || ["query", "mutation", "subscription", "fragment"].contains(&first_word)
    {
        let length = document_length(rest)?;
        (length, Some(Ok(Input::Document(rest[..length].to_owned()))))
    } else {
        let ends: &[char] = if rest.starts_with('\\') { &['\n'] } else { &['\n', ';', '#'] };
        let length = rest.find(ends).unwrap_or(rest.len());
        (length, Some(command(rest[..length].trim().trim_end_matches(';'))))
    };
    *text = rest[length..].to_owned();
    input
}

fn is_separator(character: char) -> bool {
    character.is_whitespace() || character == ';'
}

/// A document ends with its operation's closing brace, so its fragments come first.
fn document_length(text: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    let (mut at, mut depth, mut is_fragment) = (0, 0_usize, None);
    while let Some(&byte) = bytes.get(at) {
        let rest = &bytes[at..];
        if byte == b'{' || byte.is_ascii_alphabetic() {
            is_fragment.get_or_insert(rest.starts_with(b"fragment"));
        }
        at += match byte {
            b'#' => rest.iter().position(|byte| *byte == b'\n')?,
            b'"' => string_length(rest)?,
            _ => 1,
        };
        match byte {
            b'{' | b'(' => depth += 1,
            b'}' | b')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if byte == b'}' && depth == 0 && is_fragment.take() != Some(true) {
            return Some(at);
        }
    }
    None
}

fn string_length(text: &[u8]) -> Option<usize> {
    let is_block = text.starts_with(b"\"\"\"");
    let mut at = if is_block { 3 } else { 1 };
    loop {
        at += match (text.get(at..)?, is_block) {
            ([b'\\', b'"', b'"', b'"', ..], true) => 4,
            ([b'"', b'"', b'"', ..], true) => return Some(at + 3),
            ([b'\\', ..], false) => 2,
            ([b'"' | b'\n', ..], false) => return Some(at + 1),
            _ => 1,
        };
    }
}

fn command(line: &str) -> Result<Input, String> {
    let lower_case = line.to_lowercase();
    let words: Vec<&str> = lower_case.split_whitespace().collect();
    let name = line.split_whitespace().last().unwrap_or_default().to_owned();
    Ok(match words.as_slice() {
        ["begin"] => Input::Begin { isolation: ISOLATION_LEVELS[0] },
        ["begin", "isolation", "level", level @ ..] | ["begin", level @ ..] => {
            let isolation = ISOLATION_LEVELS.into_iter().find(|known| *known == level.join("-"));
            Input::Begin {
                isolation: isolation.ok_or(format!("begin takes {}", ISOLATION_LEVELS.join(", ")))?,
            }
        }
        ["commit"] => Input::Commit,
        ["abort" | "rollback"] => Input::Abort,
        ["savepoint", _] => Input::Savepoint { message: "savepoint", name },
        ["rollback", "to", _] | ["rollback", "to", "savepoint", _] => {
            Input::Savepoint { message: "rollback_to", name }
        }
        ["release", _] | ["release", "savepoint", _] => Input::Savepoint { message: "release", name },
        ["\\set", ..] => set(line["\\set".len()..].trim())?,
        ["\\unset", _] => Input::Set { name: name.trim_start_matches('$').to_owned(), value: None },
        ["\\?" | "help"] => Input::Help,
        ["\\q" | "quit" | "exit"] => Input::Quit,
        _ => return Err(format!("{line:?} is neither GraphQL nor a command; \\? lists them")),
    })
}

fn set(arguments: &str) -> Result<Input, String> {
    let (name, json) =
        arguments.split_once(char::is_whitespace).ok_or("\\set takes a name and a JSON value")?;
    let value = serde_json::from_str(json)
        .map_err(|_| format!("the value of {name} is not JSON; text needs quotes"))?;
    Ok(Input::Set { name: name.trim_start_matches('$').to_owned(), value: Some(value) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inputs(script: &str) -> (Vec<Input>, String) {
        let mut text = script.to_owned();
        (std::iter::from_fn(|| take(&mut text)).map(Result::unwrap).collect(), text)
    }

    #[test]
    fn a_document_ends_with_its_operation() {
        for document in [
            "{ a }",
            "query ($w: f = {a: 1}) {\n a(s: \"}\\\"é\") # }\n}",
            "mutation { a(s: \"\"\" } \\\"\"\" \" \n\"\"\", t: \"\") }",
            "fragment F on a { id }\n# two\nfragment G on a { id } { a { ...F ...G } }",
        ] {
            let expected = vec![Input::Document(document.to_owned()), Input::Commit];
            assert_eq!(inputs(&format!("# note\n{document};\r\nCOMMIT;\n")), (expected, String::new()));
            let unfinished = &document[..document.len() - 1];
            assert_eq!(inputs(unfinished), (Vec::new(), unfinished.to_owned()));
        }
    }

    #[test]
    fn commands_may_be_written_as_in_sql() {
        let (read, _) =
            inputs("BEGIN ISOLATION LEVEL REPEATABLE READ; rollback to One # why\n\\set $n \"a;#b\"\n");
        assert_eq!(
            read,
            [
                Input::Begin { isolation: "repeatable-read" },
                Input::Savepoint { message: "rollback_to", name: "One".into() },
                Input::Set { name: "n".into(), value: Some("a;#b".into()) },
            ]
        );
    }

    #[test]
    fn a_mistake_is_named_and_consumed() {
        for (line, cause) in
            [("comit", "neither"), ("begin snapshot", "serializable"), ("\\set n Ada", "quotes")]
        {
            let mut text = line.to_owned();
            assert!(take(&mut text).unwrap().unwrap_err().contains(cause));
            assert_eq!(text, "");
        }
    }
}
