"""What is particular to Langfuse's files: traces that wrap observations, and free names for usage."""

from collections.abc import Mapping
from typing import Any

from gateway.tools.files.record import Record, Source, Sum
from gateway.tools.files.rows import squash
from gateway.usage.formats import joined_names
from gateway.usage.values import as_number, as_object, as_objects

_OF_THE_TRACE = ("userId", "sessionId", "user_id", "session_id")
# Each kind of usage counts for the first side that has a word of its name. Langfuse holds the kinds
# to be disjoint, but one that names no side may be a part of another: then the total has no room.
_SIDES = {"input": "input", "output": "output", "prompt": "input", "completion": "output"}
_SIDES |= {"candidates": "output"}
_PARTS = {"cache": "input", "reasoning": "output", "thought": "output", "thinking": "output"}


def observations(record: object) -> list[dict[str, Any]] | None:
    """Return the observations in a trace, with its user and session, or None if it is no trace."""
    if not isinstance(record, dict) or not ("observations" in record or "trace" in record):
        return None
    trace = as_object(record.get("trace")) or record
    found = as_objects(record.get("observations")) or as_objects(trace.get("observations"))
    if not found or not all({"id", "type"} <= item.keys() for item in found):
        return None
    owners = {name: trace[name] for name in _OF_THE_TRACE if trace.get(name)}
    beneath: dict[str, list[dict[str, Any]]] = {}
    for item in filter(_is_generation, found):
        beneath.setdefault(str(item.get("parentObservationId")), []).append(item)
    return [
        item
        | {name: owner for name, owner in owners.items() if not item.get(name)}
        | ({"type": "a wrapper"} if _wraps(item, beneath.get(str(item["id"]), [])) else {})
        for item in found
    ]


def tokens(side: str) -> Source:
    """Return the source of the input or the output, which Langfuse splits into kinds."""

    def total(row: Record) -> Sum | None:
        parts = _by_side(usage(row)).get(side)
        return Sum(list(parts.values())) if parts else None

    return total


def part(*words: str, without: tuple[str, ...] = ()) -> Source:
    """Return the source of the kinds whose names have any of the words."""

    def total(row: Record) -> Sum | None:
        parts = [
            count
            for kind, count in usage(row).items()
            if any(word in squash(kind) for word in words)
            and not any(word in squash(kind) for word in without)
        ]
        return Sum(parts) if parts else None

    return total


def unknown_kinds(row: Record) -> str | None:
    """Return the names of the kinds that are neither input nor output, unless there is a cost."""
    kinds = _by_side(usage(row)).get("", {})
    has_cost = as_number(row.get("total_cost", "cost_details.total", "calculated_total_cost"))
    return None if has_cost else joined_names(k for k, n in kinds.items() if as_number(n))


def usage(row: Record) -> Mapping[str, object]:
    """Return the counts by kind. Older files have them under `usage`."""
    if details := row.members("usage_details"):
        return details
    older = row.members("usage")
    return {kind: older[kind] for kind in ("input", "output", "total") if kind in older}


def _by_side(kinds: Mapping[str, object]) -> dict[str, dict[str, object]]:
    counts = {kind: n for kind, n in kinds.items() if not squash(kind).startswith("total")}
    total = as_number(kinds.get("total"))
    room = (
        total - sum(as_number(n) or 0 for k, n in counts.items() if _side(k, _SIDES))
        if total
        else None
    )
    sides: dict[str, dict[str, object]] = {}
    for kind, count in counts.items():
        side = _side(kind, _SIDES)
        if not side and (side := _side(kind, _PARTS)) and room is not None:
            if (as_number(count) or 0) > room:
                continue
            room -= as_number(count) or 0
        sides.setdefault(side, {})[kind] = count
    return sides


def _side(kind: str, sides: Mapping[str, str]) -> str:
    return next((side for word, side in sides.items() if word in kind.lower()), "")


def _is_generation(item: Mapping[str, Any]) -> bool:
    return str(item["type"]).lower() in ("generation", "embedding")


def _wraps(item: dict[str, Any], beneath: list[dict[str, Any]]) -> bool:
    """Return whether a generation has no usage but that of the generations beneath it."""
    if not beneath or not _is_generation(item):
        return False
    own, *inner = (
        sum(
            as_number(n) or 0
            for side in _by_side(usage(Record(one))).values()
            for n in side.values()
        )
        for one in (item, *beneath)
    )
    return own in (0, sum(inner))
