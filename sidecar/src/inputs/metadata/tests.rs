use serde_json::json;
use tempfile::TempDir;

use super::*;

fn tree(files: &[(&str, &str)]) -> TempDir {
    let root = TempDir::new().unwrap();
    for (name, text) in files {
        let path = root.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    root
}

fn loaded(path: &Path) -> Value {
    load(path, &mut Vec::new()).unwrap()
}

#[test]
fn a_project_folder_becomes_an_export() {
    let root = tree(&[
        ("config.yaml", "version: 3\nmetadata_directory: meta"),
        ("meta/version.yaml", "version: 3"),
        ("meta/databases/databases.yaml", "- name: default\n  tables: \"!include default\\\\tables.yaml\""),
        ("meta/databases/default/tables.yaml", "- !include a.yaml\n- '!include \"b c.yaml\"'"),
        ("meta/databases/default/a.yaml", "table: a\ncomment: '!include nothing'"),
        ("meta/databases/default/b c.yaml", "\u{FEFF}table: b\r\n"),
        ("meta/actions.yaml", "actions: [{name: pay}]\ncustom_types: {enums: [], objects: []}"),
        ("meta/allow_list.yaml", "- collection: app"),
        ("meta/API_Limits.YML", "depth_limit: {global: 3}"),
        ("meta/network.yaml", "{}"),
        ("meta/remote_schemas.yaml", ""),
    ]);
    let tables = json!([{"table": "a", "comment": "!include nothing"}, {"table": "b"}]);
    assert_eq!(
        loaded(root.path()),
        json!({
            "version": 3,
            "sources": [{"name": "default", "tables": tables}],
            "allowlist": [{"collection": "app"}],
            "api_limits": {"depth_limit": {"global": 3}},
            "actions": [{"name": "pay"}],
        })
    );
}

#[test]
fn the_older_layout_becomes_version_2() {
    let root = tree(&[("metadata/tables.yaml", "- table: a"), ("metadata/functions.yaml", "- function: f")]);
    assert_eq!(
        loaded(root.path()),
        json!({"version": 2, "tables": [{"table": "a"}], "functions": [{"function": "f"}]})
    );
}

#[test]
fn an_export_is_unwrapped_whether_named_or_found() {
    let root =
        tree(&[("metadata.json", r#"{"resource_version": 7, "metadata": {"version": 3, "sources": []}}"#)]);
    for path in [root.path(), &root.path().join("metadata.json")] {
        assert_eq!(loaded(path), json!({"version": 3, "sources": []}));
    }
}

#[cfg(unix)]
#[test]
fn a_config_map_is_watched_through_its_links() {
    let root = tree(&[("..1/databases.yaml", "- tables: !include t.yaml"), ("..1/t.yaml", "- table: a")]);
    for (link, target) in
        [("..data", "..1"), ("databases.yaml", "..data/databases.yaml"), ("t.yaml", "..data/t.yaml")]
    {
        std::os::unix::fs::symlink(target, root.path().join(link)).unwrap();
    }
    let mut read = Vec::new();
    assert_eq!(load(root.path(), &mut read).unwrap()["sources"], json!([{"tables": [{"table": "a"}]}]));
    for name in ["databases.yaml", "t.yaml", "inherited_roles.yaml"] {
        assert!(read.contains(&root.path().join(name)), "{name} is not in {read:?}");
    }
}

#[test]
fn a_failure_names_its_file_and_watches_it() {
    for (content, reason) in [
        (Some("- !include ./tables.yaml"), "includes itself"),
        (Some(""), "the file is empty"),
        (Some("a: [1"), "line"),
        (None, "No such file"),
    ] {
        let root = tree(&[("tables.yaml", "- !include a.yaml")]);
        if let Some(content) = content {
            std::fs::write(root.path().join("a.yaml"), content).unwrap();
        }
        let mut read = Vec::new();
        let error = load(root.path(), &mut read).unwrap_err();
        assert!(error.reason.contains(reason), "{error}");
        assert!(read.contains(&error.path) && read.contains(&root.path().join("a.yaml")));
    }
}

#[test]
fn a_long_chain_of_includes_is_refused() {
    let root = tree(&[]);
    for at in 0..20 {
        std::fs::write(root.path().join(format!("{at}.yaml")), format!("a: !include {}.yaml", at + 1))
            .unwrap();
    }
    let error = load(&root.path().join("0.yaml"), &mut Vec::new()).unwrap_err();
    assert_eq!(error.reason, "includes are nested more than 16 deep");
}

#[test]
fn a_folder_without_metadata_says_what_was_expected() {
    let root = tree(&[("notes.txt", "")]);
    assert!(load(root.path(), &mut Vec::new()).unwrap_err().reason.contains("databases/databases.yaml"));
}
