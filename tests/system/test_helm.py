"""The Helm chart, against a real API server and etcd on loopback. No pod is run. See `make helm`."""

import base64
import json
import os
import secrets
import subprocess
import tomllib

import pytest
import yaml

from gateway import __version__
from gateway.config import load_config
from tests.harness import ROOT, free_port, tool, wait_for
from tests.harness.gateways import COMMAND, Caller

pytestmark = pytest.mark.helm

CHART = ROOT / "deploy/helm/bardo-gateway"
INSTALL = "from conda-forge, kubernetes-helm, kubernetes-server, kubernetes-client and etcd"
MONITORING = {
    name: {"enabled": True} for name in ("serviceMonitor", "prometheusRule", "dashboards")
}
CONFIG = {
    "spread_pct": "${env:MARGIN}",
    "limits": {"queue_events": 2_000_000},
    "budgets": [{"tenant": "acme", "period": "day", "limit_usd": 2.5}],
}


class Cluster:
    """Runs helm and kubectl with a home of their own, so that they reach no other cluster."""

    def __init__(self, folder):
        self.folder = folder
        self._env = {"HOME": str(folder), "KUBECONFIG": str(folder / "kubeconfig")}

    def run(self, program, *arguments, given=None):
        command = [tool(program, INSTALL), *map(str, arguments)]
        options = {"input": json.dumps(given), "env": self._env, "timeout": 180}
        return subprocess.run(command, capture_output=True, text=True, check=False, **options)

    def output(self, *command, given=None):
        result = self.run(*command, given=given)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def install(self, release, values):
        self.output("helm", "upgrade", "--install", release, CHART, "-f", "-", given=values)

    def get(self, kind, name):
        return json.loads(self.output("kubectl", "get", kind, name, "-o", "json"))

    def create(self, resource, *flags):
        return self.output("kubectl", "create", "-f", "-", *flags, given=resource)


def custom_resource(kind):
    """The Prometheus Operator's name for a kind, without its schema."""
    group, plural = "monitoring.coreos.com", f"{kind.lower()}s"
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{plural}.{group}"},
        "spec": {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": "v1", "served": True, "storage": True, "schema": schema}],
        },
    }


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, token, port = tmp_path_factory.mktemp("cluster"), secrets.token_hex(), free_port()
    etcd, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    (folder / "tokens").write_text(f"{token},admin,1,system:masters\n")
    subprocess.run([tool("openssl"), "genrsa", "-out", folder / "accounts.key"], check=True)
    commands = [
        f"""etcd --unsafe-no-fsync --listen-client-urls {etcd} --advertise-client-urls {etcd}
        --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --initial-cluster default={peer}""",
        f"""kube-apiserver --etcd-servers {etcd} --bind-address 127.0.0.1 --secure-port {port}
        --advertise-address 127.0.0.1 --endpoint-reconciler-type none --cert-dir .
        --token-auth-file tokens --authorization-mode RBAC --service-cluster-ip-range 10.0.0.0/24
        --service-account-issuer test --service-account-key-file accounts.key
        --service-account-signing-key-file accounts.key""",
    ]
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": "apiserver.crt"}
    settings = {
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(settings))
    cluster, started = Cluster(folder), []
    try:
        for name, *flags in map(str.split, commands):
            with (folder / f"{name}.log").open("w") as log:
                command = [tool(name, INSTALL), *flags]
                started.append(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
        wait_for(lambda: cluster.run("kubectl", "get", "namespace", "default").returncode == 0, 180)
        cluster.output("kubectl", "create", "serviceaccount", "default")
        strictest = "pod-security.kubernetes.io/enforce=restricted"
        cluster.output("kubectl", "label", "namespace", "default", strictest)
        for kind in "ServiceMonitor", "PrometheusRule":
            cluster.create(custom_resource(kind))
        cluster.output("kubectl", "wait", "--for=condition=Established", "crd", "--all")
        yield cluster
    finally:
        for process in started:
            process.kill()
            process.wait()


def secret(cluster, name, key, optional=False):
    value = cluster.get("secret", name)["data"].get(key)
    return "" if optional and not value else base64.b64decode(value).decode()


def start_as_the_pod(cluster, workload, folder, cleanup):
    """Run the container's command here, with its mounts in a folder and its ports on loopback."""
    pod = workload["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    claims = [claim["metadata"] for claim in workload["spec"].get("volumeClaimTemplates", ())]
    volumes = [*pod["volumes"], *({"name": claim["name"], "emptyDir": {}} for claim in claims)]
    admitted = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "gateway"}}
    cluster.create(admitted | {"spec": pod | {"volumes": volumes}}, "--dry-run=server")

    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    for volume in volumes:
        (inside := folder / mounts[volume["name"]][1:]).mkdir(parents=True)
        if source := volume.get("configMap"):
            for name, text in cluster.get("configmap", source["name"])["data"].items():
                (inside / name).write_text(text)
    ports = {port["name"]: f"127.0.0.1:{free_port()}" for port in container["ports"]}
    here = {f"0.0.0.0:{port['containerPort']}": ports[port["name"]] for port in container["ports"]}
    env = {"PATH": os.environ["PATH"], "PYTHONPATH": str(ROOT)}
    for entry in container["env"]:
        value = entry.get("value") or secret(cluster, **entry["valueFrom"]["secretKeyRef"])
        is_mounted = value.startswith(tuple(mounts.values()))
        env[entry["name"]] = f"{folder}{value}" if is_mounted else here.get(value, value)

    assert container["command"][0] == "bardo-gateway"
    with (folder / "log").open("w") as log:
        command = [*COMMAND, *container["command"][1:]]
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=log)
    cleanup.enter_context(process)
    cleanup.callback(process.kill)
    assert process.stdout.readline(), (folder / "log").read_text()
    gateway = Caller()
    gateway.connect(ports["grpc"], ports["http"])
    cleanup.callback(gateway.disconnect)
    for kind in "startup", "liveness", "readiness":
        probe = container[f"{kind}Probe"]["httpGet"]
        gateway.http.get(f"http://{ports[probe['port']]}{probe['path']}").raise_for_status()
    assert '"level": "warning"' not in (folder / "log").read_text()
    return gateway


