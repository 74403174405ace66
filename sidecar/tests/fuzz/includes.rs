//! Metadata folders in which a file is damaged, or includes the wrong one.

use graphql_tx_testkit::{Database, run_on};

use crate::{BINARY, SCHEMA, assert_no_crash, cases, mutate};

/// Each file includes the next.
const CHAIN: [(&str, &str); 4] = [
    (
        "databases/databases.yaml",
        "- name: default\n  kind: postgres\n  tables: \"!include default\\\\tables.yaml\"\n",
    ),
    ("databases/default/tables.yaml", "- table: author\n- !include note.yml\n"),
    ("databases/default/note.yml", "table: note\nselect_permissions: '!include \"../user rules.json\"'\n"),
    ("databases/user rules.json", r#"[{"role": "user", "permission": {"columns": ["id"], "filter": {}}}]"#),
];

#[tokio::test]
async fn a_damaged_folder_is_read_or_refused_and_a_loop_is_always_refused() {
    let (database, folder) = (Database::new(SCHEMA).await, tempfile::tempdir().unwrap());
    std::fs::create_dir_all(folder.path().join("databases/default")).unwrap();
    let schema_with = async |name: &str, content: &[u8]| {
        for (name, content) in
            CHAIN.map(|(name, good)| (name, good.as_bytes())).into_iter().chain([(name, content)])
        {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        let arguments = ["schema", "--role", "user", "--metadata", folder.path().to_str().unwrap()];
        run_on(BINARY, &database, &arguments).await
    };
    let whole = schema_with("version.yaml", b"version: 3").await.output();
    assert!(whole.contains("type note {\n  id: Int!\n}"), "{whole}");

    let mut accepted = 0;
    for mut random in cases(100) {
        let at = random.usize(..CHAIN.len());
        let (name, good) = CHAIN[at];
        let damaged = match random.u8(0..5) {
            0 => {
                let (up, earlier) = ("../".repeat(name.matches('/').count()), CHAIN[random.usize(..=at)].0);
                let looping = format!("- !include {up}{earlier}");
                schema_with(name, looping.as_bytes()).await.fails_with("includes itself");
                continue;
            }
            1 => mutate::bytes(&mut random, good.as_bytes()),
            _ => mutate::text(&mut random, good).into_bytes(),
        };
        let ran = schema_with(name, &damaged).await;
        assert_no_crash(&ran, &String::from_utf8_lossy(&damaged));
        accepted += usize::from(ran.code == Some(0));
    }
    assert!(accepted > 3, "only {accepted} cases were accepted");
}
