"""The container files, checked as far as they can be without a Docker engine."""

import os
import re
import shlex
import shutil
import subprocess

import pytest
import yaml

from gateway.config import load_config
from gateway.config.preflight import check_config
from gateway.errors import StartupError
from tests.harness import ROOT, monitoring, tool, wait_for
from tests.harness.gateways import COMMAND


def compose(*flags, folder=ROOT):
    command = [tool("docker-compose", "apt-get install docker-compose"), *flags, "config"]
    return yaml.safe_load(subprocess.check_output(command, cwd=folder))["services"]


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    empty = tmp_path_factory.mktemp("compose") / "empty.env"
    empty.touch()
    # The empty file stands in for a developer's own .env.
    return compose("--env-file", empty, "--profile", "demo", "--profile", "clickhouse")


@pytest.fixture
def checkout(tmp_path):
    """A copy of the files that Compose reads, for the manual's commands to change."""
    shutil.copytree(ROOT / "deploy", tmp_path / "checkout/deploy")
    shutil.copy(ROOT / "docker-compose.yml", tmp_path / "checkout")
    return tmp_path / "checkout"


def follow_the_manual(heading, checkout, container=None):
    """Run a section's commands. `exec` runs here, with the container's variables."""
    section = (ROOT / "docs/operations.md").read_text().split(f"### {heading}\n")[1]
    commands = re.search(r"```bash\n(.*?)```", section, re.DOTALL)[1]
    variables = shlex.join(f"{name}={value}" for name, value in (container or {}).items())
    docker = f"""docker() {{
        [[ "${{*:1:5}}" == "compose exec -T gateway bardo-gateway" ]] || return 0
        env {variables} {shlex.join(COMMAND)} "${{@:6}}"
    }}
    """
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.check_output(
        ["bash", "-euc", docker + commands], cwd=checkout, env=environment, text=True
    )


def gateway_variables(service, checkout, volume):
    """Return the image's and the service's BARDO_* variables, with the mounts' paths on this host."""
    image = dict(re.findall(r"(BARDO_\w+)=(\S+)", (ROOT / "Dockerfile").read_text()))
    mounts = {mount.split(":")[1]: mount.split(":")[0] for mount in service["volumes"]}
    paths = {
        inside: str(volume if source == "gateway-data" else checkout / source)
        for inside, source in mounts.items()
    }
    paths["/etc/bardo/gateway.toml"] = paths["/etc/bardo"] + "/gateway.toml"
    variables = image | service["environment"]
    return {n: paths.get(v, v) for n, v in variables.items() if n.startswith("BARDO_")}


def test_secrets_and_edited_settings_reach_their_containers(checkout):
    (checkout / ".env").write_text("MISTRAL_API_KEY=from-the-file\n")
    gateway, alertmanager = map(compose(folder=checkout).get, ("gateway", "alertmanager"))
    assert gateway["environment"]["MISTRAL_API_KEY"] == "from-the-file"
    sources = [mount.partition(":")[0] for mount in gateway["volumes"] if mount[0] in "./"]
    assert [(checkout / source).is_dir() for source in sources] == [True]
    assert (alertmanager["user"], alertmanager["cap_add"]) == ("root", ["DAC_OVERRIDE"])


def test_a_plain_up_stays_on_the_clickhouse_ledger(services, checkout):
    assert not services["gateway"]["environment"]["BARDO_LEDGER__URL"]
    follow_the_manual("The ledger in ClickHouse", checkout)
    later = compose(folder=checkout)
    server = later["clickhouse"]["environment"]
    assert re.fullmatch("[0-9a-f]{32}", server["CLICKHOUSE_PASSWORD"])
    url = "clickhouse://{CLICKHOUSE_USER}:{CLICKHOUSE_PASSWORD}@clickhouse:8123/{CLICKHOUSE_DB}"
    assert later["gateway"]["environment"]["BARDO_LEDGER__URL"] == url.format(**server)


def test_images_are_pinned_ports_are_on_loopback_and_mounts_exist(services):
    for name, service in services.items():
        assert "build" in service or service["image"].rpartition(":")[2].lstrip("v")[0].isdigit()
        assert "healthcheck" in service or name == "gateway"  # whose image has one
        assert all(str(port).startswith("127.0.0.1:") for port in service.get("ports", ()))
        sources = [volume.partition(":")[0] for volume in service.get("volumes", ())]
        assert all((ROOT / source).exists() for source in sources if "/" in source)


def test_metrics_reach_prometheus_by_one_way_only(services):
    config = load_config(ROOT / "deploy/gateway.toml")
    environment = services["gateway"]["environment"] | {
        "OTEL_EXPORTER_OTLP_ENDPOINT": "127.0.0.1:1"
    }
    assert "metrics" not in check_config(config, environment)
    collector = yaml.safe_load((ROOT / "deploy/otel-collector/config.yml").read_text())
    assert list(collector["service"]["pipelines"]) == ["traces"]


def test_the_dockerfile_passes_hadolint():
    subprocess.run([tool("hadolint"), "Dockerfile"], cwd=ROOT, check=True)


@pytest.mark.slow
def test_the_manual_locks_the_gateway_and_prometheus_and_the_demo_go_on(
    services, checkout, start_process, tmp_path, monkeypatch, cleanup
):
    volume = tmp_path / "volume"
    container = gateway_variables(services["gateway"], checkout, volume)
    gateway = start_process(data_dir=volume, env=container)
    assert gateway.http.get("/metrics").status_code == 200
    admin = gateway.using(follow_the_manual("Locking the gateway", checkout, container).strip())
    assert gateway.http.get("/metrics").status_code == 401

    monkeypatch.setattr(monitoring, "ROOT", checkout)
    prometheus = cleanup.enter_context(monitoring.prometheus(tmp_path, gateway.http_address))
    shutil.copy(checkout / "deploy/prometheus/metrics.key", tmp_path / "prometheus")
    locked = compose("--profile", "demo", folder=checkout)
    demo = locked["demo-traffic"]
    arguments = [a.replace("gateway:4317", gateway.grpc_address) for a in demo["command"]]
    options = {"env": os.environ | demo["environment"], "stdout": subprocess.DEVNULL}
    with subprocess.Popen([*COMMAND, *arguments], **options) as traffic:
        try:
            wait_for(lambda: admin.spend()["total_requests"])
        finally:
            traffic.terminate()
    assert traffic.returncode == 0
    wait_for(lambda: prometheus.values("up") == [1])

    for name, value in gateway_variables(locked["gateway"], checkout, tmp_path / "new").items():
        monkeypatch.setenv(name, value)
    with pytest.raises(StartupError, match="make a key first"):
        check_config(load_config(), {})
