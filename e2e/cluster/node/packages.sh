#!/usr/bin/env bash
# Installs the Debian packages that the node needs, if any is missing, and puts promtool into the cache.
set -euo pipefail
# shellcheck source=e2e/cluster/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../common.sh"

command -v apt-get >/dev/null || die "without Docker, the cluster needs Debian or one of its relatives"
command -v go >/dev/null || die "without Docker, the cluster is built from source, which needs Go 1.26 or later"

wanted=(catatonit conntrack containernetworking-plugins iproute2 iptables jq nftables openssl python3 python3-venv runc)
compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || wanted+=(postgresql)
"$repository/scripts/need-packages" "${wanted[@]}"

# Unpacked and not installed, because the package would also start a Prometheus server.
if ! command -v promtool >/dev/null && [[ ! -x $cache/bin/promtool ]]; then
  say "fetching promtool"
  apt-get update -qq
  package=prometheus
  [[ -z $(apt-cache madison promtool) ]] || package=promtool
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  chmod 777 "$scratch"
  (cd "$scratch" && apt-get download -qq "$package" && dpkg-deb --extract ./*.deb files)
  install -D "$scratch/files/usr/bin/promtool" "$cache/bin/promtool"
fi
