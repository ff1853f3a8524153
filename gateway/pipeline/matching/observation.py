"""The facts by which one observation of a call is compared with others."""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import repeat

import msgspec
import numpy as np
import pyarrow as pa

from gateway.events import InferenceEnd, InferenceError
from gateway.events.batch import EventBatch, Mask
from gateway.events.fields import OWNERS
from gateway.pipeline.submission import Source

SPAN, LOG = "span:", "log:"
_SERVICE = "golem_id"
_OWNERS = tuple(field.name for field in OWNERS.values() if field.name != _SERVICE)
COLUMNS = (
    *"""type tenant_id event_id source reported_by model response_id traceparent parent_span_id
    estimated input_tokens output_tokens cache_read_tokens cache_write_tokens reasoning_tokens
    latency_ms timestamp received_at""".split(),
    _SERVICE,
    *_OWNERS,
)
"""The ledger's columns that an observation is read from."""

_STACKED_SOURCES = (Source.OTLP, Source.PROXY, Source.INSTRUMENTATION)
_TRACEPARENT = re.compile(r"[0-9a-f]{2}-([0-9a-f]{32})-([0-9a-f]{16})-")
_SPAN_ID = re.compile(r"[0-9a-f]{16}")
_AROUND_A_MODEL = re.compile(r"^.*/|^(\w+\.)+(?=[a-z])|[-@]20\d\d-?\d\d-?\d\d.*|-latest$|\[\w+\]$")


class Observation(msgspec.Struct, gc=False, eq=False):
    """One span, log record or event that tells of a call."""

    tenant: str
    reporter: str
    """What saw the call. One reporter tells of a call once, unless its spans are nested."""
    service: str | None
    model: str | None
    """Without its provider's prefix or its date."""
    owners: tuple[str | None, ...]
    """Its user, session, thread and so on. It is empty if there are none."""
    event_id: str
    response_id: str | None
    failed: bool
    estimated: bool
    inputs: int
    outputs: int
    cached: int
    reasoning: int
    start: float
    end: int
    received_at: int
    trace: str | None = None
    span: str | None = None
    """Its own id, if it is a span."""
    parent: str | None = None
    """The span directly above it: for what is not a span, the one in its trace context."""
    is_voided: bool = False
    """A voided call is remembered, or its next observation would bring it back."""
    rows: pa.RecordBatch | None = None
    row: int = 0
    """Which of `rows` is this observation, as the ledger has it."""


class Call(msgspec.Struct, gc=False, eq=False):
    """The observations of one call. Other observations make another object."""

    observations: tuple[Observation, ...]
    """The earliest to start comes first."""
    reporters: frozenset[str]
    sums: tuple[Observation, ...] = ()
    """Spans that add this call up with others. They are kept with it, and give it no facts."""
    parts: tuple["Call", ...] = ()
    """The proven calls that likeness joined to make this one. A proven call has none."""
    event_id: str = ""
    rows: pa.RecordBatch | None = None
    row: int = 0
    """Which of `rows` is this call, if it is merged."""

    @classmethod
    def alone(cls, observation: Observation) -> "Call":
        """Return the call of a single observation."""
        return cls((observation,), _shared_set(observation.reporter))

    @classmethod
    def of(
        cls,
        observations: Iterable[Observation],
        sums: Iterable[Observation] = (),
        parts: tuple["Call", ...] = (),
    ) -> "Call":
        """Return the call of some observations, in any order."""
        ordered = tuple(sorted(observations, key=lambda o: (o.start, -o.end, o.event_id)))
        return cls(ordered, _shared_set(*[o.reporter for o in ordered]), tuple(sums), parts)

    @classmethod
    def joining(cls, *calls: "Call") -> "Call":
        """Return the call that some calls are all taken to be."""
        if len(calls) == 1:
            return calls[0]
        parts = tuple(part for call in calls for part in call.parts or (call,))
        observations = [o for call in calls for o in call.observations]
        return cls.of(observations, [o for call in calls for o in call.sums], parts)

    @property
    def members(self) -> tuple[Observation, ...]:
        """The observations and the sums."""
        return self.observations + self.sums

    @property
    def is_merged(self) -> bool:
        """Whether it has several members."""
        return len(self.observations) > 1 or bool(self.sums)

    @property
    def is_voided(self) -> bool:
        """Whether an operator has voided it, or a call that it came from."""
        return True in [o.is_voided for o in self.observations]

    @property
    def stored(self) -> "Call | Observation":
        """What has the id and the row of this call in the ledger."""
        return self if self.sums or len(self.observations) > 1 else self.observations[0]


def matchable(batch: EventBatch) -> Mask:
    """Return a mask of the events that may be one of several observations of a call.

    They are those of sources that can be stacked, and any that has a response id. Imported
    history is left alone, so that an import can be voided as it came.
    """
    rows = batch.has("response_id") | batch.is_in("source", _STACKED_SOURCES)
    if not rows.any():
        return rows
    return rows & batch.is_type(InferenceEnd, InferenceError) & ~batch.has("import_id")


def read_observations(batch: EventBatch) -> list[Observation]:
    """Return an observation for each event of a normalised batch, all of which are matchable."""
    keys, codes = batch.groups("tenant_id", "source", "reported_by", _SERVICE, "model")
    shared = [
        (tenant, reporter or source, service or None, _bare_model(model))
        for tenant, source, reporter, service, model in keys
    ]
    ends = batch.numbers("timestamp")
    numbers = (
        batch.is_type(InferenceError),
        batch.flags("estimated"),
        batch.numbers("input_tokens"),
        batch.numbers("output_tokens"),
        batch.numbers("cache_read_tokens") + batch.numbers("cache_write_tokens"),
        batch.numbers("reasoning_tokens"),
        ends - batch.numbers("latency_ms").astype(np.float32).astype(float),  # as it is stored
        ends,
        batch.numbers("received_at"),
    )
    owners: Iterable[tuple[str | None, ...]] = repeat((), len(batch))
    if any(name in batch for name in _OWNERS):
        owners = zip(*(_texts(batch, name) for name in _OWNERS), strict=True)
    ids = (_texts(batch, name) for name in ("event_id", "response_id"))
    own = zip(owners, *ids, *(values.tolist() for values in numbers), strict=True)
    found = [Observation(*shared[c], *facts) for c, facts in zip(codes.tolist(), own, strict=True)]
    if "traceparent" in batch:
        contexts = _texts(batch, "traceparent"), _texts(batch, "parent_span_id")
        for observation, context, parent in zip(found, *contexts, strict=True):
            _place_in_trace(observation, context, parent)
    return found


def _place_in_trace(observation: Observation, context: str | None, parent: str | None) -> None:
    found = _TRACEPARENT.match(context or "")
    if not found:
        return
    if observation.reporter.startswith(SPAN):
        observation.trace, observation.span = found.groups()
        if parent and _SPAN_ID.fullmatch(parent):
            observation.parent = parent
    else:
        observation.trace, observation.parent = found.groups()


def _texts(batch: EventBatch, name: str) -> list[str | None]:
    if name not in batch:
        return [None] * len(batch)
    return list(batch.columns[name].to_numpy(zero_copy_only=False).tolist())


@lru_cache(4096)
def _bare_model(model: str | None) -> str | None:
    return _AROUND_A_MODEL.sub("", model.lower()) if model else None


@lru_cache(1024)
def _shared_set(*reporters: str) -> frozenset[str]:
    return frozenset(reporters)
