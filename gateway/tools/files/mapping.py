"""Which column or constant gives each field: by name, layout, `--map` and `--set`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events.schema import FIELDS, TYPE_BY_NAME
from gateway.events.tags import PREFIX
from gateway.tools.files import own_exports
from gateway.tools.files.layouts import (
    BATCH_RESULTS,
    EXPORT,
    FILE_LAYOUTS,
    PLAIN_NAMES,
    FileLayout,
    layout_of,
)
from gateway.tools.files.record import Record, Source
from gateway.tools.files.row_ids import HASHED_FIELDS, NEWER_FIELDS
from gateway.tools.files.rows import squash
from gateway.tools.files.tag_sources import TagSources
from gateway.tools.files.values import KINDS, type_name
from gateway.usage import batch_result_events

_FIELD_NAMES = {"type", *FIELDS} - {"problem"}
_SHOWN_COLUMNS = 30
_CACHED_PLANS = 256
_DOLLARS = ("", "usd", "usdc", "$", "us$")


class Mapped(NamedTuple):
    """One row's values by field, and where they came from."""

    layout: FileLayout | None
    events: list[dict[str, Any]]
    """The fields of each event. Only a batch result can hold more than one."""
    constants: Mapping[str, str]
    origins: Mapping[str, Sequence[str]]
    """The columns or paths that each field was taken from."""
    columns: Collection[str]
    """The columns that were used."""
    is_literal: bool
    """Whether the fields are just those that the row's id is derived from."""
    problem: str | None = None


class _Plan(NamedTuple):
    """How to read the rows that have one list of columns."""

    layout: FileLayout | None
    columns: dict[str, str]
    """The column of each field that takes one as it is."""
    sources: dict[str, Source]
    origins: dict[str, Sequence[str]]
    is_literal: bool
    tags: dict[str, str]
    """The column or path of each `tag:NAME`."""


