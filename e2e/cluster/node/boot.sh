#!/usr/bin/env bash
# The first process of the node's namespaces. When it ends, so does everything in them.
# usage: boot.sh STATE_FOLDER
set -euo pipefail
# shellcheck source=e2e/cluster/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/../common.sh"
state=$1
# These addresses exist only in the node's own network namespace.
address=10.244.0.1
services=10.96.0

isolate_mounts() {
  mount -t sysfs sysfs /sys
  mount -t tmpfs tmpfs /sys/fs/cgroup
  local controllers folder setting
  while IFS=: read -r _ controllers _; do
    grep --quiet "^/sys/fs/cgroup/${controllers#name=}/" "$state/cgroups" || continue
    folder=/sys/fs/cgroup/${controllers#name=}
    mkdir "$folder"
    mount -t cgroup -o "${controllers/#name=/none,name=}" cgroup "$folder"
  done </proc/self/cgroup

  mount -t tmpfs tmpfs /run
  mkdir /run/node
  cp --recursive "$here/node/config/." /run/node
  for folder in /var/lib /var/log /opt /usr/libexec; do
    mkdir -p "$state/root$folder"
    mount --bind "$state/root$folder" "$folder"
  done
  mount --bind /dev/null /dev/kmsg

  # Kernel-wide settings are the host's, so the node cannot write them. The kubelet insists on the values
  # of six, and is shown those.
  mount --bind /proc/sys/net /proc/sys/net
  mount --rbind /proc/sys /proc/sys
  mount -o remount,bind,ro /proc/sys
  for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
    kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
    echo "${setting#*=}" >"/run/node/${setting//\//.}"
    mount --bind "/run/node/${setting//\//.}" "/proc/sys/${setting%=*}"
  done
  mount --make-rshared /
}

make_network() {
  hostname node
  ip link set lo up
  # Without an address of its own, the bridge would change it whenever a pod leaves.
  ip link add cni0 address 02:00:00:00:00:01 type bridge
  ip address add "$address/24" dev cni0
  ip link set cni0 up
  ip route add default dev cni0
  echo 1 >/proc/sys/net/ipv4/ip_forward
  echo 1 >/proc/sys/net/bridge/bridge-nf-call-iptables
}

make_credentials() {
  local key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 30) token
  openssl req -x509 "${key[@]}" -subj /CN=cluster-ca -keyout ca.key -out ca.crt
  openssl req -x509 "${key[@]}" -subj /CN=kube-apiserver -keyout server.key -out server.crt -CA ca.crt -CAkey ca.key \
    -addext basicConstraints=CA:FALSE -addext "subjectAltName=IP:$address,IP:$services.1,DNS:kubernetes.default.svc"
  openssl ecparam -name prime256v1 -genkey -noout -out accounts.key
  token=$(openssl rand -hex 16)
  echo "$token,admin,admin,system:masters" >tokens.csv
  export KUBECONFIG=$state/kubeconfig
  kubectl config set-cluster node --server "https://$address:6443" --certificate-authority ca.crt --embed-certs
  kubectl config set-credentials admin --token "$token"
  kubectl config set-context node --cluster node --user admin
  kubectl config use-context node
  cp "$KUBECONFIG" kubeconfig
}

launch() { "$@" >"$state/logs/$1.log" 2>&1 & }

isolate_mounts
make_network
cd /run/node
make_credentials

launch containerd --config containerd.toml
launch etcd --data-dir /run/node/etcd --unsafe-no-fsync --log-level warn
launch kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address "$address" \
  --service-cluster-ip-range "$services.0/16" --tls-cert-file server.crt --tls-private-key-file server.key \
  --token-auth-file tokens.csv --authorization-mode RBAC --enable-admission-plugins OwnerReferencesPermissionEnforcement \
  --service-account-issuer https://kubernetes.default.svc --service-account-key-file accounts.key \
  --service-account-signing-key-file accounts.key --kubelet-preferred-address-types InternalIP --cert-dir /run/node

wait_for containerd ctr version
for image in "$state"/images/*.tar; do ctr --namespace k8s.io images import --local "$image"; done
wait_for "the API server" kubectl get --raw /readyz

# On a busy machine, a missed heartbeat must not cost the only node its pods.
launch kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 --root-ca-file ca.crt \
  --service-account-private-key-file accounts.key --node-monitor-grace-period 1h --kube-api-qps 100 --kube-api-burst 200
launch kube-scheduler --kubeconfig kubeconfig --leader-elect=false --secure-port 0
echo "maxOpenFiles: $(ulimit -Hn)" >>kubelet.yaml
launch kubelet --config kubelet.yaml --kubeconfig kubeconfig --node-ip "$address"
launch coredns -conf Corefile
wait_for "the kubelet" kubectl wait --for condition=Ready node/node --timeout 60s
launch kube-proxy --kubeconfig kubeconfig --proxy-mode nftables --conntrack-max-per-core 0 --oom-score-adj 0 \
  --cluster-cidr "$address/24"
wait_for "the default service account" kubectl get serviceaccount default
has_service_rules() { [[ $(nft list ruleset) == *"$services.1 "* ]]; }
wait_for kube-proxy has_service_rules

touch "$state/booted"
wait
