#!/usr/bin/env bash
# Builds the programs that go.mod pins into the cache, and prints the folder that holds them.
# usage: build.sh [PROGRAM...]    With no name, it builds them all.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

declare -A packages=(
  [helm]=helm.sh/helm/v4/cmd/helm
  [kubectl]=k8s.io/kubernetes/cmd/kubectl
  [kube-apiserver]=k8s.io/kubernetes/cmd/kube-apiserver
  [kube-controller-manager]=k8s.io/kubernetes/cmd/kube-controller-manager
  [kube-scheduler]=k8s.io/kubernetes/cmd/kube-scheduler
  [kube-proxy]=k8s.io/kubernetes/cmd/kube-proxy
  [kubelet]=k8s.io/kubernetes/cmd/kubelet
  [etcd]=go.etcd.io/etcd/server/v3
  [containerd]=github.com/containerd/containerd/v2/cmd/containerd
  [containerd-shim-runc-v2]=github.com/containerd/containerd/v2/cmd/containerd-shim-runc-v2
  [ctr]=github.com/containerd/containerd/v2/cmd/ctr
  [coredns]=./coredns
)
(($# > 0)) || set -- "${!packages[@]}"

bin=${XDG_CACHE_HOME:-$HOME/.cache}/graphql-tx/cluster-tools/$(cat go.mod coredns/main.go | sha256sum | cut -c1-12)
mkdir -p "$bin"
exec 9>"$bin/.lock"
flock 9

version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' go.mod)
IFS=. read -r major minor _ <<<"${version#v}"
stamp=k8s.io/component-base/version

for program in "$@"; do
  [[ -x $bin/$program ]] && continue
  echo "Building $program. All the cluster's programs take about 10 minutes, once." >&2
  CGO_ENABLED=0 go build -buildvcs=false -tags no_btrfs,no_devmapper,no_zfs -gcflags=all=-dwarf=false \
    -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=$major -X $stamp.gitMinor=$minor" \
    -o "$bin/$program.new" "${packages[$program]}"
  mv "$bin/$program.new" "$bin/$program"
done
echo "$bin"
