.PHONY: bench bench-subscribers chaos chaos-short fuzz release harnesses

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
	peer=$$(e2e/bench/postgraphile/install.sh) && \
	$(TARGET_DIR)/debug/graphql-tx-bench --sidecar $(RELEASE_SIDECAR) throughput --postgraphile "$$peer"

# Its clients run library code, which the other harnesses leave unoptimised.
bench-subscribers: ## Measure memory and latency with 10,000 subscribers
	cargo build --locked --release --package graphql-tx --package graphql-tx-bench
	$(TARGET_DIR)/release/graphql-tx-bench --sidecar $(RELEASE_SIDECAR) subscribers

chaos: harnesses $(RELEASE_SIDECAR) ## Check 100,000 transactions under 200 faults (CHAOS_SEED, CHAOS_TRANSACTIONS, CHAOS_FAULTS)
	$(TARGET_DIR)/debug/graphql-tx-chaos --sidecar $(RELEASE_SIDECAR)

chaos-short: binaries ## The same in about a minute, with each kind of fault once
	$(TARGET_DIR)/debug/graphql-tx-chaos --sidecar $(SIDECAR) --transactions 2000 --faults 14

fuzz: ## Send seeded bad input to the parsers and the protocols (FUZZ_SEED, FUZZ_SCALE)
	cargo test --locked --workspace --exclude graphql-tx-operator --test fuzz
