//! The one place where a user's file becomes text, and text becomes a JSON value.

use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::Value;

const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", path.display())]
pub struct FileError {
    pub path: PathBuf,
    pub reason: String,
}

impl FileError {
    pub fn new(path: &Path, reason: impl ToString) -> Self {
        Self { path: path.to_owned(), reason: reason.to_string() }
    }
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    read_stream(path, std::fs::File::open(path).map_err(|error| FileError::new(path, error))?)
}

/// As [`read_text`], for what is already open. `path` names it in errors.
pub fn read_stream(path: &Path, stream: impl Read) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    stream.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| FileError::new(path, error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(FileError::new(path, "the file is larger than 64 MiB"));
    }
    decode(&bytes).map_err(|reason| FileError::new(path, reason))
}

/// Reads a YAML or JSON file.
pub fn read_document(path: &Path) -> Result<Value, FileError> {
    parse_document(&read_text(path)?).map_err(|reason| FileError::new(path, reason))
}

/// Parses JSON or YAML. A YAML tag stays with its text, so `!include a.yaml` becomes `"!include a.yaml"`.
pub fn parse_document(text: &str) -> Result<Value, String> {
    // JSON goes first because YAML would round long numbers and refuse tabs.
    if let Ok(value) = serde_json::from_str(text) {
        return Ok(value);
    }
    let mut yaml: serde_yaml::Value =
        serde_yaml::from_str(text).map_err(|error| with_likely_cause(text, &error))?;
    yaml.apply_merge().map_err(|error| error.to_string())?;
    yaml_to_json(yaml)
}

/// The parser names the place where it gave up, which is often not where these habits show.
fn with_likely_cause(text: &str, error: &serde_yaml::Error) -> String {
    let cause = |line: &str| {
        let indent = &line[..line.len() - line.trim_start().len()];
        match line.trim_start() {
            rest if rest.starts_with("//") || rest.starts_with("/*") => {
                Some("has a comment that neither JSON nor YAML allows")
            }
            _ if line.starts_with("```") => Some("is a Markdown code fence; remove it"),
            _ if line.contains('\u{A0}') => Some("has a no-break space; type an ordinary one"),
            _ if indent.contains('\t') && !text.trim_start().starts_with(['{', '[']) => {
                Some("is indented with a tab; YAML needs spaces")
            }
            _ => None,
        }
    };
    match (1..).zip(text.lines()).find_map(|(number, line)| Some((number, cause(line)?))) {
        Some((number, cause)) => format!("line {number} {cause} ({error})"),
        None => error.to_string(),
    }
}

fn yaml_to_json(yaml: serde_yaml::Value) -> Result<Value, String> {
    use serde_yaml::Value as Yaml;
    Ok(match yaml {
        Yaml::Null => Value::Null,
        Yaml::Bool(value) => value.into(),
        Yaml::String(text) => text.into(),
        Yaml::Number(number) => {
            Value::Number(number.to_string().parse().map_err(|_| format!("{number} is not a JSON number"))?)
        }
        Yaml::Sequence(items) => items.into_iter().map(yaml_to_json).collect::<Result<_, _>>()?,
        Yaml::Mapping(entries) => entries
            .into_iter()
            .map(|(key, value)| match yaml_to_json(key)? {
                Value::String(key) => Ok((key, yaml_to_json(value)?)),
                other => Ok((other.to_string(), yaml_to_json(value)?)),
            })
            .collect::<Result<_, String>>()?,
        Yaml::Tagged(tagged) => match tagged.value {
            Yaml::String(text) => format!("{} {text}", tagged.tag).into(),
            _ => return Err(format!("the tag {} must be followed by text", tagged.tag)),
        },
    })
}

/// Writes a JSON value as YAML.
pub fn to_yaml(value: &Value) -> Result<String, String> {
    // Going through text, because serde_yaml cannot serialize serde_json's exact numbers.
    serde_yaml::from_str::<serde_yaml::Value>(&value.to_string())
        .and_then(|yaml| serde_yaml::to_string(&yaml))
        .map_err(|error| error.to_string())
}

pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err("the file is UTF-32; save it as UTF-8".into());
        }
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + valid.iter().filter(|byte| **byte == b'\n').count();
            format!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{FEFF}').to_owned())
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| "the file is broken UTF-16; save it as UTF-8".to_owned())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn reads_files_as_editors_save_them() {
        let text = "schemas:\r\n  - größe\r\n";
        let marked = format!("\u{FEFF}{text}");
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
        for bytes in
            [text.into(), marked.clone().into(), little(text), little(&marked), big(text), big(&marked)]
        {
            assert_eq!(parse_document(&decode(&bytes).unwrap()).unwrap(), json!({"schemas": ["größe"]}));
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(
            decode(b"a: 1\nb: gr\xF6\xDFe").unwrap_err(),
            "line 2 is not UTF-8; save the file as UTF-8"
        );
    }

    #[test]
    fn a_common_slip_is_named() {
        for (text, cause) in [
            ("pool:\n\tmaxConnections: 3", "line 2 is indented with a tab"),
            ("```yaml\na: 1\n```", "line 1 is a Markdown code fence"),
            ("a: 1\nb:\u{A0}2\nc: 3", "line 2 has a no-break space"),
            ("{\n\t\"a\": 1 \n\t// why\n\t\"b\": 2\n}", "line 3 has a comment"),
        ] {
            let message = parse_document(text).unwrap_err();
            assert!(message.starts_with(cause), "{message}");
        }
    }

    #[test]
    fn tags_and_long_numbers_survive() {
        assert_eq!(parse_document("- !include a.yaml").unwrap(), json!(["!include a.yaml"]));
        let digits = "[12345678901234567890.0123456789]";
        assert_eq!(parse_document(digits).unwrap().to_string(), digits);
    }

    #[test]
    fn yaml_output_reads_back() {
        let value = json!({"a": [1, 2.5, "1", null], "b": "two\nlines"});
        assert_eq!(parse_document(&to_yaml(&value).unwrap()).unwrap(), value);
    }
}
