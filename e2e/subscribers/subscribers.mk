.PHONY: bench-subscribers

bench-subscribers: ## Measure memory and latency with 10,000 subscribers
	cargo build --locked --release --package graphql-tx --package graphql-tx-subscribers
	$(TARGET_DIR)/release/graphql-tx-subscribers $(TARGET_DIR)/release/graphql-tx
