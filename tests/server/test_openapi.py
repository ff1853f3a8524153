"""Real requests and replies, checked against /openapi.json."""

import re

import jsonschema
import pytest

from tests.harness.senders import analytics_event

END = {
    "type": "inference.end",
    "timestamp": "2026-06-15T11:59:00Z",
    "l1_ms": 1,
    "tenant_id": "acme",
    "event_id": "e",
}
QUERIES = {"/v1/analytics/call": {"from": END["timestamp"], "event_id": "e"}}
USAGE = {"prompt_tokens": 5, "completion_tokens": 1}
BODIES = {
    "/v1/events": [END, {"type": "CacheHit", "savings_usd": 1}],
    "/v1/usage": {"usage": USAGE},
    "/api/ingest": {"events": [{"usage": USAGE}]},
    "/api/gate": {"projectId": "ember"},
    "/v1/corrections/void": {"import_id": "none"},
    "/v1/corrections/reprice": {"all": True},
    "/v1/corrections/diagnose": {},
    "/v1/corrections/retag": {"set_tags": {"team": "search"}},
    **dict.fromkeys(["/v1/traces", "/v1/logs", "/v1/metrics"], {}),  # noqa: RUF024
    **dict.fromkeys(["/collect", "/{prefix}/collect"], [analytics_event(1)]),  # noqa: RUF024
    **dict.fromkeys(["/v1/budgets/suspend", "/v1/budgets/resume"], {"tenant_id": "acme"}),  # noqa: RUF024
}


@pytest.fixture
def described(start_gateway):
    gateway = start_gateway(budgets=[{"period": "day", "limit_usd": 1}])
    document = gateway.http.get("/openapi.json").json()
    operations = [
        (method, path, operation)
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    ]
    assert len(operations) == len(gateway.app.routes)

    def check(value, content):
        schema = content["application/json"]["schema"] | {"components": document["components"]}
        jsonschema.Draft202012Validator(schema).validate(value)

    return gateway, sorted(operations, key=lambda o: o[0] != "post"), check


def ask(gateway, method, path, check, operation, **request):
    url = re.sub("{.*?}", "x", path.replace("{name}", "main.js"))
    with gateway.http.stream(method, url, **request) as reply:
        content = operation["responses"]["200" if reply.is_success else "default"]["content"]
        media = reply.headers["content-type"].partition(";")[0]
        assert media in content, (path, media)
        if media != "text/event-stream":
            reply.read()
        if media == "application/json":
            check(reply.json(), content)
        return reply.status_code


def test_every_route_takes_and_gives_what_it_says(described):
    gateway, operations, check = described
    for method, path, operation in operations:
        if path.startswith("/proxy/"):  # whose bodies are the provider's
            continue
        body = BODIES[path] if method == "post" else None
        if body is not None:
            check(body, operation["requestBody"]["content"])
        query = QUERIES.get(path)
        assert ask(gateway, method, path, check, operation, params=query, json=body) == 200, path
        for parameter in operation["parameters"]:
            schema = parameter["schema"].get("items", parameter["schema"])
            choices = [schema, *schema.get("anyOf", ())]
            for value in (value for choice in choices for value in choice.get("enum", ())):
                query = {parameter["name"]: value}
                assert (
                    ask(gateway, method, path, check, operation, params=query, json=body) == 200
                ), query


def test_every_route_takes_its_key_and_refuses_as_it_says(described):
    gateway, operations, check = described
    key = gateway.key(role="admin")
    headers = {"key": {"authorization": f"Bearer {key}"}, "x-bardo-key": {"x-bardo-key": key}}
    for method, path, operation in operations:
        status = ask(gateway, method, path, check, operation)
        assert status == (401 if "security" in operation else 200), path
        for scheme in operation.get("security", [{}])[0]:
            assert ask(gateway, method, path, check, operation, headers=headers[scheme]) != 401, (
                path
            )
