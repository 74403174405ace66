//! Keeps `docs/settings.md` in step with the settings types.

use std::fmt::Write;

use schemars::generate::SchemaSettings;
use serde_json::Value;

use crate::Settings;

const INTRODUCTION: &str = "# Settings

These keys go in the file given to `--config`, as YAML or JSON, or in the `spec` of a `GraphQLTxEndpoint`. All
are optional, and an edit takes effect without a restart. An unknown key is an error. A duration is written like
`200ms`, `30s`, `5m` or `2h`. `graphql-tx serve --help` lists the flags, for addresses and secrets.

This page is generated from the types in `sidecar/config` by `make generate`.

| Key | Type | Default | Meaning |
|---|---|---|---|
";

fn write_rows(page: &mut String, prefix: &str, object: &Value) {
    for (key, schema) in object["properties"].as_object().into_iter().flatten() {
        let required = object["required"].as_array().is_some_and(|keys| keys.contains(&key.as_str().into()));
        let default = match &schema["default"] {
            _ if required => "required".to_owned(),
            Value::Null | Value::Object(_) => String::new(),
            Value::String(text) => format!("`{text}`"),
            other => format!("`{other}`"),
        };
        let meaning = schema["description"].as_str().unwrap_or_default().replace('\n', " ");
        _ = writeln!(page, "| `{prefix}{key}` | {} | {default} | {meaning} |", type_name(schema));
        write_rows(page, &format!("{prefix}{key}."), schema);
        write_rows(page, &format!("{prefix}{key}[]."), &schema["items"]);
    }
}

fn type_name(schema: &Value) -> String {
    if let Some(choices) = schema["enum"].as_array() {
        return choices
            .iter()
            .filter_map(Value::as_str)
            .map(|choice| format!("`{choice}`"))
            .collect::<Vec<_>>()
            .join(", ");
    }
    match schema["type"].as_str().or(schema["type"][0].as_str()).unwrap_or_default() {
        "array" => format!("list of {}", type_name(&schema["items"])),
        "string" if schema["pattern"].as_str().is_some_and(|pattern| pattern.contains("ms|")) => {
            "duration".to_owned()
        }
        other => other.to_owned(),
    }
}

#[test]
fn the_generated_settings_page_is_current() {
    let generator =
        SchemaSettings::default().with(|settings| settings.inline_subschemas = true).into_generator();
    let mut page = INTRODUCTION.to_owned();
    write_rows(&mut page, "", generator.into_root_schema_for::<Settings>().as_value());
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/settings.md");
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).is_ok_and(|found| found == page),
        "docs/settings.md is stale: run make generate"
    );
}
