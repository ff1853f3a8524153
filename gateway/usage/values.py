"""Takes values out of JSON that nobody has checked. A value of the wrong kind is an absent one."""

from typing import Any

Json = dict[str, Any]

_HUGE = 10**15  # far past what the pipeline accepts, and far from overflowing a sum


def member(parent: object, *path: str) -> object:
    for name in path:
        parent = parent.get(name) if isinstance(parent, dict) else None
    return parent


def as_object(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def as_objects(value: object) -> list[Json]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def as_text(value: object, limit: int = 1000) -> str | None:
    return value[:limit] or None if isinstance(value, str) else None


def as_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        return float(value)
    except (ValueError, OverflowError):
        return None


def as_count(value: object) -> int | None:
    if type(value) is int and -_HUGE < value < _HUGE:
        return value
    if (number := as_number(value)) is None:
        return None
    return round(number) if abs(number) < _HUGE else _HUGE  # NaN too: the pipeline rejects it


def first_count(*values: object) -> int | None:
    return next((count for count in map(as_count, values) if count is not None), None)


def add_counts(*counts: int | None) -> int | None:
    """None only if all are."""
    return None if counts.count(None) == len(counts) else sum(filter(None, counts))
