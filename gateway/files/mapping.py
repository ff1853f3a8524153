"""Turns rows into events, by `--map` and `--set`."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches

from gateway.errors import BadRequestError
from gateway.events import GolemEvent
from gateway.events.flat_json import parse_event
from gateway.events.schema import FIELDS

_FIELD_NAMES = {"type", *FIELDS} - {"problem"}


class RowMapper:
    def __init__(self, maps: Sequence[str] = (), sets: Sequence[str] = ()) -> None:
        self._columns = _assignments("--map", maps)
        self._constants = _assignments("--set", sets)

    def to_event(self, values: object) -> tuple[GolemEvent, dict[str, object]]:
        """The event, and the values of the row that it does not use."""
        if not isinstance(values, Mapping):
            return parse_event(values), {}
        mapped = {field: values.get(column) for field, column in self._columns.items()}
        event = parse_event({**values, **mapped, **self._constants})
        used = {"type", *event.__struct_fields__, *self._columns.values()}
        return event, {k: v for k, v in values.items() if k not in used and v is not None}

    def check_columns(self, names: Sequence[str]) -> None:
        for field, column in self._columns.items():
            if column not in names:
                raise BadRequestError(
                    f"--map {field}={column}: no such column; there are {', '.join(names)}"
                )


def _assignments(flag: str, pairs: Sequence[str]) -> dict[str, str]:
    assigned = {}
    for pair in pairs:
        field, equals, value = pair.partition("=")
        if not equals:
            raise BadRequestError(f"{flag} {pair}: write it as FIELD=...")
        if field not in _FIELD_NAMES:
            close = sorted(name for name in _FIELD_NAMES if field and name.startswith(field))
            close = close or get_close_matches(field, _FIELD_NAMES, 1)
            hint = f"; did you mean {close[0]}?" if close else ""
            raise BadRequestError(f"{flag} {pair}: events have no field {field}{hint}")
        assigned[field] = value
    return assigned
