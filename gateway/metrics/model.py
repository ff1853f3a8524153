"""What a metric is, and what a reading of it looks like."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple

OTHER = "other"
UNKNOWN = "unknown"

Kind = Literal["counter", "gauge", "histogram"]


@dataclass(frozen=True, eq=False)
class OpenLabels:
    """A set of labels whose values senders choose. Metrics that share a set share its cap."""

    defaults: Mapping[str, str]
    """Each label's name, and its value for an absent field. That series exists from the start."""
    cap: int
    """The most combinations of values that are kept at once. Others are folded into `other`."""


NO_LABELS = OpenLabels({}, 1)


@dataclass(frozen=True, eq=False)
class Metric:
    """The declaration of one metric: its name, kind, help text, labels and buckets."""

    name: str
    kind: Kind
    help: str
    open: OpenLabels = NO_LABELS
    fixed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Labels with a known list of values. Each value has its series, at zero, before it occurs."""
    buckets: tuple[float, ...] = ()
    unit: str = ""
    """The unit, empty or in braces. Any other would be added to the name in Prometheus."""
    divisor: int = 1
    """Amounts are summed as whole numbers, and divided by this when they are read."""

    @cached_property
    def variants(self) -> dict[tuple[str, ...], int]:
        """The index of each combination of fixed label values."""
        return {values: index for index, values in enumerate(product(*self.fixed.values()))}

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of all labels, with the open ones before the fixed ones."""
        return (*self.open.defaults, *self.fixed)

    @property
    def prometheus_name(self) -> str:
        """The name in Prometheus, which has no dots and ends in `_total` for a counter."""
        name = prometheus_spelling(self.name)
        return f"{name.removesuffix('_total')}_total" if self.kind == "counter" else name


def prometheus_spelling(name: str) -> str:
    """Return a metric or label name with its dots replaced by underscores."""
    return name.replace(".", "_")


class Birth(NamedTuple):
    """The order and the time in which a combination of labels first appeared."""

    serial: int
    """A number that rises with each new label combination, so a reader can tell which it has seen."""
    time: float


class Exemplar(NamedTuple):
    """One value that a histogram has counted, with the trace of its call."""

    bucket: int
    value: float
    time: float
    trace_id: str
    span_id: str


class Series(NamedTuple):
    """A reading of one metric for one combination of label values."""

    labels: dict[str, str]
    value: float
    """The value of a counter or gauge, or the sum of a histogram's observations."""
    counts: tuple[int, ...] = ()
    """A histogram's count in each bucket and in the overflow. The counts are not cumulative."""
    birth: Birth | None = None
    """When the series was created, or None for a gauge."""
    exemplars: tuple[Exemplar, ...] = ()
    """A histogram's recent exemplars, one for a bucket at most."""

    def at_zero(self) -> "Series":
        """Return a copy whose value and bucket counts are zero."""
        return self._replace(value=0.0, counts=(0,) * len(self.counts), exemplars=())


class Snapshot(NamedTuple):
    """A reading of every metric that has a series, taken at one time."""

    time: float
    serial: int
    """The serial number of the most recently created series."""
    families: dict[Metric, list[Series]]
