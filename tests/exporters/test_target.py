"""Whether an OTLP endpoint without a scheme gets TLS, and what an unusable TLS file does."""

import pytest
import trustme

from gateway.client.endpoint import Endpoint
from gateway.errors import BadRequestError, StartupError
from gateway.exporters.otlp.target import resolve_target
from gateway.exporters.otlp.telemetry import init_telemetry
from tests.harness import free_port


@pytest.mark.parametrize(
    ("own", "variables", "url"),
    [
        (None, {"ENDPOINT": "c:4317"}, "https://c:4317"),
        (None, {"ENDPOINT": "c:4318"}, "https://c:4318/v1/metrics"),
        (None, {"METRICS_ENDPOINT": "c:4318/own"}, "https://c:4318/own"),
        (None, {"ENDPOINT": "c:4317", "INSECURE": "TRUE"}, "http://c:4317"),
        (None, {"ENDPOINT": "c:4317", "INSECURE": "1"}, "https://c:4317"),
        (None, {"ENDPOINT": "c:1", "INSECURE": "true", "METRICS_INSECURE": "false"}, "https://c:1"),
        (None, {"ENDPOINT": "localhost:4317"}, "http://localhost:4317"),
        (None, {"ENDPOINT": "[::1]:4317"}, "http://[::1]:4317"),
        (None, {"ENDPOINT": "http://c:4317", "INSECURE": "false"}, "http://c:4317"),
        (None, {"ENDPOINT": "https://c:4317", "INSECURE": "true"}, "https://c:4317"),
        ("c:4317", {"INSECURE": "false"}, "http://c:4317"),
    ],
)
def test_a_bare_endpoint_gets_tls_beyond_loopback(own, variables, url):
    environ = {f"OTEL_EXPORTER_OTLP_{name}": value for name, value in variables.items()}
    assert resolve_target("metrics", own, None, environ).url == url


def test_a_plain_collector_gets_nothing_until_the_named_setting_is_on(
    otlp_sink, monkeypatch, caplog
):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", otlp_sink.grpc_url.removeprefix("http://"))
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_TIMEOUT", "0.5")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_INSECURE", "false")
    init_telemetry().shutdown()
    assert not otlp_sink.received["metrics"]
    assert "OTEL_EXPORTER_OTLP_INSECURE=true" in caplog.text
    assert "handshake failed" in caplog.text

    monkeypatch.delenv("OTEL_EXPORTER_OTLP_TIMEOUT")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_INSECURE", "true")
    init_telemetry().shutdown()
    assert otlp_sink.received["metrics"]


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
@pytest.mark.parametrize("bad", ["CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY"])
def test_a_bad_pem_file_is_named(start_gateway, monkeypatch, tmp_path, protocol, bad):
    authority = trustme.CA()
    own = authority.issue_cert("gateway")
    pems = {
        "CERTIFICATE": authority.cert_pem,
        "CLIENT_CERTIFICATE": own.cert_chain_pems[0],
        "CLIENT_KEY": own.private_key_pem,
    }
    for name, pem in pems.items():
        (tmp_path / name).write_bytes(b"junk" if name == bad else pem.bytes())
        monkeypatch.setenv(f"OTEL_EXPORTER_OTLP_{name}", str(tmp_path / name))
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"https://127.0.0.1:{free_port()}")
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
    message = f"TLS file {tmp_path / bad}: it is not a PEM"
    with pytest.raises(StartupError, match=message):
        start_gateway(forward=True)

    for variable, name in zip(("CA", "CERT", "KEY"), pems, strict=True):
        monkeypatch.setenv(f"BARDO_TLS_{variable}", str(tmp_path / name))
    with pytest.raises(BadRequestError, match=message):
        Endpoint.of("https://127.0.0.1:1").tls_context()
