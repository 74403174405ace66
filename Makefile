.PHONY: help binaries release generate demo test test-rust lint

TARGET_DIR := $(shell cargo metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
SIDECAR ?= $(TARGET_DIR)/debug/graphql-tx
RELEASE := $(TARGET_DIR)/release

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1|/p' $(MAKEFILE_LIST) | awk -F '|' '{ printf "%-14s %s\n", $$1, $$2 }'

demo: ## Show two transfers on a private Postgres, then serve until Ctrl-C
	@$(MAKE) --no-print-directory console || echo "The console needs Node 20 or later; going on without it."
	cargo build --locked --package graphql-tx
	@examples/bank/demo.sh $(SIDECAR)

# There are no examples. Asking for them picks the features that the tests use, so no library is built twice.
binaries:
	cargo build --locked --workspace --bins --examples

release:
	cargo build --locked --workspace --release

test: test-rust test-clients ## Run every test that needs no cluster

test-rust: console ## Run the tests of the sidecar, the engine and the operator
	scripts/need-packages postgresql postgresql-postgis pgbouncer pgpool2 locales
	scripts/released-binary 7995f88
	cargo test --locked --workspace

lint: lint-clients ## Run the formatters, linters and type checkers
	scripts/lint-scripts
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

generate: ## Regenerate the CRD and the reference pages from the Rust types
	UPDATE_GENERATED=1 cargo test --workspace generated

include clients/clients.mk e2e/cluster/cluster.mk e2e/proof.mk
