"""Keys, roles and tenants on every way in and out; browsers; TLS."""

import json
import re
import ssl
import threading

import grpc
import httpx
import pytest
import trustme

from gateway import InferenceEnd
from gateway.config import Config
from gateway.config.preflight import check_config
from gateway.errors import StartupError
from tests.harness.gateways import request_of, run_cli

ROLES = ("ingest", "tenant", "metrics", "admin")
WRITERS, READERS = {"ingest", "tenant", "admin"}, {"tenant", "admin"}
PUBLIC = {"/", "/page/{name}", "/runbooks", "/healthz", "/readyz", "/openapi.json"}
# Written out, and not read from the routes, so that a new one must be decided on here.
ALLOWED = {
    "GET /metrics": {"metrics", "admin"},
    **dict.fromkeys(
        [
            "GET /v1/events",
            "Subscribe",
            *(
                f"GET /v1/analytics/{r}"
                for r in "spend usage performance export calls failures quality cache tags".split()
            ),
        ],
        READERS,
    ),
    **dict.fromkeys(["Publish", "PublishStream", "PublishAnalytics", "Export", "Gate"], WRITERS),
    **{f"POST /v1/{name}": WRITERS for name in ("events", "usage", "traces", "logs", "metrics")},
    **{f"POST {path}": WRITERS for path in ("/collect", "/{prefix:path}/collect", "/api/ingest")},
    "POST /api/gate": WRITERS,
    **{f"GET /v1/analytics/{name}": READERS for name in ("advice", "call", "changes", "timeframe")},
    "GET /v1/caller": READERS,
    "GET /v1/budgets": READERS,
    "GET /v1/budgets/refusals": READERS,
    "GET /v1/corrections": {"admin"},
    **{
        f"POST /v1/corrections/{action}": {"admin"}
        for action in ("void", "reprice", "diagnose", "retag")
    },
    **{f"POST /v1/budgets/{action}": {"admin"} for action in ("suspend", "resume")},
    **{
        f"{method} /proxy/{{upstream}}/{{path:path}}": WRITERS
        for method in ("POST", "GET", "PUT", "PATCH", "DELETE")
    },
}


def http_outcome(gateway, route, key):
    headers = {"authorization": f"Bearer {key}"} if key else {}
    headers |= {"x-bardo-key": key} if key else {}
    with gateway.http.stream(route.method, re.sub("{.*?}", "x", route.path), headers=headers) as r:
        return {401: "unknown", 403: "forbidden"}.get(r.status_code, "in")


def grpc_outcome(gateway, rpc, key):
    metadata = [("authorization", f"Bearer {key}")] if key else []
    call = gateway.channel.stream_stream(f"/{rpc.service}/{rpc.name}")(
        iter([b""]), metadata=metadata
    )
    if dict(call.initial_metadata()).get("bardo-cursor"):
        call.cancel()
    elif rpc.name != "Subscribe":
        with pytest.raises((grpc.RpcError, StopIteration)):
            next(call), next(call)
    return {"UNAUTHENTICATED": "unknown", "PERMISSION_DENIED": "forbidden"}.get(
        call.code().name, "in"
    )


def test_every_route_and_call_lets_in_exactly_its_roles(gateway):
    keys = {role: gateway.key(role=role) for role in ROLES}
    strangers = [None, "junk", keys["admin"][:-1] + ("0" if keys["admin"][-1] != "0" else "1")]
    doors = [(f"{r.method} {r.path}", http_outcome, r) for r in gateway.app.routes]
    doors += [(rpc.name, grpc_outcome, rpc) for rpc in gateway.app.rpcs]
    for name, outcome, door in doors:
        if name.removeprefix("GET ") in PUBLIC:
            assert outcome(gateway, door, None) == "in", name
            continue
        assert {outcome(gateway, door, key) for key in strangers} == {"unknown"}, name
        for role, key in keys.items():
            expected = "in" if role in ALLOWED[name] else "forbidden"
            assert outcome(gateway, door, key) == expected, (name, role)


