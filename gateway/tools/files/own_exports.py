"""Reads the gateway's own exports back exactly."""

import re
from collections.abc import Collection, Mapping
from typing import Any

_FIRST_COLUMNS = ["timestamp", "type", "tenant_id", "event_id", "source"]
_FORMULA = r"([\t\n\f\r ]*[-=+@]|[\t\r\n])"
_ESCAPED = re.compile(f"'+{_FORMULA}")
# An export without the column `import_id` left text alone that began with an apostrophe already.
_ESCAPED_BEFORE_IMPORT_IDS = re.compile(f"'{_FORMULA}")
_WORKED_OUT: dict[str, tuple[str, ...]] = {
    "unpriced": ("cost_usd",),
    "partial": (
        "cost_usd",
        "spread_usd",
        "naive_cost_usd",
        "savings_prefix_cache_usd",
        "batch_savings_usd",
    ),
}


def is_export(names: Collection[str]) -> bool:
    """Return whether these are the columns, in their order, of a row of an export of events.

    JSON Lines leave out `event_id` where there is none.
    """
    first = list(names)[: len(_FIRST_COLUMNS)]
    return first == _FIRST_COLUMNS or first[:4] == ["timestamp", "type", "tenant_id", "source"]


def is_csv_export(names: Collection[str]) -> bool:
    """Return whether this is the header of a CSV export, whose cells must be taken as they are."""
    return is_export(names) and {"cost_source", "naive_cost_usd"} <= set(names)


def unescaped(values: Mapping[str, str]) -> dict[str, str | None]:
    """Return a CSV export's cells without the apostrophes that it put before formulas."""
    escaped = _ESCAPED if "import_id" in values else _ESCAPED_BEFORE_IMPORT_IDS
    return {
        name: cell[1:] if escaped.match(cell) else cell or None for name, cell in values.items()
    }


def without_doubtful_amounts(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the row without the amounts of a call that was not priced in full.

    Sent along, they would be taken for reported ones. Left out, they are worked out and flagged.
    A negative naive cost, which the first release could derive but no sender may give, goes too.
    """
    doubtful = _WORKED_OUT.get(str(values.get("cost_source")), ())
    if str(values.get("naive_cost_usd")).startswith("-"):
        doubtful = (*doubtful, "naive_cost_usd")
    return {name: value for name, value in values.items() if name not in doubtful}
