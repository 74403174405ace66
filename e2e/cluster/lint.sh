#!/usr/bin/env bash
# Lints and type-checks the cluster scripts, the suite and the shop.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=e2e/cluster/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

python=$(python_environment "$here/requirements.txt" "$here/requirements-lint.txt")
cd "$repository"
find e2e/cluster -name '*.sh' -exec "$python/bin/shellcheck" --external-sources {} +
cd "$here"
"$python/bin/ruff" check --no-cache --config pyproject.toml . ../../examples/shop
"$python/bin/ruff" format --no-cache --config pyproject.toml --check . ../../examples/shop
"$python/bin/mypy" --cache-dir "$cache/mypy" . ../../examples/shop