@pytest.mark.slow
def test_the_commands_take_effect_at_once_and_the_last_revocation_does_not_reopen(start_process):
    gateway = start_process("--log-level", "debug")
    folder = ("--data-dir", gateway.data_dir)
    anonymous = gateway.subscribe()
    (key,) = run_cli("keys", "create", *folder, "--tenant", "acme").stdout.splitlines()
    assert anonymous.code() == grpc.StatusCode.UNAUTHENTICATED
    holder = gateway.using(key)
    assert holder.publish(InferenceEnd(cost_usd=1)).accepted == 1
    assert "acme" in run_cli("spend", "--http", gateway.http_address, env={"BARDO_KEY": key}).stdout
    assert gateway.http.post(f"/{key}/collect", content="{").status_code == 400
    (listed,) = json.loads(run_cli("keys", "list", *folder, "--json").stdout)

    subscriber = holder.subscribe()
    with holder.sse() as frames:
        assert run_cli("keys", "revoke", listed["id"], *folder).returncode == 0
        assert list(frames) == []
    assert subscriber.code() == grpc.StatusCode.UNAUTHENTICATED
    assert (
        holder.http.get("/v1/analytics/spend").json()["error"]["message"] == "the key was revoked"
    )
    gateway.stop()
    gateway.start()
    assert gateway.http.get("/v1/analytics/spend").status_code == 401

    files = [file for file in gateway.data_dir.rglob("*") if file.is_file()]
    assert not any(key[-64:].encode() in file.read_bytes() for file in [*files, gateway.log])
    assert not any(file.stat().st_mode & 0o077 for file in files)


def test_a_stream_is_checked_again_for_each_batch(gateway):
    key = gateway.key()

    def batches():
        yield request_of(InferenceEnd())
        answered.wait(60)
        yield request_of(InferenceEnd())

    answered = threading.Event()
    call = gateway.stub.PublishStream(batches(), metadata=gateway.using(key).metadata)
    assert next(call).accepted == 1
    run_cli("keys", "revoke", key, "--data-dir", gateway.data_dir)
    answered.set()
    assert call.code() == grpc.StatusCode.UNAUTHENTICATED


def test_lost_or_damaged_keys_leave_the_gateway_closed(gateway):
    gateway.using(gateway.key()).spend()
    (file := gateway.data_dir / "keys.json").write_text("{")
    assert gateway.http.get("/metrics").status_code == 503
    file.unlink()
    assert gateway.http.get("/metrics").status_code == 401


def test_the_key_decides_the_tenant_of_what_is_written(gateway):
    acme, globex = (gateway.using(gateway.key(tenant)) for tenant in ("acme", "globex"))
    admin = gateway.using(gateway.key(None, "admin"))
    receipt = acme.publish(
        InferenceEnd(event_id="1", cost_usd=1),
        InferenceEnd(event_id="2", cost_usd=2, tenant_id="acme"),
        InferenceEnd(event_id="3", cost_usd=4, tenant_id="globex"),
    )
    assert (receipt.accepted, [r.index for r in receipt.rejected]) == (2, [2])
    assert globex.publish(*(InferenceEnd(event_id=n, cost_usd=8) for n in "13")).accepted == 2
    usage = acme.http.post("/v1/usage?tenant=globex", json={"usage": {"prompt_tokens": 1}})
    assert len(usage.json()["rejected"]) == 1
    named = {"bardo.tenant_id": {"stringValue": "globex"}, "gen_ai.usage.cost": {"doubleValue": 32}}
    span = {"attributes": [{"key": key, "value": value} for key, value in named.items()]}
    acme.http.post("/v1/traces", json={"resourceSpans": [{"scopeSpans": [{"spans": [span]}]}]})
    assert admin.publish(InferenceEnd(tenant_id="initech", cost_usd=64)).accepted == 1
    groups = admin.spend(group_by="tenant")["groups"]
    assert {g["key"]: g["spend_usdc"] for g in groups} == {"acme": 35, "globex": 16, "initech": 64}


def test_clients_without_a_header_carry_their_key_in_the_path_or_the_body(gateway):
    key, reader = gateway.key(role="ingest"), gateway.using(gateway.key())
    event = {
        **dict.fromkeys(("eventId", "installationId", "instanceId"), "1"),
        "schemaVersion": "analytics.v2",
        "eventName": "feature_used",
        "occurredAt": "2026-06-15T10:00:00Z",
        "properties": {"module": "session", "loopStage": "loop_end"},
    }
    assert gateway.http.post(f"/k/{key}/collect", json=[event]).json()["accepted"] == 1
    batch = {"apiKey": key, "events": [{"usage": {"prompt_tokens": 7}}]}
    assert gateway.http.post("/api/ingest", json=batch).json()["count"] == 1
    assert reader.spend()["total_input_tokens"] == 7
    assert reader.http.get("/v1/analytics/usage").json()["total"]["events"] == 1
    other = gateway.using(gateway.key("globex"))
    assert other.http.get("/v1/analytics/usage").json()["total"]["events"] == 0


