"""How long 200 endpoints take to converge, and the operator's peak memory. Run by `make e2e-bench`."""

import json
import re
import time

from harness import objects
from harness.kube import Namespace, run, until
from harness.release import Release, containerd, total
from harness.tenant import metadata

ENDPOINTS = 200
STATUS_WRITES = 'graphql_tx_operator_writes_total{kind="Status"}'
TARGET_SECONDS = 30
TARGET_MIB = 64


def memory_mib(release: Release, pod: str) -> dict[str, float]:
    container = release.container(pod)
    [process] = [line.split()[1] for line in containerd("tasks", "list").splitlines() if line.startswith(container)]
    status = run("node-exec", "cat", f"/proc/{process}/status")
    return {name: int(kib) / 1024 for name, kib in re.findall(r"^(VmHWM|RssAnon):\s+(\d+)", status, re.MULTILINE)}


def test_many_endpoints(release: Release) -> None:
    """Half are in Deployment mode with no replicas, so the time is the operator's and not the kubelet's."""
    release.upgrade({"resyncInterval": "15s"})
    leader = release.leader()
    space = Namespace.create("many")
    space.apply(objects.secret("database", uri="postgresql://db/app"), objects.secret("admin", secret="secret"))
    spec = {"replicas": 0, "metadata": {"inline": metadata(*(f"table_{index}" for index in range(20)))}}
    endpoints = [
        objects.endpoint(f"app-{index}", **spec, **(objects.DEPLOYMENT_MODE if index % 2 else {}))
        for index in range(ENDPOINTS)
    ]

    started = time.monotonic()
    space.kubectl("create", "-f-", stdin="\n".join(map(json.dumps, endpoints)))
    created = time.monotonic() - started
    # Listing them all, again and again, would take much of the processor that is being measured.
    until("a status for each", lambda: total(release.metrics(leader), STATUS_WRITES) >= ENDPOINTS)
    configured = '-o=jsonpath={.items[*].status.conditions[?(@.type=="Configured")].status}'
    until("all to be configured", lambda: space.kubectl("get", "gqltx", configured).split() == ["True"] * ENDPOINTS)
    seconds = time.monotonic() - started
    assert len(space.items("deployments")) == ENDPOINTS // 2

    release.reconcile_everything_again()
    memory = memory_mib(release, leader)
    print(f"\n{ENDPOINTS} endpoints converged in {seconds:.1f} s, of which creating them took {created:.1f} s")
    print(f"the leader's peak RSS: {memory['VmHWM']:.1f} MiB; heap and stacks now: {memory['RssAnon']:.1f} MiB")
    assert seconds < TARGET_SECONDS
    assert memory["VmHWM"] < TARGET_MIB
