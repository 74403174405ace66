#!/usr/bin/env bash
# Starts a kind cluster, and loads the images that the Dockerfiles build.
# usage: up.sh STATE_FOLDER
set -euo pipefail
# shellcheck source=e2e/cluster/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../common.sh"
state=$1

for program in kind kubectl helm promtool openssl python3; do
  command -v "$program" >/dev/null || die "with Docker, the suite needs $program on the PATH"
done

make --directory "$repository" images
images=(graphql-tx-shop:local)
for name in graphql-tx graphql-tx-operator; do
  # The second tag stands for a newer release in the test of an upgrade.
  docker tag "$name:$version" "$name:next"
  images+=("$name:$version" "$name:next")
done

cluster=graphql-tx-$$
echo "$cluster" >"$state/kind-cluster"
kind create cluster --name "$cluster" --config "$here/kind/cluster.yaml" --kubeconfig "$state/kubeconfig" --wait 5m
kind load docker-image --name "$cluster" "${images[@]}"
write_wrapper "$state/bin/node-exec" docker exec "$cluster-control-plane"
