"""Settings, and the ones that stop a start."""

import pytest

from gateway.config import Config, load_config
from gateway.config.preflight import check_config
from gateway.errors import StartupError
from gateway.exporters.otlp.target import resolve_target


def test_flags_override_variables_which_override_the_file(tmp_path, monkeypatch):
    file = tmp_path / "gateway.toml"
    file.write_text(
        'grpc = "127.0.0.1:1"\nhttp = "127.0.0.1:1"\nspread_pct = 1\n'
        "[limits]\nqueue_events = 1\nqueue_bytes = 1",
        encoding="utf-8-sig",
    )
    for name, value in {
        "GRPC": "127.0.0.1:2",
        "HTTP": "[::1]:2",
        "LIMITS__QUEUE_BYTES": "2",
    }.items():
        monkeypatch.setenv(f"BARDO_{name}", value)
    config = load_config(file, grpc="127.0.0.1:3", http=None)
    assert (config.grpc, config.http, config.spread_pct) == ("127.0.0.1:3", "[::1]:2", 1)
    assert (config.limits.queue_events, config.limits.queue_bytes) == (1, 2)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("spread = 1", "unknown key spread"),
        ("[tenants.acme]\nsprad_pct = 1", "unknown key tenants.acme.sprad_pct"),
        ("spread_pct = -1", "spread_pct"),
        ("spread_pct = nan", "spread_pct"),
        ('grpc = "4317"', "not HOST:PORT"),
        ("spread_pct = ", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_refused_by_name(tmp_path, text, named):
    (file := tmp_path / "gateway.toml").write_text(text)
    with pytest.raises(StartupError, match=named):
        load_config(file)


@pytest.mark.parametrize(
    "url", ["http://localhost:4317", "127.0.0.1:4318", "http://0.0.0.0:4318/v1/metrics"]
)
def test_exporting_to_itself_is_refused(url):
    with pytest.raises(StartupError, match="this gateway itself"):
        check_config(Config(otlp_endpoint=url), {})
    with pytest.raises(StartupError, match="this gateway itself"):
        check_config(Config(), {"OTEL_EXPORTER_OTLP_ENDPOINT": url})


@pytest.mark.parametrize(
    ("endpoint", "variables", "expected"),
    [
        (None, {}, None),
        ("c:4317", {"ENDPOINT": "http://x"}, ("http://c:4317", True)),
        ("https://c:4318/", {}, ("https://c:4318/v1/metrics", False)),
        ("http://c/v1/metrics", {}, ("http://c/v1/metrics", False)),
        (
            None,
            {"ENDPOINT": "http://c", "PROTOCOL": "http/protobuf"},
            ("http://c/v1/metrics", False),
        ),
        (None, {"METRICS_ENDPOINT": "http://c/own"}, ("http://c/own", False)),
    ],
)
def test_the_otlp_target_follows_the_standard_variables(endpoint, variables, expected):
    environ = {f"OTEL_EXPORTER_OTLP_{name}": value for name, value in variables.items()}
    target = resolve_target("metrics", endpoint, None, environ)
    assert (target and (target.url, target.over_grpc)) == expected
