"""`bardo-gateway tail`."""

import json
from contextlib import suppress
from itertools import islice
from typing import Annotated

import msgspec
from typer import Option

from gateway._support.address import DEFAULT_GRPC
from gateway._support.text import counted, printable
from gateway.cli.options import GrpcTarget, KeyOption
from gateway.events import GolemEvent, Lagged
from gateway.events.timestamps import from_millis

_SHOWN_FIELDS = """model provider input_tokens output_tokens cache_read_tokens cost_usd latency_ms
estimated_input_tokens token_count cache_layer savings_usd stale entries max_entries reason count
failed_provider fallback_provider error error_type strategy tokens_before tokens_after""".split()


def tail(
    types: Annotated[list[str] | None, Option("--type", help="Only this type. Repeatable.")] = None,
    tenant: Annotated[list[str] | None, Option(help="Only this tenant. Repeatable.")] = None,
    golem: Annotated[
        list[str] | None, Option("--golem", "--golem-id", help="Only this golem. Repeatable.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print whole events, as JSON Lines.")] = False,
    count: Annotated[int | None, Option(min=1, help="Stop after this many.")] = None,
    grpc: GrpcTarget = DEFAULT_GRPC,
    key: KeyOption = None,
) -> None:
    """Print events as they arrive.

    \b
    Example:
      bardo-gateway tail --type InferenceEnd --tenant acme
    """
    from gateway.events.flat_json import to_json
    from gateway.proto import telemetry_pb2 as pb
    from gateway.tools.grpc_client import GrpcClient

    request = pb.SubscribeRequest(types=types, tenant_ids=tenant, golem_ids=golem)
    with GrpcClient(grpc, key) as remote, suppress(KeyboardInterrupt):
        for item in islice(remote.subscribe(request), count):
            print(
                _terminal_safe_json(to_json(item)) if as_json else printable(_line(item)),
                flush=True,
            )


def _terminal_safe_json(encoded: bytes) -> str:
    """Return the JSON with every unprintable character escaped.

    JSON lets some control characters through unescaped, and a terminal might obey them.
    """
    return "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in encoded.decode())


def _line(item: GolemEvent | Lagged) -> str:
    if isinstance(item, Lagged):
        restart = ", and a restart" if item.restarted else ""
        return f"... missed {counted(item.skipped, 'event')}{restart}"
    values = msgspec.structs.asdict(item)
    details = " ".join(
        f"{name}={round(value, 6) if isinstance(value, float) else value}"
        for name in _SHOWN_FIELDS
        if (value := values.get(name)) is not None
    )
    time = from_millis(item.timestamp or 0).strftime("%H:%M:%SZ")
    sender = "/".join(filter(None, (item.tenant_id, item.golem_id)))
    return f"{time}  {type(item).__name__:<17} {sender:<16} {details}"