def test_a_tenant_reads_only_its_own_in_reports_exports_streams_and_replays(gateway):
    acme, globex = (gateway.using(gateway.key(tenant)) for tenant in ("acme", "globex"))
    live = acme.subscribe()
    start = dict(live.initial_metadata())["bardo-cursor"]
    globex.publish(InferenceEnd(cost_usd=2))
    acme.publish(InferenceEnd(cost_usd=1))
    assert (
        next(live).event.tenant_id == next(acme.subscribe(cursor=start)).event.tenant_id == "acme"
    )
    with acme.sse(headers={"last-event-id": start}) as frames:
        assert next(frames)[1]["tenant_id"] == "acme"
    assert acme.spend()["total_spend_usdc"] == acme.spend(tenant="")["total_spend_usdc"] == 1
    assert acme.http.get("/v1/analytics/export").json()["tenant_id"] == "acme"
    for path in ("events", "analytics/spend", "analytics/usage", "analytics/export"):
        assert acme.http.get(f"/v1/{path}?tenant=globex").status_code == 403
    assert acme.subscribe(tenant_ids=["acme", "globex"]).code() == grpc.StatusCode.PERMISSION_DENIED


def test_beyond_loopback_needs_a_key_or_the_flag(gateway):
    exposed = {"data_dir": gateway.data_dir, "http": "0.0.0.0:0"}
    with pytest.raises(StartupError, match="--allow-anonymous"):
        check_config(Config(**exposed), {})
    assert check_config(Config(**exposed, allow_anonymous=True), {}) == {}
    gateway.key()
    assert check_config(Config(**exposed), {}) == {}


@pytest.mark.parametrize(
    "headers",
    [
        {"origin": "https://evil.example"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": "null"},
        {"sec-fetch-site": "cross-site"},
        {"host": "rebound.example:4318", "origin": "http://rebound.example:4318"},
        {"host": "rebound.example"},
    ],
)
@pytest.mark.slow
def test_another_sites_page_can_neither_write_nor_read(gateway, headers):
    written = gateway.http.post("/v1/events", content='{"type":"InferenceEnd"}', headers=headers)
    read = gateway.http.get("/v1/analytics/spend", headers=headers)
    assert (written.status_code, read.status_code) == (403, 403)
    assert (
        "access-control-allow-origin"
        not in gateway.http.options("/v1/events", headers=headers).headers
    )
    own = {"origin": gateway.url, "sec-fetch-site": "same-origin"}
    assert gateway.http.get("/v1/analytics/spend", headers=own).json()["total_requests"] == 0


@pytest.mark.parametrize("mutual", [False, True])
@pytest.mark.slow
def test_both_ports_speak_tls_and_can_ask_for_a_certificate(start_gateway, tmp_path, mutual):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        own := tmp_path / "s"
    )
    authority.issue_cert("client").private_key_and_cert_chain_pem.write_to_path(
        client := tmp_path / "c"
    )
    gateway = start_gateway(
        tls={"cert_file": own, "key_file": own, "client_ca_file": ca if mutual else None}
    )

    def commands(**files):
        env = {f"BARDO_TLS_{name}": str(file) for name, file in files.items()}
        sent = run_cli(
            "send", "-", "--grpc", gateway.grpc_address, env=env, input='{"type":"CacheHit"}'
        )
        return sent.returncode, run_cli("spend", "--http", gateway.http_address, env=env).returncode

    assert commands() == (1, 1)
    assert commands(CA=ca) == ((1, 1) if mutual else (0, 0))
    if mutual:
        refused = run_cli("spend", "--http", gateway.http_address, env={"BARDO_TLS_CA": str(ca)})
        assert "BARDO_TLS_CERT" in refused.stderr
        assert commands(CA=ca, CERT=client, KEY=client) == (0, 0)
    with pytest.raises(httpx.ConnectError):
        httpx.get(f"https://{gateway.http_address}/healthz", verify=ssl.create_default_context())
    with pytest.raises(StartupError, match="is not a PEM key that fits"):
        check_config(Config(tls={"cert_file": own, "key_file": client}), {})
