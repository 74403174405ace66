//! Turns `--metadata` into one export, be it a file or the Hasura CLI's folder.

mod includes;

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use graphql_tx_config::files::FileError;
use graphql_tx_engine::is_blank;
use serde_json::{Map, Value};

use self::includes::Reader;

/// The CLI's files that each hold one key of the export.
const SECTIONS: &[(&str, &str)] = &[
    ("allow_list", "allowlist"),
    ("api_limits", "api_limits"),
    ("backend_configs", "backend_configs"),
    ("cron_triggers", "cron_triggers"),
    ("graphql_schema_introspection", "graphql_schema_introspection"),
    ("inherited_roles", "inherited_roles"),
    ("metrics_config", "metrics_config"),
    ("network", "network"),
    ("opentelemetry", "opentelemetry"),
    ("query_collections", "query_collections"),
    ("remote_schemas", "remote_schemas"),
    ("rest_endpoints", "rest_endpoints"),
];

/// Every file that was read or looked for is pushed onto `read`, also on failure: a change to any of
/// them may change the result.
pub fn load(path: &Path, read: &mut Vec<PathBuf>) -> Result<Value, FileError> {
    let mut reader = Reader::new(read);
    if !path.is_dir() {
        return export(&mut reader, path);
    }
    if let Some(export) = folder(&mut reader, path)? {
        return Ok(export);
    }
    // A CLI project keeps its metadata one level down.
    let project = reader.optional(path, "config")?.unwrap_or_default();
    let inner = path.join(project["metadata_directory"].as_str().unwrap_or("metadata"));
    folder(&mut reader, &inner)?.ok_or_else(|| {
        FileError::new(
            path,
            "the folder has no databases/databases.yaml, tables.yaml, metadata.yaml or metadata.json",
        )
    })
}

fn export(reader: &mut Reader, path: &Path) -> Result<Value, FileError> {
    match reader.document(path)? {
        Value::Object(mut wrapper) if wrapper.get("metadata").is_some_and(Value::is_object) => {
            Ok(wrapper["metadata"].take())
        }
        export @ Value::Object(_) => Ok(export),
        Value::Null => Err(FileError::new(path, "the file is empty")),
        _ => Err(FileError::new(path, "not a metadata export, which has a version and sources or tables")),
    }
}

/// `None` if the folder holds no metadata.
fn folder(reader: &mut Reader, path: &Path) -> Result<Option<Value>, FileError> {
    let mut sections = Map::new();
    let mut add = |key: &str, value: Option<Value>| {
        sections.extend(value.filter(|value| !value.is_null()).map(|value| (key.to_owned(), value)));
    };
    let databases =
        includes::entry(path, |name| name == "databases").unwrap_or_else(|| path.join("databases"));
    // A ConfigMap has no subfolders, so there databases.yaml lies at the top.
    if let Some(file) = reader.find(&databases, "databases").or_else(|| reader.find(path, "databases")) {
        add("version", Some(3.into()));
        add("sources", Some(reader.list(&file)?));
    } else if let Some(file) = reader.find(path, "tables") {
        add("version", Some(2.into()));
        add("tables", Some(reader.list(&file)?));
        add("functions", reader.optional(path, "functions")?);
    } else {
        return reader.find(path, "metadata").map(|file| export(reader, &file)).transpose();
    }
    for (file, key) in SECTIONS {
        add(key, reader.optional(path, file)?);
    }
    let actions = reader.optional(path, "actions")?.unwrap_or_default();
    for key in ["actions", "custom_types"] {
        add(key, actions.get(key).cloned());
    }
    // The CLI writes a file for every feature. An export has a key only for those in use.
    sections.retain(|key, value| key == "sources" || key == "tables" || !is_blank(value));
    Ok(Some(sections.into()))
}
