"""A Helm release of the chart, and the operator that it runs."""

import json
import re
from dataclasses import dataclass

from harness.kube import REPOSITORY, TIMEOUT, Namespace, Object, run, until

CHART = REPOSITORY / "charts/graphql-tx"
CRD = "crd/graphqltxendpoints.graphql-tx.dev"
OPERATOR = "graphql-tx-operator"
PODS = f"app.kubernetes.io/name={OPERATOR}"


def render(values: Object, *flags: str) -> str:
    command = ["template", "graphql-tx", str(CHART), "--namespace=system", "--kube-version=1.30.0", "--values=-"]
    return run("helm", *command, *flags, stdin=json.dumps(values))


def total(metrics: str, name: str) -> float:
    """The sum of a metric over its labels."""
    return sum(float(value) for value in re.findall(rf"^{name}(?:{{.*}})? (\S+)$", metrics, re.MULTILINE))


@dataclass(frozen=True)
class Release:
    space: Namespace

    def helm(self, *arguments: str, values: Object | None = None) -> None:
        run("helm", "--namespace", self.space.name, *arguments, "--wait", TIMEOUT, stdin=json.dumps(values))

    def install(self, values: Object) -> None:
        self.helm("install", "graphql-tx", str(CHART), "--values=-", values=values)

    def upgrade(self, values: Object) -> None:
        self.helm("upgrade", "graphql-tx", str(CHART), "--reuse-values", "--values=-", values=values)
        self.space.rolled_out(OPERATOR)

    @property
    def webhook(self) -> str:
        return f"mutatingwebhookconfiguration/{OPERATOR}-{self.space.name}"

    def metrics(self, pod: str) -> str:
        return self.space.from_pod(pod, 8081, "/metrics")

    def leader(self) -> str:
        def find() -> str | None:
            pod = self.space.get(f"lease/{OPERATOR}")["spec"].get("holderIdentity")
            leads = pod in self.space.pods(PODS) and total(self.metrics(pod), "graphql_tx_operator_leader") == 1
            return str(pod) if leads else None

        return until("a leader", find)

    def count(self, metric: str) -> float:
        return total(self.metrics(self.leader()), f"graphql_tx_operator_{metric}")

    def reconcile_everything_again(self) -> None:
        """Waits for three rounds' worth of reconciles."""
        endpoints = len(self.space.get("gqltx", "--all-namespaces")["items"])
        target = self.count("reconciles_total") + 3 * endpoints
        until("more reconciles", lambda: self.count("reconciles_total") >= target)

    def container(self, pod: str) -> str:
        return str(self.space.get(f"pod/{pod}")["status"]["containerStatuses"][0]["containerID"].split("//")[1])


def containerd(*arguments: str) -> str:
    return run("node-exec", "ctr", "--namespace", "k8s.io", *arguments)
