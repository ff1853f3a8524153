"""What the diagnosis needs to know of a call, read from a batch's columns."""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from gateway.diagnosis.history import History
from gateway.diagnosis.rules import Cache
from gateway.events import InferenceEnd
from gateway.events.batch import EventBatch, Mask, Numbers

HOUR_MILLIS = 3_600_000
OWNER_COLUMNS = ("golem_id", "feature_id", "subsystem", "strategy_id", "purpose")
_REQUEST_COLUMNS = (
    "tools_hash",
    "system_hash",
    "settings_hash",
    "cache_breakpoints",
    "preamble_share",
    "provider_cache_miss",
    "history_digest",
    "message_marks",
)
STORED_COLUMNS = (
    *"""type tenant_id session_id thread_id provider model timestamp latency_ms
    time_to_first_token_ms input_tokens output_tokens cache_read_tokens cache_write_tokens
    cache_write_1h_tokens""".split(),
    *OWNER_COLUMNS,
    *_REQUEST_COLUMNS[:-1],
)
"""The ledger's columns that `read_calls` uses."""


class Request(NamedTuple):
    """What the sender and the provider say of a request, beyond its usage."""

    tools: str | None = None
    system: str | None = None
    settings: str | None = None
    breakpoints: str | None = None
    preamble_share: float | None = None
    provider_reason: str | None = None
    history: History | None = None

    @property
    def preamble(self) -> tuple[str | None, str | None]:
        """The hashes of what comes before the messages."""
        return self.tools, self.system


NOTHING_SAID = Request()


class Call(msgspec.Struct, gc=False):
    """One call. Times are Unix milliseconds, and counts are tokens."""

    cache: Cache
    start: int
    answered: int
    """When the answer began, which is when other calls can first read what this one wrote."""
    end: int
    input: int
    output: int
    read: int
    left: int
    """The length of the prefix that it left in the cache."""
    written: int
    """What it wrote to a cache that caches on request, or -1 if that is not known."""
    written_for_an_hour: int
    request: Request


def diagnosable(batch: EventBatch) -> Mask:
    """Return a mask of the single calls whose use of the cache was measured."""
    if "cache_read_tokens" not in batch and "cache_write_tokens" not in batch:
        return np.zeros(len(batch), bool)
    rows = batch.is_type(InferenceEnd) & batch.has("input_tokens")
    rows &= batch.has("cache_read_tokens") | batch.has("cache_write_tokens")
    if "estimated" in batch or "request_count" in batch:
        rows &= ~(batch.flags("estimated") | batch.has("request_count"))
    if "service_tier" in batch:  # A batch job's calls run in no known order.
        rows &= ~batch.is_in("service_tier", ["batch"])
    return rows


def read_calls(batch: EventBatch, caches: Sequence[Cache], codes: Numbers) -> list[Call]:
    """Return the calls of a batch whose rows are all diagnosable, given each one's cache."""
    rules = [(c.rule.automatic, c.rule.min_tokens, c.rule.step_tokens) for c in caches]
    is_automatic, least, step = np.array(rules, np.int64).T.take(codes, axis=1)

    end, inputs = batch.numbers("timestamp"), batch.numbers("input_tokens")
    start = end - _millis(batch, "latency_ms")
    answered = end
    if "time_to_first_token_ms" in batch:
        is_streamed = batch.has("time_to_first_token_ms") & batch.has("latency_ms")
        answered = np.where(is_streamed, start + _millis(batch, "time_to_first_token_ms"), end)
    read = batch.numbers("cache_read_tokens")
    written = np.where(is_automatic, -1, batch.numbers("cache_write_tokens", -1))
    whole = np.where(inputs < least, read, np.maximum(inputs - inputs % step, read))
    left = np.where(written < 0, whole, np.minimum(read + written, inputs))
    hourly = batch.numbers("cache_write_1h_tokens")
    numbers = (
        start,
        answered,
        end,
        inputs,
        batch.numbers("output_tokens"),
        read,
        left,
        written,
        hourly,
    )
    columns = [column.tolist() for column in numbers]
    return list(map(Call, map(caches.__getitem__, codes.tolist()), *columns, _requests(batch)))


def _values(batch: EventBatch, name: str) -> Iterable[Any]:
    """Return a column's values, with None where a row has none."""
    if name not in batch:
        return repeat(None, len(batch))
    values: list[Any] = batch.column(name).to_pylist()
    return values


def _millis(batch: EventBatch, name: str) -> Numbers:
    # The ledger keeps single precision, and a call must read the same before and after a restart.
    return batch.numbers(name).astype(np.float32).astype(np.int64)


def _requests(batch: EventBatch) -> Iterable[Request]:
    if batch.columns.keys().isdisjoint(_REQUEST_COLUMNS):
        return repeat(NOTHING_SAID)
    rows = zip(*(_values(batch, name) for name in _REQUEST_COLUMNS), strict=True)
    return [
        Request._make((*said, History.read(digest, marks) if digest else None))
        if digest or said.count(None) < len(said)
        else NOTHING_SAID
        for *said, digest, marks in rows
    ]
