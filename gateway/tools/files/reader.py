"""Reads a file's events.

The first pass learns how the file is written, before anything is sent.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import tzinfo
from typing import IO, Any, NamedTuple

import msgspec
from msgspec.structs import replace

from gateway.errors import BadRequestError
from gateway.events import GolemEvent, InferenceEnd, OtherEvent, Unreadable
from gateway.events.flat_json import parse_event
from gateway.events.timestamps import parse_rfc3339, parse_timestamp
from gateway.tools.files.csv_rows import trimmed
from gateway.tools.files.layouts import EXPORT
from gateway.tools.files.mapping import Mapped, RowMapper, listed
from gateway.tools.files.row_ids import HASHED_FIELDS, RowIds
from gateway.tools.files.rows import Row
from gateway.tools.files.survey import Survey
from gateway.tools.files.table import TableFile
from gateway.tools.files.values import FileOptions, ValueStyle
from gateway.usage.values import member

__all__ = ["Analytics", "EventFile", "FileOptions"]

_A_CALL = {"type": InferenceEnd.__name__}


class Analytics(NamedTuple):
    """An analytics.v2 event, which the gateway checks."""

    json: str


class NoCallsError(BadRequestError):
    """A file was refused before anything in it looked like an event."""


class EventFile:
    """A user's file, read as events.

    Creating one raises BadRequestError if the file as a whole is unreadable or ambiguous.
    """

    def __init__(self, file: IO[bytes], mapper: RowMapper, options: FileOptions) -> None:
        self._mapper = mapper
        self._options = options
        self._style = ValueStyle(options)
        self._set_time = _local_time(mapper.constants.get("timestamp", ""), options.zone)
        self._is_literal = True
        """Whether every field comes from a column of its own name, or one that `--map` names."""
        self.row_count = 0
        self.survey = Survey()
        try:
            self._table = TableFile(file, options.encoding)
            self._survey()
        except BadRequestError as error:
            raise error if self.survey.has_events else NoCallsError(str(error)) from None
        self.note = self._table.note
        self._literal_style = self._style if self._is_literal else self._survey_literal_fields()

    def events(self) -> Iterator[tuple[int, GolemEvent | Analytics]]:
        """Yield each event with its line number. A row that cannot be read is an Unreadable."""
        with closing(RowIds()) as ids:
            for row in self._rows():
                if analytics := _analytics(row.values):
                    yield row.line, Analytics(msgspec.json.encode(analytics).decode())
                elif not isinstance(row.values, dict):
                    yield row.line, parse_event(row.values)
                else:
                    yield from ((row.line, e) for e in self._events(row, row.values, ids))

    def _rows(self) -> Iterator[Row]:
        return self._table.rows(self._mapper.known_names)

    def _survey(self) -> None:
        for row in self._rows():
            self.row_count += 1
            if _analytics(row.values):
                self.survey.has_events = True
            if not isinstance(row.values, dict) or _analytics(row.values):
                continue
            mapped = self._mapper.map(row.values, is_csv=bool(row.delimiter))
            self._is_literal &= mapped.is_literal
            self.survey.add(row.values, mapped)
            for fields in mapped.events:
                self._style.survey(fields, row)
        if self.survey.names:
            self._mapper.check_columns(self.survey.names, self.survey.origins)
            if not self.survey.has_types and not self.survey.has_usage:
                raise BadRequestError(
                    "no column gives a type, tokens or a cost: add a header, or name them, as in "
                    "--map input_tokens=COLUMN or --set type=CacheHit; "
                    f"there are {listed(self.survey.names)}"
                )
        self._style.settle()

    def _events(self, row: Row, values: dict[str, Any], ids: RowIds) -> Iterator[GolemEvent]:
        mapped = self._mapper.map(values, is_csv=bool(row.delimiter))
        if mapped.problem:
            yield Unreadable(problem=mapped.problem)
        constants = mapped.constants if self.survey.has_types else {**mapped.constants, **_A_CALL}
        trims_text = row.delimiter is not None and mapped.layout is not EXPORT
        for rank, fields in enumerate(mapped.events):
            event = self._style.event(fields, constants, trims_text=trims_text)
            if self._set_time is not None and event.timestamp is not None:
                event = replace(event, timestamp=self._set_time)
            is_unpriced = mapped.layout and mapped.layout.zero_is_unpriced
            if is_unpriced and isinstance(event, InferenceEnd) and event.cost_usd == 0:
                event = event if "cost_usd" in constants else replace(event, cost_usd=None)
            is_final = mapped.layout in (None, EXPORT) or self._mapper.is_given("event_id")
            if isinstance(event, Unreadable | OtherEvent) or (
                event.event_id and (is_final or rank)
            ):
                yield event
            else:
                yield replace(event, event_id=self._id(row, values, mapped, event, ids))

    def _id(
        self, row: Row, values: dict[str, Any], mapped: Mapped, event: GolemEvent, ids: RowIds
    ) -> str | None:
        """Return the id of a row, or None if the gateway derives it from the event's sequence.

        The id comes from the literal reading of the row, without layouts and plain names. So it
        stays the same when more is read from a file than before.
        """
        naming = mapped.layout.id_fields.split() if mapped.layout else []
        if naming and not self._mapper.is_given("input_tokens"):
            facts = {name: getattr(event, name, None) for name in naming}
            return ids.identify(OtherEvent(), facts).event_id
        if mapped.layout is EXPORT and row.delimiter:
            values = {name: trimmed(cell) for name, cell in values.items()}
        fields, unused = self._literal_fields(values)
        # In the recipe, a time that is a JSON number is Unix time, whatever `--dates` says.
        is_same = self._is_literal and (
            row.delimiter or self._options.dates not in ("excel", "ymd")
        )
        # In the recipe, a time from `--set` is in UTC, whatever `--tz` says.
        is_same = is_same and self._set_time is None
        literal = event if is_same else self._literal_event(row, fields, {})
        if isinstance(literal, Unreadable | OtherEvent):
            if event.event_id:
                return event.event_id
            literal = self._literal_event(row, fields, _A_CALL)
        if isinstance(literal, Unreadable):
            literal, fields, unused = OtherEvent(), {}, values
        is_text_time = isinstance(fields.get("timestamp"), str)
        if is_text_time and literal.timestamp is not None:
            # The recipe takes milliseconds before March 1973 for seconds.
            literal = replace(literal, timestamp=parse_timestamp(literal.timestamp))
        # Values that this event type has no field for still tell rows apart.
        rest = fields.keys() - {"type", *literal.__struct_fields__}
        unused |= {name: fields[name] for name in rest if fields[name]}
        derived = ids.identify(literal, unused).event_id
        if derived or literal.timestamp == event.timestamp:
            return derived
        return f"derived:{literal.golem_id}:{literal.sequence}:{literal.timestamp}"

    def _literal_fields(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        fields, unused = self._mapper.split(values)
        return {name: value for name, value in fields.items() if name in HASHED_FIELDS}, unused

    def _literal_event(self, row: Row, fields: dict[str, Any], more: dict[str, str]) -> GolemEvent:
        constants = self._mapper.constants | more
        return self._literal_style.event(fields, constants, trims_text=row.delimiter is not None)

    def _survey_literal_fields(self) -> ValueStyle:
        """Return the style that the literal fields show alone, which other columns must not sway."""
        style = ValueStyle(self._options)
        for row in self._rows():
            if isinstance(row.values, dict) and not _analytics(row.values):
                style.survey(self._literal_fields(row.values)[0], row)
        try:
            style.settle()
        except BadRequestError:
            return self._style
        return style


def _local_time(text: str, zone: tzinfo) -> int | None:
    """Return the time that a text stands for in the zone, or None if the zone changes nothing."""
    try:
        in_utc, local = parse_rfc3339(text), parse_rfc3339(text, zone)
        return local if local != in_utc and in_utc == parse_timestamp(text) else None
    except ValueError:
        return None


def _analytics(values: object) -> object:
    """Return the row's analytics event, or None if it has none.

    The event may be bare, or wrapped as on a line of its client's queue file.
    """
    events = (values, member(values, "event"))
    return next(
        (e for e in events if str(member(e, "schemaVersion")).startswith("analytics.")), None
    )
