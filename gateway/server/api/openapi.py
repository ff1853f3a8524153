"""The OpenAPI document, made from the routes themselves."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response

from gateway.access import Caller, Permission
from gateway.access.caller import ROLES_WITH
from gateway.events.schema import KNOWN_TYPES, TYPE_BY_NAME
from gateway.events.tags import PREFIX
from gateway.server.routes import JSON, Content, Route, json_response
from gateway.version import __version__

_REFERENCE = "#/components/schemas/{name}"


def with_openapi(routes: Sequence[Route]) -> list[Route]:
    """Return the routes, with one more that serves their OpenAPI document."""
    document = cache(lambda: _document(every_route))

    async def openapi(_request: Request, _caller: Caller) -> Response:
        return json_response(document())

    every_route = [
        *routes,
        Route("GET", "/openapi.json", Permission.PUBLIC, openapi, "This document.", {JSON: dict}),
    ]
    return every_route


def _document(routes: Sequence[Route]) -> dict[str, Any]:
    components: dict[str, Any] = {}

    def content(types: Content) -> dict[str, Any]:
        schemas, named = msgspec.json.schema_components(types.values(), ref_template=_REFERENCE)
        components.update(named)
        return {media: {"schema": schema} for media, schema in zip(types, schemas, strict=True)}

    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        operation: dict[str, Any] = {
            "summary": route.summary,
            "parameters": _parameters(route),
            "responses": {
                "200": {"description": "Done.", "content": content(route.returns)},
                "default": {
                    "description": "Refused. With Retry-After, send it again: nothing counts twice.",
                    "content": content(route.errors),
                },
            },
        }
        if route.permission is not Permission.PUBLIC:
            roles = " or ".join(ROLES_WITH[route.permission])
            operation["description"] = f"Once a key exists, this needs one with the role {roles}."
            operation["security"] = [{route.key_header or "key": []}, {}]
        if route.takes:
            operation["requestBody"] = {"required": True, "content": content(route.takes)}
        paths.setdefault(route.path.replace(":path}", "}"), {})[route.method.lower()] = operation
    _widen_events(components)
    in_headers = {
        header: {"type": "apiKey", "in": "header", "name": header}
        for route in routes
        if (header := route.key_header)
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "bardo-gateway", "version": __version__},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}, **in_headers},
        },
    }


def _widen_events(schemas: dict[str, Any]) -> None:
    """Widen the event schemas to every spelling of a type and a time that JSON may use."""
    for kind in KNOWN_TYPES:
        properties = schemas[kind.__name__]["properties"]
        properties["type"] = {"enum": [name for name, cls in TYPE_BY_NAME.items() if cls is kind]}
        properties["timestamp"] = {
            "type": ["number", "string", "null"],
            "description": "Unix milliseconds, Unix seconds or RFC 3339. Absent means now.",
        }


def _parameters(route: Route) -> list[dict[str, Any]]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)", route.path)
    ]
    if route.query:
        query = msgspec.json.schema_components([route.query])[1][route.query.__name__]
        if by_name := query["properties"].get(f"{PREFIX}NAME"):
            about = {"description": "Write a tag's name in place of NAME."}
            query["properties"][f"{PREFIX}NAME"] = by_name["additionalProperties"] | about
        parameters += [
            {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
            for name, schema in query["properties"].items()
        ]
    return parameters
