"""Where a row's tags come from: a `tags` column, `tag:NAME` columns, `--map` and `--set`."""

from collections.abc import Iterable, Mapping, Sequence

from gateway.events.flat_json import load_item
from gateway.events.tags import PREFIX, abridged, as_tags, checked, from_baggage
from gateway.tools.files.record import Record
from gateway.tools.files.values import is_blank


class TagSources:
    """The tags that `--map` and `--set` give. `--set` wins over `--map`, and that over a column."""

    def __init__(self, maps: dict[str, str], sets: dict[str, str]) -> None:
        """Take the assignments to tags out of those of the two options."""
        self.mapped = {field: maps.pop(field) for field in _of_tags(maps)}
        """The column or path of each `tag:NAME`."""
        checked({field.removeprefix(PREFIX): "" for field in self.mapped})
        named = {field.removeprefix(PREFIX): sets.pop(field) for field in _of_tags(sets)}
        self.constants = checked(from_baggage(sets.pop("tags", "")) | named)

    def sources(self, columns: Iterable[str]) -> dict[str, str]:
        """Return the column or path of each `tag:NAME`, for rows with these columns."""
        sources = {column: column for column in _of_tags(columns)} | self.mapped
        return {field: source for field, source in sources.items() if source}

    def read(
        self, cell: object, sources: Mapping[str, str], record: Record, *, is_csv: bool
    ) -> dict[str, str] | None:
        """Return a row's tags, given the value of its `tags` column and what `sources` returned."""
        tags = _in_cell(cell)
        for field, source in sources.items():
            value = record.at(source)
            if value is not None and not (is_csv and is_blank(value)):
                tags |= as_tags({field.removeprefix(PREFIX): value})
        return abridged(tags | self.constants) or None


def _of_tags(fields: Iterable[str]) -> Sequence[str]:
    return [field for field in fields if field.startswith(PREFIX)]


def _in_cell(cell: object) -> dict[str, str]:
    if not isinstance(cell, str):
        return as_tags(cell)
    if cell.lstrip().startswith(("{", "[")):
        return as_tags(load_item(cell.encode(errors="replace")))
    return {} if is_blank(cell) else from_baggage(cell)
