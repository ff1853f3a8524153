"""Cuts a report's lists to their bound, and names those that were cut."""

from typing import Annotated, Any

from msgspec import Meta

Truncated = Annotated[
    tuple[str, ...], Meta(description="The lists that have more rows than the answer gives.")
]


def cut_lists(most: int, **lists: list[Any]) -> Truncated:
    """Shorten the lists in place, and name those that lost rows. Query for one more than `most`."""
    truncated = tuple(name for name, rows in lists.items() if len(rows) > most)
    for rows in lists.values():
        del rows[most:]
    return truncated
