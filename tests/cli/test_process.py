"""The gateway as a process, and the commands that talk to it."""

import json
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from gateway import InferenceEnd
from tests.harness import shared_data, tool, wait_for
from tests.harness.gateways import ANY_PORT, COMMAND, run_cli, total


@pytest.mark.slow
def test_an_hour_of_production_calls_counts_once_across_a_kill(start_process):
    trace = shared_data("azure-llm-2023/AzureLLMInferenceTrace_code.csv")
    flags = """--set type=InferenceEnd --set model=gpt-4 --map timestamp=TIMESTAMP
        --map input_tokens=ContextTokens --map output_tokens=GeneratedTokens""".split()
    gateway = start_process()

    def send():
        return run_cli("send", trace, *flags, "--grpc", gateway.grpc_address).stdout

    def report():
        day = ("--from", "2023-11-16", "--to", "2023-11-17")
        return json.loads(run_cli("spend", *day, "--json", "--http", gateway.http_address).stdout)

    assert send().startswith("8,819 accepted")
    first = report()
    assert (first["total_input_tokens"], first["total_output_tokens"]) == (18_059_974, 245_896)
    assert send().startswith("0 accepted, 8,819 duplicates")
    gateway.kill()
    gateway.start()
    assert report() == first
    assert send().startswith("0 accepted, 8,819 duplicates")
    assert report() == first


@pytest.mark.slow
def test_sigterm_answers_what_it_took_flushes_and_exits_zero(start_process, otlp_sink):
    gateway = start_process("--otlp-endpoint", otlp_sink.grpc_url)
    subscriber = gateway.subscribe(golem_ids=["nobody"])

    def publish_until_refused():
        acknowledged = 0
        try:
            for _ in range(10_000):
                acknowledged += gateway.publish(*[InferenceEnd(cost_usd=1)] * 20).accepted
        except grpc.RpcError:
            pass
        return acknowledged

    with ThreadPoolExecutor(4) as pool:
        senders = [pool.submit(publish_until_refused) for _ in range(4)]
        wait_for(lambda: gateway.metric("bardo_blockrun_cost_total") > 500)
        gateway.process.send_signal(signal.SIGTERM)
        acknowledged = sum(sender.result() for sender in senders)
    assert subscriber.code() == grpc.StatusCode.UNAVAILABLE
    assert gateway.process.wait(60) == 0
    assert total(otlp_sink.as_prometheus(), "bardo_blockrun_cost_total") == acknowledged
    gateway.stop()
    gateway.start()
    assert gateway.all_spend()["total_spend_usdc"] == acknowledged


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
def test_a_stop_is_quiet_while_the_otlp_target_is_stalled(start_process, cleanup, protocol):
    stalled = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    gateway = start_process(
        env={
            "BARDO_FORWARD": "true",
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{stalled.getsockname()[1]}",
            "OTEL_EXPORTER_OTLP_PROTOCOL": protocol,
            "OTEL_EXPORTER_OTLP_TIMEOUT": "600",
        }
    )
    gateway.publish(InferenceEnd(model="gpt-5"))
    for _ in range(2):
        spans = {"resourceSpans": [{"scopeSpans": [{"spans": [{"name": "any"}]}]}]}
        gateway.http.post("/v1/traces", json=spans).raise_for_status()
    assert gateway.stop() == 0
    log = gateway.log.read_text()
    assert "stopping with exports unsent" in log
    assert "traceback" not in log.lower()


def test_a_taken_folder_or_port_gets_one_clear_line(gateway, tmp_path):
    def refusal(folder=tmp_path, grpc=ANY_PORT, http=ANY_PORT):
        result = run_cli("serve", "--data-dir", folder, "--grpc", grpc, "--http", http)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
        return result.stderr

    assert "in use by another bardo-gateway" in refusal(folder=gateway.data_dir)
    assert "--grpc" in refusal(grpc=gateway.grpc_address)
    assert "--http" in refusal(http=gateway.http_address)


def test_buf_curl_publishes_and_subscribes_through_reflection(gateway):
    def buf(method, data):
        url = f"http://{gateway.grpc_address}/bardo.telemetry.v1.TelemetryService/{method}"
        flags = ["--protocol", "grpc", "--http2-prior-knowledge", "--data", json.dumps(data)]
        return [tool("buf"), "curl", *flags, url]

    subscriber = subprocess.Popen(buf("Subscribe", {}), stdout=subprocess.PIPE, text=True)
    wait_for(lambda: gateway.app.fabric.has_subscribers())
    batch = {"events": [{"event_id": "a", "inference_end": {"model": "m", "input_tokens": 7}}]}
    assert json.loads(subprocess.check_output(buf("Publish", batch))) == {"accepted": 1}
    gateway.stop()
    event = json.loads(subscriber.communicate()[0])["event"]
    assert event["inferenceEnd"] == {"model": "m", "inputTokens": "7"}


def test_tail_prints_events_and_no_control_characters(gateway):
    command = [*COMMAND, "tail", "--count", "1", "--tenant", "acme", "--grpc", gateway.grpc_address]
    tails = [
        subprocess.Popen(command + more, stdout=subprocess.PIPE, text=True)
        for more in ([], ["--json"])
    ]
    wait_for(lambda: gateway.app.fabric.subscriber_count == 2)
    gateway.publish(InferenceEnd(), InferenceEnd(tenant_id="acme", model="\x1b[2J\x9b", cost_usd=2))
    line, as_json = (tail.communicate()[0] for tail in tails)
    assert r"model=\x1b[2J\x9b cost_usd=2.0" in line
    assert as_json.isascii()
    assert json.loads(as_json)["model"] == "\x1b[2J\x9b"


def test_spend_prints_a_table(gateway):
    gateway.publish(InferenceEnd(model="[red]m", input_tokens=1234, cost_usd=1.5), InferenceEnd())
    table = run_cli("spend", "--http", gateway.http_address).stdout
    assert "[red]m 1 1,234 0 $1.5000 $1.5000 $0.0000" in " ".join(table.split())
    assert "Unpriced: 1" in table


@pytest.mark.parametrize(
    ("flags", "heading"),
    [
        ("--tenant acme --month 2026-03", "acme, 2026-03-01 00:00 to 2026-04-01 00:00 (UTC)"),
        ("--to 2026-03-01", "All tenants, before 2026-03-01 00:00 (UTC)"),
        (
            "--from 2026-03-01 --golem ash --golem ember --without user",
            "All tenants, golem ash or ember, no user, since 2026-03-01 00:00 (UTC)",
        ),
    ],
)
def test_the_heading_of_spend_says_what_the_table_covers(gateway, flags, heading):
    table = run_cli("spend", "--http", gateway.http_address, *flags.split()).stdout
    assert table.splitlines()[0] == heading


def test_check_config_prints_the_settings_or_the_fault(tmp_path):
    (file := tmp_path / "gateway.toml").write_text("spread_pct = 20")
    assert json.loads(run_cli("check-config", "--config", file).stdout)["spread_pct"] == 20
    file.write_text("spred_pct = 20")
    result = run_cli("check-config", "--config", file)
    assert (result.returncode, result.stderr) == (
        1,
        "error: bad configuration: unknown key spred_pct\n",
    )


def test_the_demo_publishes_valid_traffic(start_process):
    demo = start_process(command="demo")
    wait_for(lambda: demo.spend()["total_spread_usdc"] > 0)
    assert demo.metric("bardo_gateway_rejected_events_total") == 0
    assert demo.stop() == 0
