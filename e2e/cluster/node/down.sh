#!/usr/bin/env bash
# Ends the node that up.sh started, and removes its cgroups.
# usage: down.sh STATE_FOLDER
set -euo pipefail
# shellcheck source=e2e/cluster/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../common.sh"
state=$1

# After a reboot the id may be another program's, so its command line must name this node.
if [[ -e $state/pid ]] && grep --quiet --no-messages --null-data --line-regexp --fixed-strings "$state" "/proc/$(<"$state/pid")/cmdline"; then
  kill -KILL "$(<"$state/pid")"
fi

remove() { [[ ! -d $1 ]] || find "$1" -depth -type d -exec rmdir {} +; }
if [[ -e $state/cgroups ]]; then
  while read -r group; do wait_for "the node's processes to leave $group" remove "$group"; done <"$state/cgroups"
fi
