#!/usr/bin/env bash
# Installs PostGraphile and its Node outside the checkout, and prints where.
set -euo pipefail

source=$(dirname "$(readlink -f "$0")")
target=${XDG_CACHE_HOME:-$HOME/.cache}/graphql-tx/postgraphile
mkdir -p "$target"
cp "$source"/{package.json,package-lock.json,server.js} "$target"
if ! cmp -s "$source/package-lock.json" "$target/node_modules/installed-lock.json"; then
  (cd "$target" && npm ci --no-audit --no-fund >&2)
  cp "$source/package-lock.json" "$target/node_modules/installed-lock.json"
fi
echo "$target"