class RowMapper:
    """The mapping from a file's columns to event fields, with the constants from `--set`.

    `--set` wins over `--map`, that over a known layout, that over a column with the field's own
    name, and that over a plain name.
    """

    def __init__(self, maps: Sequence[str] = (), sets: Sequence[str] = ()) -> None:
        self._columns = _assignments("--map", maps)
        self.constants = _assignments("--set", sets)
        self.flags = sorted(self._columns.items()), sorted(self.constants.items())
        self._tags = TagSources(self._columns, self.constants)
        self._fields: dict[str, list[str]] = {squash(name): [] for name in _FIELD_NAMES}
        for field in sorted(_FIELD_NAMES - self.constants.keys()):
            self._fields.setdefault(squash(self._columns.get(field, field)), []).append(field)
        self._plan = lru_cache(_CACHED_PLANS)(self._make_plan)

    @property
    def known_names(self) -> frozenset[str]:
        """The column names that the mapper recognises, as `squash` normalises them."""
        names = " ".join(
            (*PLAIN_NAMES.values(), *(layout.marks for layout in FILE_LAYOUTS))
        ).split()
        roots = (root for expression in self._columns.values() for root in _roots(expression))
        return frozenset((*self._fields, *map(squash, names), *roots)) - {""}

    @property
    def has_maps(self) -> bool:
        """Whether the user has mapped any column."""
        return bool(self._columns)

    def with_constants(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Return an event's fields with the values and the tags from `--set`."""
        tags = {**fields.get("tags", {}), **self._tags.constants}
        return {**fields, **self.constants, "tags": tags or None}

    def is_given(self, field: str) -> bool:
        """Return whether the user has said where a field comes from."""
        return field in self._columns or field in self.constants

    def split(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the row's literal fields, and by column name the values that are unused in them."""
        taken, unused = {}, {}
        for name, value in values.items():
            fields = self._fields.get(squash(name), ())
            if HASHED_FIELDS.isdisjoint(fields) and value not in (None, ""):
                unused[squash(name)] = value
            for field in fields:
                taken[field] = value
        return taken, unused

    def map(self, values: dict[str, Any], *, is_csv: bool) -> Mapped:
        """Return a row's fields. Raises BadRequestError if its layout is one that is not sent."""
        plan = self._plan(tuple(values))
        layout, origins, used = plan.layout, plan.origins, set(plan.columns.values())
        if layout is EXPORT:
            used = set(values)
            if is_csv and own_exports.is_csv_export(values):
                values = own_exports.unescaped(values)
            elif is_csv:
                layout = None  # a file of the user's own, whose first columns happen to be the same
        if layout is EXPORT:
            values = own_exports.without_doubtful_amounts(values)
        fields = {field: values.get(column) for field, column in plan.columns.items()}
        problem = None
        if plan.sources:
            record, origins = Record(values), dict(origins)
            for field, source in plan.sources.items():
                record.taken.clear()
                fields[field] = record.get(source) if isinstance(source, str) else source(record)
                origins[field] = [path for _, path in record.taken]
                used.update(column for column, _ in record.taken)
            currency = record.text("currency")
            if "cost_usd" in plan.sources and currency not in _DOLLARS:
                problem = f"its cost is in {excerpt(currency)}, and only US dollars are stored"
        events, constants = [fields], self.constants
        if layout is None and not is_csv and (results := _batch_results(values)):
            given = {field: value for field, value in fields.items() if self.is_given(field)}
            layout, used, events = BATCH_RESULTS, set(values), [r | given for r in results]
            origins = {field: origins[field] for field in given}
        if plan.tags or self._tags.constants or fields.get("tags") is not None:
            record = Record(values)
            tags = self._tags.read(fields.get("tags"), plan.tags, record, is_csv=is_csv)
            found = {path for _, path in record.taken}
            events = [event | {"tags": tags} for event in events]
            origins = origins | {f: [at] for f, at in plan.tags.items() if at.strip() in found}
            used.update(column for column, _ in record.taken)
        is_no_call = layout and type_name(events[0].get("type")) != "InferenceEnd"
        if is_no_call and layout is not EXPORT and constants.get("type") in TYPE_BY_NAME:
            # The layout knows better than `--set type` which rows are failures, or no calls at all.
            constants = {field: value for field, value in constants.items() if field != "type"}
        events = [] if problem else list(map(_as_written, events))
        is_literal = plan.is_literal and layout is None
        return Mapped(layout, events, constants, origins, used, is_literal, problem)

    def _make_plan(self, names: tuple[str, ...]) -> _Plan:
        by_squashed = {squash(name): name for name in names}
        columns = {field: name for name in names for field in self._fields.get(squash(name), ())}
        columns.pop("import_id", None)
        layout = layout_of(by_squashed.keys())
        if layout and layout.is_bill and self.is_given("cost_usd"):
            layout = None
        if layout and layout.refusal:
            raise BadRequestError(f"it is {layout.name}, which cannot be sent: {layout.refusal}")
        if own_exports.is_export(names):
            layout = EXPORT
        sources = dict(layout.fields) if layout else {}
        if layout is None:
            free = by_squashed.keys() - set(map(squash, self._columns.values()))
            for field in PLAIN_NAMES:
                found = [n for n in map(squash, PLAIN_NAMES[field].split()) if n in free]
                if found and field not in columns:
                    sources[field] = by_squashed[found[0]]
        sources = {
            field: source
            for field, source in sources.items()
            if field in _FIELD_NAMES and (field == "type" or field not in self.constants)
            if field not in self._columns
        }
        for field, expression in self._columns.items():
            if expression and field not in columns and field not in self.constants:
                sources[field] = expression
        columns = {field: name for field, name in columns.items() if field not in sources}
        origins: dict[str, Sequence[str]] = {field: [name] for field, name in columns.items()}
        is_literal = not sources and columns.keys() <= HASHED_FIELDS | NEWER_FIELDS
        return _Plan(layout, columns, sources, origins, is_literal, self._tags.sources(names))

    def check_columns(self, names: Collection[str], origins: Mapping[str, Collection[str]]) -> None:
        """Raise BadRequestError if a mapped column or path is missing, or a sum is not of numbers.

        `origins` has the columns and paths in which each field's values were found.
        """
        squashed = set(map(squash, names))
        for field, column in (self._columns | self._tags.mapped).items():
            if not column or squash(column) in squashed:
                continue
            for path, root in zip(column.split("+"), _roots(column), strict=True):
                is_found = root in squashed and path.strip() in origins.get(field, ())
                if squash(path) not in squashed and not is_found:
                    raise BadRequestError(
                        f"--map {field}={column}: no such column; there are {listed(names)}"
                    )
            if "+" in column and (field == "timestamp" or KINDS.get(field) not in (int, float)):
                raise BadRequestError(f"--map {field}={column}: only counts and amounts add up")


def listed(names: Iterable[str]) -> str:
    """Return the first of the column names as one line."""
    shown = [name[:40] for name in names if name]
    return ", ".join(shown[:_SHOWN_COLUMNS]) + (", and more" if shown[_SHOWN_COLUMNS:] else "")


def _roots(expression: str) -> list[str]:
    return [squash(path.partition(".")[0]) for path in expression.split("+")]


def _batch_results(values: dict[str, Any]) -> list[dict[str, Any]]:
    try:
        return list(map(msgspec.to_builtins, batch_result_events(values) or ()))
    except ValueError as error:
        raise BadRequestError(str(error)) from None


def _as_written(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields with numeric times and names as text, as a CSV file would have them."""
    for field, value in fields.items():
        is_text = KINDS[field] is str
        if (type(value) is int and is_text) or (
            field == "timestamp" and type(value) in (int, float)
        ):
            fields[field] = str(value)
        elif is_text and field not in HASHED_FIELDS and isinstance(value, dict | list | float):
            fields[field] = None  # The column only shares its name with the field.
    return fields


def _assignments(flag: str, pairs: Sequence[str]) -> dict[str, str]:
    assigned = {}
    for pair in pairs:
        field, equals, value = pair.partition("=")
        if not equals:
            raise BadRequestError(f"{flag} {pair}: write it as FIELD=...")
        if field.startswith("tags."):
            field = PREFIX + field.removeprefix("tags.")
        if field not in _FIELD_NAMES and not field.startswith(PREFIX):
            close = sorted(name for name in _FIELD_NAMES if field and name.startswith(field))
            close = close or get_close_matches(field, _FIELD_NAMES, 1)
            hint = f"; did you mean {close[0]}?" if close else "."
            hint += f" For a tag, write {PREFIX}{field}"
            raise BadRequestError(f"{flag} {pair}: events have no field {field}{hint}")
        assigned[field] = value
    return assigned
