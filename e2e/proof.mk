.PHONY: bench chaos chaos-short fuzz release harnesses

RELEASE_SIDECAR ?= $(TARGET_DIR)/release/graphql-tx

# The harnesses share cores with what they test, so their own code is optimised. Their libraries are those
# that the tests have already built.
HARNESS_FLAGS := $(foreach crate,bench chaos,--config 'profile.dev.package.graphql-tx-$(crate).opt-level=3')

harnesses:
	cargo build --locked --workspace --exclude graphql-tx-operator $(HARNESS_FLAGS)

$(TARGET_DIR)/release/graphql-tx: release
release:
	cargo build --locked --release --package graphql-tx

bench: harnesses $(RELEASE_SIDECAR) ## Measure beside pgbench and PostGraphile (BENCH_ONLY, BENCH_ROUNDS, BENCH_SECONDS)
	peer=$$(e2e/bench/postgraphile/install.sh) && ulimit -n "$$(ulimit -H -n)" && \
	$(TARGET_DIR)/debug/graphql-tx-bench --sidecar $(RELEASE_SIDECAR) --postgraphile "$$peer"

chaos: harnesses $(RELEASE_SIDECAR) ## Check 100,000 transactions under 200 faults (CHAOS_SEED, CHAOS_TRANSACTIONS, CHAOS_FAULTS)
	$(TARGET_DIR)/debug/graphql-tx-chaos --sidecar $(RELEASE_SIDECAR)

chaos-short: binaries ## The same in about a minute, with each kind of fault once
	$(TARGET_DIR)/debug/graphql-tx-chaos --sidecar $(SIDECAR) --transactions 2000 --faults 14

fuzz: ## Send seeded bad input to the parsers and the protocols (FUZZ_SEED, FUZZ_SCALE)
	cargo test --locked --workspace --exclude graphql-tx-operator --test fuzz
