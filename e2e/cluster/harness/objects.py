"""Manifests for the tests."""

from harness.kube import Object

LABEL = "graphql-tx.dev/endpoint"
OWNER = "graphql-tx.dev/owner"
OPS_PORT = 17481
ADMIN_SECRET = "an-admin-secret"
DEPLOYMENT_MODE = {"mode": "Deployment", "adminSecretRef": {"name": "admin", "key": "secret"}}


def manifest(version: str, kind: str, name: str, **content: object) -> Object:
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **content}


def secret(name: str, /, **keys: str) -> Object:
    return manifest("v1", "Secret", name, stringData=keys)


def config_map(name: str, files: dict[str, str]) -> Object:
    return manifest("v1", "ConfigMap", name, data=files)


def service(name: str, port: int) -> Object:
    return manifest("v1", "Service", name, spec={"selector": {"app": name}, "ports": [{"port": port}]})


def endpoint(name: str, /, **spec: object) -> Object:
    database = {"urlSecretRef": {"name": "database", "key": "uri"}}
    return manifest("graphql-tx.dev/v1alpha1", "GraphQLTxEndpoint", name, spec={"database": database, **spec})


def container(name: str, *arguments: str) -> Object:
    """Runs driver.py, in the shop's image."""
    return {
        "name": name,
        "image": "graphql-tx-shop:local",
        "command": ["python3", "-u", "/driver/driver.py", *arguments],
        "env": [{"name": "ADMIN_SECRET", "value": ADMIN_SECRET}],
        "volumeMounts": [{"name": "driver", "mountPath": "/driver"}],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }


def pod(name: str, endpoint: str | None, *arguments: str) -> Object:
    spec = {
        "containers": [container("app", *(arguments or ["idle"]))],
        "volumes": [{"name": "driver", "configMap": {"name": "driver"}}],
        "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        "terminationGracePeriodSeconds": 120,
    }
    result = manifest("v1", "Pod", name, spec=spec)
    result["metadata"]["labels"] = {"app": name} | ({LABEL: endpoint} if endpoint else {})
    return result


def deployment(name: str, endpoint: str | None, *arguments: str) -> Object:
    model = pod(name, endpoint, *arguments)
    template = {"metadata": {"labels": model["metadata"]["labels"]}, "spec": model["spec"]}
    return manifest(
        "apps/v1", "Deployment", name, spec={"selector": {"matchLabels": {"app": name}}, "template": template}
    )
