# shellcheck shell=bash
# Shared by the cluster scripts.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
repository=$(cd "$here/../.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/graphql-tx
# The images get the tag that the chart asks for, so that a plain `helm install` finds them.
version=$(sed -n 's/^appVersion: //p' "$repository/charts/graphql-tx/Chart.yaml")
export version cache

say() { echo "cluster: $*" >&2; }

die() {
  say "$*"
  exit 1
}

# usage: wait_for WHAT COMMAND...
wait_for() {
  local what=$1 deadline=$((SECONDS + 300))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || die "gave up waiting for $what"
    sleep 0.5
  done
}

# Writes a program that runs COMMAND with its own arguments appended.
# usage: write_wrapper PATH COMMAND...
write_wrapper() {
  local path=$1
  shift
  printf '#!/usr/bin/env bash\nexec %s"$@"\n' "$(printf '%q ' "$@")" >"$path"
  chmod +x "$path"
}

# Prints the folder of a Python environment that holds the named requirement files.
python_environment() {
  local python=python3 folder
  # The node's image of the shop holds the system's Python, so its packages must suit that one.
  [[ -x /usr/bin/python3 ]] && python=/usr/bin/python3
  folder=$cache/python-$({ "$python" --version; cat "$@" "$repository/examples/shop/requirements.txt"; } | cksum | cut -d' ' -f1)
  if [[ ! -e $folder/.complete ]]; then
    "$python" -m venv --clear "$folder" >&2
    "$folder/bin/pip" install --quiet --disable-pip-version-check "${@/#/--requirement=}" >&2
    touch "$folder/.complete"
  fi
  echo "$folder"
}
