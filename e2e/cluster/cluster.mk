.PHONY: e2e e2e-bench cluster-up cluster-down images

e2e: ## Run the end-to-end suite on a throwaway Kubernetes cluster
	e2e/cluster/cluster.sh test suite

e2e-bench: release ## Time 200 endpoints and measure the operator's memory
	BINARIES=$(RELEASE) e2e/cluster/cluster.sh test -s bench

cluster-up: ## Start that cluster with the images loaded, for use by hand
	e2e/cluster/cluster.sh up

cluster-down: ## End it
	e2e/cluster/cluster.sh down

images: ## Build the images with Docker, under the names that the chart and the shop expect
	for name in graphql-tx graphql-tx-operator; do \
		docker build --target $$name --tag $$name:$$(sed -n 's/^appVersion: //p' charts/graphql-tx/Chart.yaml) . || exit; \
	done
	docker build --tag graphql-tx-shop:local examples/shop
