"""Help, mistakes, and the files that the package carries."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter

import pytest
import typer

from gateway import __version__
from gateway.cli import app
from tests.harness import ROOT, free_port, tool
from tests.harness.gateways import run_cli


def test_every_command_has_an_example():
    for name, command in typer.main.get_command(app).commands.items():
        assert f"bardo-gateway {name}" in command.help


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "gateway", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert not re.search(
        r"\| +(duckdb|grpc|numpy|pyarrow|pydantic|starlette)$", imports, re.MULTILINE
    )


def test_the_version_is_shown_and_no_command_shows_the_help():
    assert run_cli("--version").stdout == f"bardo-gateway {__version__}\n"
    assert "Commands:" in run_cli().stderr


@pytest.mark.parametrize(
    ("arguments", "status", "hint"),
    [
        ("serve --htp 1", 2, "--http"),
        ("spend --period year", 2, "'day', 'week', 'month'"),
        ("keys create --role", 2, "requires an argument"),
        ("send", 2, "see `bardo-gateway send --help`"),
        ("sreve", 2, "serve"),
        ("serve --http nonsense", 1, "HOST:PORT"),
        ("spend --http 127.0.0.1:{port}", 1, "start one with `bardo-gateway serve`"),
        ("tail --grpc 127.0.0.1:{port}", 1, "start one with `bardo-gateway serve`"),
    ],
)
def test_a_mistake_gets_one_helpful_line(arguments, status, hint):
    result = run_cli(*arguments.format(port=free_port()).split())
    assert (result.returncode, result.stderr.count("\n")) == (status, 1), result.stderr
    assert hint in result.stderr


def test_assets_do_not_replace_an_edited_file_unasked(tmp_path):
    rules = "deploy/prometheus/alerts.yml"
    assert str(tmp_path / rules) in run_cli("assets", tmp_path).stdout
    (tmp_path / rules).write_text("edited")
    assert "--force" in run_cli("assets", tmp_path).stderr
    assert (tmp_path / rules).read_text() == "edited"
    run_cli("assets", tmp_path, "--force")
    assert (tmp_path / rules).read_text() == (ROOT / rules).read_text()


def test_the_node_example_streams_follows_and_obeys_a_stop(start_gateway, clock, tmp_path):
    clock.now = time.time()
    budget = {"name": "b", "period": "month", "limit_usd": 0.004, "mode": "hard_stop"}
    gateway = start_gateway(budgets=[budget])
    key, folder = gateway.key("acme"), shutil.copytree(ROOT / "examples/node", tmp_path / "example")
    subprocess.run(
        [tool("npm", "apt-get install npm"), "install", "--no-audit"], cwd=folder, check=True
    )
    proto = shutil.copy(ROOT / "proto/bardo/telemetry/v1/telemetry.proto", folder)
    variables = os.environ | {"BARDO_GRPC": gateway.grpc_address, "BARDO_KEY": key}

    def run(calls):
        command = [tool("node"), "publish.mjs", proto, calls]
        printed = subprocess.check_output(command, cwd=folder, env=variables, text=True, timeout=60)
        return Counter(printed.splitlines())

    call, end = ["accepted: 1", "followed: inference_end"], "followed: golem_stopped"
    stop = "stopped: budget b is spent; an admin can resume it"
    assert run("1") == Counter([*call, end])
    assert run("50") == Counter([*call, *call, stop, end])  # told in a reply
    assert run("50") == Counter([stop, end])  # told by the gate
    (model,) = gateway.using(key).all_spend()["by_model"]
    assert (model["model_id"], model["input_tokens"]) == ("gpt-5", 3 * 900)
