"""References in the settings, variables that would be ignored, and secrets in the output."""

import json
import logging
import re

import pytest

from gateway.config import Config, load_config
from gateway.config.environment import start_logging, warn_of_ignored_variables
from gateway.errors import StartupError
from tests.harness.gateways import run_cli

KEYS = {
    role: f"bardo_{n * 12}_{n * 64}"
    for role, n in (("admin", "a"), ("metrics", "b"), ("ingest", "c"))
}


@pytest.fixture
def load(tmp_path):
    def load(text, **flags):
        (file := tmp_path / "gateway.toml").write_text(text)
        return load_config(file, **flags)

    return load


def test_references_give_text_that_is_never_read_again(load, tmp_path, monkeypatch):
    monkeypatch.setenv("PCT", "12.5")
    monkeypatch.setenv("ODD", '"\n${env:PCT}')
    monkeypatch.setenv("BARDO_NOTIFY__WEBHOOK", "https://hooks.example/${file:token}")
    (tmp_path / "token").write_text("s3cret\n")
    config = load(
        'spread_pct = "${env:PCT}"\nhttp = "${env:UNSET}"\n'
        'allowed_hosts = ["${env:ODD}", "${env:UNSET:-a}.b", "$${env:PCT}", "$$5"]',
        http="127.0.0.1:1",
    )
    assert config.spread_pct == 12.5
    assert config.allowed_hosts == ('"\n${env:PCT}', "a.b", "${env:PCT}", "$$5")
    assert config.notify.webhook.get_secret_value() == "https://hooks.example/s3cret"


@pytest.mark.parametrize(
    ("value", "named"),
    [
        ("${env:UNSET}", "grpc: the variable UNSET is not set"),
        ("${file:absent}", "absent: No such file"),
        ("${file:large}", "over 65,536 bytes"),
        ("${UNSET}", "write ${env:NAME}"),
        ("${env:SECRET", "write ${env:NAME}"),
        ("${env:SECRET}", "grpc: ${env:SECRET} is not HOST:PORT"),
    ],
)
def test_a_bad_reference_is_named_and_its_value_is_not(load, tmp_path, monkeypatch, value, named):
    monkeypatch.setenv("SECRET", "hunter2")
    (tmp_path / "large").write_text("x" * 70_000)
    with pytest.raises(StartupError, match=re.escape(named)):
        load(f'grpc = "{value}"')


def test_each_variable_that_is_ignored_is_named_and_no_other(load, monkeypatch, caplog):
    monkeypatch.setenv("BARDO_MARGIN", "1")
    ignored = {
        "BARDO_LEDGER_URL": "x",
        "BARDO_SPRED_PCT": "1",
        "OTEL_BSP_MAX_QUEUE_SIZE": "1",
        "OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION": "base2_exponential_bucket_histogram",
        "OTEL_METRICS_EXEMPLAR_FILTER": "always_on",
    }
    used = "MARGIN KEY TLS_CA TLS__KEY_FILE SPREAD_PCT GATEWAY_SERVICE_HOST PORT_4317_TCP_ADDR"
    environ = {f"BARDO_{name}": "1" for name in used.split()}
    environ["OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE"] = "Delta"
    warn_of_ignored_variables(load('spread_pct = "${env:BARDO_MARGIN}"'), environ | ignored)
    why = {record.fields["variable"]: record.fields["why"] for record in caplog.records}
    assert list(why) == list(ignored)
    assert why["BARDO_LEDGER_URL"].endswith("try BARDO_LEDGER__URL")


@pytest.mark.slow
def test_check_config_names_a_slip_and_shows_no_secret(tmp_path):
    variables = {
        "BARDO_SPRED_PCT": "5",
        "BARDO_HTTP": "0.0.0.0:4318",
        "BARDO_API_KEYS__ADMIN": KEYS["admin"],
        "BARDO_OTLP_ENDPOINT": "https://me:hunter2@127.0.0.1:1",
    }
    checked = run_cli("check-config", env=variables, cwd=tmp_path)
    assert json.loads(checked.stdout)["otlp_endpoint"] == "https://me:**********@127.0.0.1:1"
    assert "BARDO_SPRED_PCT" in checked.stderr
    assert not re.search("hunter2|a{12}", checked.stdout + checked.stderr)


def test_a_library_that_quotes_a_secret_does_not_get_it_into_the_log(monkeypatch, capsys, cleanup):
    root, own = logging.getLogger(), logging.getLogger("gateway")
    monkeypatch.setattr(root, "handlers", [])
    for logger in root, own:
        cleanup.callback(logger.setLevel, logger.level)
    environ = {"OTEL_EXPORTER_OTLP_HEADERS": "Authorization: Basic c2VjcmV0"}
    start_logging(Config(otlp_endpoint="https://me:hunter2@host"), environ, "json")
    logging.getLogger("library").warning("me:hunter2@host refuses %s", *environ.values())
    assert json.loads(capsys.readouterr().err)["msg"] == "me:**********@host refuses **********"


def test_keys_in_the_settings_lock_the_gateway_and_keep_to_their_roles(start_gateway):
    gateway = start_gateway(api_keys=KEYS)
    callers = [gateway, *map(gateway.using, KEYS.values())]
    assert [c.http.get("/metrics").status_code for c in callers] == [401, 200, 200, 403]
    assert [c.http.get("/v1/budgets").status_code for c in callers] == [401, 200, 403, 403]
    callers[3].post({"type": "InferenceEnd", "tenant_id": "acme", "cost_usd": 1})
    assert callers[1].spend(tenant="acme")["total_spend_usdc"] == 1
    with pytest.raises(StartupError, match=r"keys\.admin: write it as bardo_"):
        load_config(api_keys={"admin": "hunter2"})