def test_the_chart_passes_lint_and_refuses_what_cannot_work(tmp_path):
    helm = Cluster(tmp_path)
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == __version__
    for values in {}, {"ledger": {"existingSecret": "db"}, **MONITORING}:
        (file := tmp_path / "values.yaml").write_text(json.dumps(values))
        helm.output("helm", "lint", "--strict", CHART, "-f", file)
    for setting, reason in {
        "replicas=2": "the embedded ledger is for one pod",
        "config.ledger.url=clickhouse://db": "not under config",
        "tls.requireClientCertificates=true": "needs tls.secretName",
    }.items():
        assert reason in helm.run("helm", "template", CHART, "--set", setting).stderr


def test_a_fresh_install_is_locked_and_scraped_and_keeps_its_keys(cluster, tmp_path, cleanup):
    name = "one-bardo-gateway"
    cluster.install("one", {})
    admin = secret(cluster, f"{name}-keys", "admin")
    cluster.install(
        "one", {"config": CONFIG, "env": [{"name": "MARGIN", "value": "20"}], **MONITORING}
    )
    workload = cluster.get("statefulset", name)
    assert workload["spec"]["replicas"] == 1
    gateway = start_as_the_pod(cluster, workload, tmp_path, cleanup)

    assert gateway.http.get("/metrics").status_code == 401
    sender = gateway.using(secret(cluster, f"{name}-keys", "ingest"))
    sender.post({"type": "InferenceEnd", "tenant_id": "acme", "cost_usd": 1})
    assert gateway.using(admin).spend()["total_spend_usdc"] == 1.2
    monitor = cluster.get("servicemonitor", name)["spec"]
    pods = cluster.get("service", f"{name}-pods")
    assert monitor["selector"]["matchLabels"].items() <= pods["metadata"]["labels"].items()
    assert (
        pods["spec"]["selector"].items()
        <= workload["spec"]["template"]["metadata"]["labels"].items()
    )
    prometheus = gateway.using(
        secret(cluster, **monitor["endpoints"][0]["authorization"]["credentials"])
    )
    assert prometheus.metric("bardo_budget_limit_usd") == 2.5
    assert prometheus.metric("bardo_gateway_queue_max_events") == 2_000_000

    rules = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())
    assert cluster.get("prometheusrule", name)["spec"] == rules
    for board in ROOT.glob("grafana/dashboards/*.json"):
        shown = cluster.get("configmap", f"{name}-{board.stem}")["data"]
        assert shown == {f"bardo-{board.name}": board.read_text()}


def test_with_clickhouse_it_is_replicas_that_have_time_to_drain(
    cluster, new_clickhouse_url, tmp_path, cleanup
):
    name = "two-bardo-gateway"
    cluster.install("two", {"ledger": {"url": new_clickhouse_url()}})
    workload = cluster.get("deployment", name)
    assert workload["spec"]["replicas"] == 2
    assert (
        cluster.get("poddisruptionbudget", name)["spec"]["selector"] == workload["spec"]["selector"]
    )
    assert cluster.get("service", name)["spec"]["sessionAffinity"] == "ClientIP"
    gateway = start_as_the_pod(cluster, workload, tmp_path, cleanup)
    admin = gateway.using(secret(cluster, f"{name}-keys", "admin"))
    assert admin.post({"type": "InferenceEnd", "cost_usd": 1})["accepted"] == 1
    assert not (tmp_path / "tmp/ledger").exists()
    config = load_config(tmp_path / "etc/bardo/gateway.toml")
    waits = (
        config.shutdown.delay_seconds,
        config.shutdown.scrape_seconds,
        config.proxy.shutdown_seconds,
    )
    assert min(waits) > 0
    assert sum(waits) < workload["spec"]["template"]["spec"]["terminationGracePeriodSeconds"]


def test_the_files_for_tls_are_where_the_settings_say(cluster):
    cluster.install("tls", {"tls": {"secretName": "pems", "requireClientCertificates": True}})
    pod = cluster.get("statefulset", "tls-bardo-gateway")["spec"]["template"]["spec"]
    (folder,) = (m["mountPath"] for m in pod["containers"][0]["volumeMounts"] if m["name"] == "tls")
    settings = tomllib.loads(cluster.get("configmap", "tls-bardo-gateway")["data"]["gateway.toml"])
    assert sorted(settings["tls"].values()) == [
        f"{folder}/{n}" for n in ("ca.crt", "tls.crt", "tls.key")
    ]
