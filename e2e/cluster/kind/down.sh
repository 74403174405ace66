#!/usr/bin/env bash
# Deletes the kind cluster that up.sh started.
# usage: down.sh STATE_FOLDER
set -euo pipefail
[[ ! -e $1/kind-cluster ]] || kind delete cluster --name "$(<"$1/kind-cluster")" --kubeconfig "$1/kubeconfig"
