"""What the chart renders."""

import json
import re
from pathlib import Path

import pytest
import yaml

from harness.kube import REPOSITORY, CommandError, Object, documents, run
from harness.release import CHART, render

ON = {"enabled": True}
EVERYTHING = {
    "certManager": ON,
    "networkPolicy": ON | {"metricsFrom": [{"namespaceSelector": {"matchLabels": {"team": "monitoring"}}}]},
    "rollouts": ON,
    "monitoring": {"podMonitor": ON, "alerts": ON, "dashboard": ON},
    "watchNamespaces": ["shop", "123"],
    "podLabels": {"team": "a: b"},
}


def of_kind(values: Object, kind: str) -> list[Object]:
    return [item for item in documents(render(values)) if item["kind"] == kind]


@pytest.mark.parametrize("values", [{}, EVERYTHING], ids=["defaults", "everything"])
def test_it_lints_and_renders_the_same_every_time(values: Object) -> None:
    run("helm", "lint", "--strict", "--kube-version=1.30.0", CHART, "--values=-", stdin=json.dumps(values))
    assert render(values) == render(values)
    assert of_kind(values, "Secret") == []
    assert "caBundle" not in of_kind(values, "MutatingWebhookConfiguration")[0]["webhooks"][0]["clientConfig"]


@pytest.mark.parametrize("values", [{"replica": 2}, {"resyncInterval": 15}, {"webhook": {"failurePolicy": "Open"}}])
def test_a_wrong_value_is_refused_by_name(values: Object) -> None:
    with pytest.raises(CommandError, match=f"(?s)schema.*{next(iter(values))}"):
        render(values)


def test_cert_manager_fills_the_secret_and_the_bundle_that_the_operator_leaves_alone() -> None:
    certificate = of_kind(EVERYTHING, "Certificate")[0]
    assert certificate["spec"]["secretName"] == "graphql-tx-operator-tls"
    assert certificate["spec"]["dnsNames"] == ["graphql-tx-operator.system.svc"]
    assert certificate["spec"]["issuerRef"]["name"] in [
        item["metadata"]["name"] for item in of_kind(EVERYTHING, "Issuer")
    ]
    annotations = of_kind(EVERYTHING, "MutatingWebhookConfiguration")[0]["metadata"]["annotations"]
    assert annotations["cert-manager.io/inject-ca-from"] == f"system/{certificate['metadata']['name']}"
    assert "mutatingwebhookconfigurations" not in json.dumps(of_kind(EVERYTHING, "ClusterRole"))


def test_rights_over_other_workloads_come_only_with_rollouts() -> None:
    assert "statefulsets" not in render({})
    assert "statefulsets" in render({"rollouts": ON})


def test_the_alerts_fire_when_they_should() -> None:
    run("promtool", "test", "rules", CHART / "tests/alerts.yaml")
    assert of_kind(EVERYTHING, "PrometheusRule")[0]["spec"] == yaml.safe_load((CHART / "files/alerts.yaml").read_text())


def test_each_alert_has_a_test_and_a_section_of_the_runbook() -> None:
    alerts = re.findall(r"alert: (\w+)", (CHART / "files/alerts.yaml").read_text())
    assert alerts == re.findall(r"- alertname: (\w+)", (CHART / "tests/alerts.yaml").read_text())
    assert alerts == re.findall(r"^## (GraphQLTx\w+)", (REPOSITORY / "docs/runbook.md").read_text(), re.MULTILINE)


def test_the_dashboards_queries_are_promql(tmp_path: Path) -> None:
    panels = json.loads(of_kind(EVERYTHING, "ConfigMap")[0]["data"]["graphql-tx.json"])["panels"]
    queries = [
        target["expr"].replace("$__rate_interval", "5m") for panel in panels for target in panel.get("targets", [])
    ]
    rules = [{"record": f"query_{index}", "expr": query} for index, query in enumerate(queries)]
    (tmp_path / "rules.yaml").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"{len(queries)} rules found" in run("promtool", "check", "rules", tmp_path / "rules.yaml")
