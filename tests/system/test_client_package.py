"""The bardo-client distribution, installed afresh and run outside the checkout.

`make packages` adds what is slow: pip beside bardo-gateway, other packages, and a real LiteLLM app.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZipFile

import pytest

from tests.emitters.environments import APPS
from tests.emitters.setups import SETUPS
from tests.emitters.variables import app_variables
from tests.harness import ROOT, tool
from tests.harness.mock_provider import MockProvider
from tests.harness.providers import stored
from tests.system.test_packages import FORMS, IN_FULL, VERSIONS, python

pytestmark = pytest.mark.timeout(900)

RELEASE = "5e6aa8e"
REPORT = """
import gateway
from gateway.client import instrument
client = instrument().client
with client.call("gpt-5", cost_usd=1):
    pass
assert client.flush()
print(gateway.__file__)
"""


def run(*command, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.check_output(command, text=True, env=inherited | variables)


def uv(*arguments):
    return run(tool("uv"), "--quiet", *arguments)


def install(*requirements):
    uv("pip", "install", "--python", "env", *requirements)


def versions():
    listed = json.loads(run(tool("uv"), "pip", "list", "--python", "env", "--format", "json"))
    return {package["name"]: package["version"] for package in listed}


def report(gateway, prelude="", **variables):
    """Report one call from the environment, and return the file that `gateway` came from."""
    before = gateway.all_spend()["total_spend_usdc"]
    variables |= {"BARDO_GRPC": gateway.grpc_address, "BARDO_HTTP": gateway.http_address}
    origin = run("env/bin/python", "-c", prelude + REPORT, **variables)
    assert gateway.all_spend()["total_spend_usdc"] == before + 1
    return origin


@pytest.fixture
def clock():
    return time.time  # the programs stamp their events with the real time


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    uv("build", "--out-dir", folder, ROOT / "client")  # the wheel is built from the sdist
    uv("build", "--wheel", "--out-dir", folder, ROOT)
    return SimpleNamespace(
        wheel=next(folder.glob("bardo_client-*.whl")),
        sdist=next(folder.glob("bardo_client-*.tar.gz")),
        git=f"git+file://{ROOT}#subdirectory=client",
        gateway=next(folder.glob("bardo_gateway-*.whl")),
    )


@pytest.fixture(autouse=True)
def environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    uv("venv", "--python", sys.executable, "env")


@pytest.mark.slow
def test_the_two_distributions_share_no_file_and_the_client_has_all_its_modules(built):
    ours, theirs = set(ZipFile(built.wheel).namelist()), set(ZipFile(built.gateway).namelist())
    assert not {name.split("/")[0] for name in ours} & {name.split("/")[0] for name in theirs}
    shipped = {name.removeprefix("bardo_client/lib/") for name in ours}
    modules = {name for name in theirs if name.startswith("gateway/client/")}
    assert modules - shipped == {"gateway/client/grpc_transport.py"}
    assert any(name.endswith("licenses/LICENSE") for name in ours)


@pytest.mark.parametrize(("form", "version"), list(zip(FORMS, VERSIONS, strict=True)))
@pytest.mark.slow
def test_it_brings_one_package_and_reports_over_http(built, gateway, form, version):
    uv("venv", "--clear", "--python", python(version), "env")
    if IN_FULL:
        run("env/bin/python", "-m", "ensurepip")
    before = set(versions())
    if IN_FULL:
        run("env/bin/python", "-m", "pip", "install", "--quiet", getattr(built, form))
    else:
        install(getattr(built, form))
    assert set(versions()) - before == {"bardo-client", "msgspec"}
    assert "bardo_client/lib" in report(gateway)
    assert gateway.metric("bardo_gateway_events_total", source="http") == 2


def test_it_works_from_a_target_folder_with_the_oldest_msgspec(built, gateway):
    install("--target", "bundle", built.wheel, "msgspec==0.18.0")
    assert "bundle" in report(gateway, "import bardo_client", PYTHONPATH="bundle")


@pytest.mark.packages
@pytest.mark.parametrize("first", ["client", "gateway"])
def test_installing_upgrading_or_removing_one_never_breaks_the_other(built, gateway, first):
    def pip(*arguments):
        run("env/bin/python", "-m", "pip", "--quiet", *arguments)

    def assert_both_work():
        assert "bardo_client" not in report(gateway)
        assert run("env/bin/bardo-gateway", "--version").startswith("bardo-gateway")

    install("pip", "-c", ROOT / "constraints.txt", "-r", ROOT / "pyproject.toml")
    released = f"git+file://{ROOT}@{RELEASE}"
    for source in (built.wheel, released) if first == "client" else (released, built.wheel):
        pip("install", "--no-deps", source)
        report(gateway)
    for upgrade in (built.gateway, built.wheel):
        pip("install", "--no-deps", "--force-reinstall", upgrade)
        assert_both_work()
    pip("uninstall", "--yes", f"bardo-{first}")
    if first == "client":
        assert_both_work()
    else:
        assert "bardo_client" in report(gateway)


@pytest.mark.packages
@pytest.mark.parametrize("other", ["litellm[proxy]", "google-adk", "logfire"])
def test_it_changes_no_version_of_another_package(built, gateway, other):
    install(other)
    alone = versions()
    uv("venv", "--clear", "--python", sys.executable, "env")
    install(other, built.wheel)
    together = versions()
    assert together.items() >= alone.items()
    assert set(together) - set(alone) <= {"bardo-client", "msgspec"}
    report(gateway)


@pytest.mark.packages
def test_an_async_litellm_app_is_metered_to_the_token(built, start_process):
    install("litellm", built.wheel)
    assert not {"grpcio", "bardo-gateway"} & set(versions())
    gateway = start_process()
    setup = SETUPS["client+litellm"]
    with closing(MockProvider()) as provider:
        variables = app_variables(setup, Path.cwd(), provider.url, gateway, gateway.url)
        app = ["env/bin/python", APPS / setup.script]
        subprocess.run(app, env=variables, check=True)
    served = provider.totals()
    calls = [event for event in stored(gateway) if event["type"] == "InferenceEnd"]
    assert len(calls) == served.calls >= 21
    for kind in ("input", "cache_read", "cache_write", "output"):
        assert sum(call.get(f"{kind}_tokens") or 0 for call in calls) == getattr(served, kind)
