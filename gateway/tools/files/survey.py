"""What the first pass over a file finds, and what the user is told about it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from gateway.errors import BadRequestError
from gateway.events import InferenceEnd
from gateway.events.schema import TYPE_BY_NAME
from gateway.prices.units import EXTRA_UNITS
from gateway.tools.files.amounts import Amounts
from gateway.tools.files.layouts import BATCH_RESULTS, EXPORT
from gateway.tools.files.mapping import Mapped, listed
from gateway.tools.files.rows import squash
from gateway.tools.files.values import has_value, type_name

_MAX_NAMES = 10_000
_MAX_TYPES = 20
_DATE_CHARACTERS = len("2026-03-14")
_USAGE = frozenset(
    """cost_usd input_tokens output_tokens cache_read_tokens cache_write_tokens
    cache_write_1h_tokens reasoning_tokens diem_credits""".split()
).union(EXTRA_UNITS)


class Survey:
    """The columns of one file, where its fields come from, and counts of its doubtful rows."""

    def __init__(self) -> None:
        self.names: dict[str, None] = {}
        self.has_types = self.has_usage = self.has_totals = False
        self.has_events = False
        """Whether a row is plainly an event, and not other data with a column such as `cost`."""
        self._layouts: dict[str, None] = {}
        self.origins: dict[str, dict[str, None]] = {}
        self._amounts = Amounts()
        self._repeats = {"total_tokens"}
        self._used: set[str] = set()
        self._calls = self._undated = self._with_time_of_day = self._exported_without_id = 0
        self._ignored: Counter[str] = Counter()

    def add(self, values: Mapping[str, Any], mapped: Mapped) -> None:
        """Note one row."""
        if len(self.names) < _MAX_NAMES:
            self.names |= dict.fromkeys(values)
            self._used.update(mapped.columns)
        if mapped.layout:
            self._layouts[mapped.layout.name] = None
            self._repeats.add(mapped.layout.repeats)
        if mapped.layout not in (EXPORT, BATCH_RESULTS) and _has_a_call(mapped):
            self._amounts.add(values)
        for field, paths in mapped.origins.items():
            self.origins.setdefault(field, {}).update(dict.fromkeys(paths))
        for fields in mapped.events:
            self._add_event({**fields, **mapped.constants}, is_export=mapped.layout is EXPORT)
        self.has_events |= mapped.layout is not None

    def _add_event(self, fields: Mapping[str, Any], *, is_export: bool) -> None:
        self.has_types |= "type" in fields
        name = type_name(fields.get("type", InferenceEnd.__name__))
        if not name or not isinstance(name, str):
            return
        if name not in TYPE_BY_NAME:
            has_room = name[:40] in self._ignored or len(self._ignored) < _MAX_TYPES
            self._ignored[name[:40] if has_room else "others"] += 1
            return
        time = fields.get("timestamp")
        self.has_events = self.has_events or "type" in fields or _is_a_call(fields)
        if not has_value(time):
            self._undated += 1
        if is_export:
            self._exported_without_id += 0 if fields.get("event_id") else 1
        elif TYPE_BY_NAME[name] is InferenceEnd:
            self._calls += 1
            self.has_usage = self.has_usage or any(has_value(fields.get(f)) for f in _USAGE)
            self.has_totals |= has_value(fields.get("request_count"))
            is_day = isinstance(time, str) and len(time) <= _DATE_CHARACTERS and not time.isdigit()
            self._with_time_of_day += 0 if is_day else 1

    @property
    def unused(self) -> list[str]:
        """The columns that no field is taken from."""
        return [name for name in self.names if name and name not in self._used]

    def check_usage(self) -> None:
        """Raise BadRequestError if the file's calls would be empty while it has columns to spare."""
        if self._calls and not self.has_usage and self.unused:
            raise BadRequestError(
                "no tokens and no cost would be read from its calls: name their columns, as in "
                "--map input_tokens=COLUMN, or pass --set input_tokens=0 if it has none; "
                f"unused are {listed(self.unused)}"
            )

    def mapping(self, *, in_full: bool) -> Iterator[str]:
        """Yield lines that say how the file is read. Without `in_full`, the obvious is left out."""
        if self._layouts:
            yield f"read as {' and '.join(self._layouts)}"
        if self._calls and not self.has_types:
            yield "no column gives a type, so each row is an InferenceEnd"
        pairs = [
            f"{field} from {' and '.join(paths)}"
            for field, paths in self.origins.items()
            if paths and (in_full or list(map(squash, paths)) != [squash(field)])
        ]
        if pairs and (in_full or not self._layouts):
            yield f"mapped {', '.join(pairs)}"
        if self.unused and (in_full or not self._layouts):
            yield f"unused columns: {listed(self.unused)}"

    def warnings(self) -> Iterator[str]:
        """Yield a line for each way in which the stored rows may not be what the user expects."""
        read = [*chain(*self.origins.values()), *" ".join(self._repeats).split()]
        if unread := listed(self._amounts.unread(read)):
            yield (
                f"warning: these columns of tokens or money are not read: {unread}; if they "
                "should count, pass --map FIELD=COLUMN"
            )
        if self._undated:
            yield (
                f"warning: rows without a time are dated today, and it has {self._undated:,}; "
                "pass --map timestamp=COLUMN or --set timestamp=TIME"
            )
        if self._calls and not self._with_time_of_day and not self.has_totals:
            yield (
                "warning: its rows have days but no times, and each is taken for one call; for "
                "totals, pass --map request_count=COLUMN or --set request_count=0"
            )
        if self._exported_without_id:
            yield (
                f"warning: {self._exported_without_id:,} of its events were stored without an id, "
                "so the gateway that exported them would count them again"
            )
        if self._ignored:
            counts = ", ".join(f"{name} ({count:,})" for name, count in self._ignored.items())
            hint = "" if self._layouts else "; if they are calls, pass --set type=InferenceEnd"
            yield f"rows of these types are ignored: {counts}{hint}"


def _has_a_call(mapped: Mapped) -> bool:
    types = ((fields | dict(mapped.constants)).get("type") for fields in mapped.events)
    return any(type_name(name) in (None, InferenceEnd.__name__) for name in types)


def _is_a_call(fields: Mapping[str, Any]) -> bool:
    """Return whether a row without a type has tokens, or a model's cost, and says when."""
    has_tokens = any(has_value(fields.get(field)) for field in _USAGE - {"cost_usd"})
    has_cost = has_value(fields.get("model")) and has_value(fields.get("cost_usd"))
    return has_value(fields.get("timestamp")) and (has_tokens or has_cost)
