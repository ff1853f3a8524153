"""What `send --dry-run` shows of a file's events."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from gateway.events import GolemEvent, InferenceEnd, OtherEvent
from gateway.events.money import to_nanos, to_usd
from gateway.events.timestamps import from_millis
from gateway.tools.table import aligned, usd

Validator = Callable[[Sequence[GolemEvent]], dict[int, str]]
"""A function that returns, by index, why a gateway would reject any of the events."""

_SHOWN_ROWS = 5
_SHOWN_FIELDS = ("tenant_id", "model", "input_tokens", "output_tokens", "cost_usd")


class Preview:
    """The first rows, the range of times and the totals of events that are not sent."""

    def __init__(self, validate: Validator) -> None:
        self._validate = validate
        self._first: list[list[str]] = []
        self._times: list[int] = []
        self._types: Counter[str] = Counter()
        self._sums: Counter[str] = Counter()

    def add(self, events: Sequence[GolemEvent]) -> dict[int, str]:
        """Count the events, and return by index why the gateway would reject any of them."""
        faults = self._validate(events)
        for index, event in enumerate(events):
            if index not in faults and not isinstance(event, OtherEvent):
                self._add(event)
        return faults

    def _add(self, event: GolemEvent) -> None:
        self._types[type(event).__name__] += 1
        if event.timestamp is not None:
            times = [*self._times, event.timestamp]
            self._times = [min(times), max(times)]
        if len(self._first) < _SHOWN_ROWS:
            values = (getattr(event, name, None) for name in _SHOWN_FIELDS)
            cells = ["" if value is None else str(value) for value in values]
            self._first.append([_time(event.timestamp), type(event).__name__, *cells])
        if isinstance(event, InferenceEnd):
            calls = 1 if event.request_count is None else event.request_count
            cached = (event.cache_read_tokens or 0) + (event.cache_write_tokens or 0)
            self._sums.update(
                calls=calls,
                input=(event.input_tokens or 0) + (cached if event.input_excludes_cache else 0),
                output=event.output_tokens or 0,
                nanos=to_nanos(event.cost_usd or 0),
                uncounted=0 if calls else 1,
                without_cost=1 if event.cost_usd is None else 0,
            )

    def lines(self) -> Iterator[str]:
        """Yield the lines to print."""
        if not self._first:
            return
        sums = self._sums
        yield from aligned([["timestamp", "type", *_SHOWN_FIELDS], *self._first], text_columns=4)
        yield ""
        if self._times:
            yield f"Times: {_time(self._times[0])} to {_time(self._times[1])}"
        yield "Events: " + ", ".join(f"{count:,} {name}" for name, count in self._types.items())
        uncounted = f", and totals that give no count: {sums['uncounted']:,}"
        yield f"Calls: {sums['calls']:,}{uncounted if sums['uncounted'] else ''}"
        yield f"Tokens: {sums['input']:,} in, {sums['output']:,} out"
        yield f"Cost in the file: {usd(to_usd(sums['nanos']))}"
        yield f"Rows left for the gateway to price: {sums['without_cost']:,}"


def _time(millis: int | None) -> str:
    return "today" if millis is None else from_millis(millis).isoformat(" ", "seconds")
