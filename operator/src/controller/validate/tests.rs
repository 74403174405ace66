use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::ConfigMap;

use super::*;
use crate::fixtures::{endpoint, valid, validate_with, yaml};

const FROM_CONFIG_MAP: &str = "metadata: {configMapRef: {name: meta, key: all.yaml}}";

fn from_config_map(key: &str, bytes: Vec<u8>) -> Result<Valid, Problem> {
    let binary_data = Some(BTreeMap::from([(key.to_owned(), ByteString(bytes))]));
    let config_map = ConfigMap { binary_data, ..ConfigMap::default() };
    validate_with(&endpoint(FROM_CONFIG_MAP), |fetched| fetched.metadata_config_map = Some(config_map))
}

#[test]
fn the_config_file_holds_only_what_differs_from_the_defaults_and_reads_back_whole() {
    let valid = valid(&endpoint(
        "{pool: {maxConnections: 3, acquireTimeout: 5s}, schemas: [], auth: {databaseRoles: {user: web}}}",
    ));
    let config = yaml(&valid.files[CONFIG_FILE]);
    assert_eq!(config, yaml("{schemas: [], pool: {maxConnections: 3}, auth: {databaseRoles: {user: web}}}"));
    assert_eq!(Settings::from_value(config).unwrap(), valid.settings);
}

#[test]
fn a_bad_spec_is_named() {
    let large = format!("metadata: {{inline: {{comment: {}}}}}", "x".repeat(MAX_CONFIG_MAP_BYTES));
    for (spec, reason, message) in [
        (
            "pool: {acquireTimeout: 0s}",
            "InvalidSpec",
            "spec.pool.acquireTimeout: \"0s\" must be at least 1ms",
        ),
        ("auth: {unauthorizedRole: admin}", "InvalidSpec", "spec.auth.unauthorizedRole: cannot be admin"),
        ("mode: Deployment", "InvalidSpec", NEEDS_AUTHENTICATION),
        (FROM_CONFIG_MAP, "ConfigMapNotFound", "the ConfigMap \"meta\" does not exist"),
        (&large, "InvalidSpec", "the settings and the metadata exceed the 1 MiB that a ConfigMap holds"),
    ] {
        assert_eq!(validate_with(&endpoint(spec), |_| {}).unwrap_err(), Problem::new(reason, message));
    }
}

#[test]
fn a_bad_setting_leaves_the_pods_shape_readable() {
    assert_eq!(endpoint("{pool: {acquireTimeout: 0s}, replicas: 5}").workload().unwrap().replicas, 5);
}

#[test]
fn a_missing_secret_or_key_is_named() {
    let shop = endpoint("{}");
    assert_eq!(
        validate_with(&shop, |fetched| fetched.secret_keys.clear()).unwrap_err(),
        Problem::new("SecretNotFound", "the Secret \"shop-db\" does not exist")
    );
    assert_eq!(
        validate_with(&shop, |fetched| fetched.secret_keys.values_mut().for_each(|keys| keys.clear()))
            .unwrap_err(),
        Problem::new("SecretKeyNotFound", "the Secret \"shop-db\" has nothing under the key \"uri\"")
    );
}

#[test]
fn metadata_is_read_as_editors_save_it() {
    let utf16 = "\u{FEFF}version: 3\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(from_config_map("all.yaml", utf16).unwrap().files[METADATA_FILE], r#"{"version":3}"#);
}

#[test]
fn unreadable_metadata_never_reaches_a_pod() {
    assert_eq!(from_config_map("other.yaml", b"{}".into()).unwrap_err().reason, "ConfigMapKeyNotFound");
    for text in ["", "sources: [", "just words"] {
        let problem = from_config_map("all.yaml", text.into()).unwrap_err();
        assert_eq!(problem.reason, "InvalidMetadata");
        assert!(problem.message.starts_with("the key \"all.yaml\" of the ConfigMap \"meta\": "), "{problem}");
    }
}

#[test]
fn removed_metadata_stays_for_stale_pods_but_new_ones_do_not_read_it() {
    let valid =
        validate_with(&endpoint("{}"), |fetched| fetched.retired_metadata = Some("{}".into())).unwrap();
    assert_eq!(valid.files[METADATA_FILE], "{}");
    assert!(!valid.launch.container["env"].to_string().contains("GRAPHQL_TX_METADATA"));
}
