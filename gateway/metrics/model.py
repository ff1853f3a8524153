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
    """Labels whose values senders choose. Metrics that share one share its cap."""

    defaults: Mapping[str, str]
    """Each name, with the value that stands for an absent field. That series exists from the start."""
    cap: int
    """Combinations of values. Later ones fold into `other`."""


NO_LABELS = OpenLabels({}, 1)


@dataclass(frozen=True, eq=False)
class Metric:
    name: str
    kind: Kind
    help: str
    open: OpenLabels = NO_LABELS
    fixed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Labels with a known list of values. Each value has its series, at zero, before it occurs."""
    buckets: tuple[float, ...] = ()
    unit: str = ""
    """Empty or in braces: any other would be added to the name on the way to Prometheus."""
    divisor: int = 1
    """Amounts are summed as whole numbers, and divided by this when they are read."""

    @cached_property
    def variants(self) -> dict[tuple[str, ...], int]:
        """Each combination of fixed values, numbered."""
        return {values: index for index, values in enumerate(product(*self.fixed.values()))}

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.open.defaults, *self.fixed)

    @property
    def prometheus_name(self) -> str:
        name = prometheus_spelling(self.name)
        return f"{name.removesuffix('_total')}_total" if self.kind == "counter" else name


def prometheus_spelling(name: str) -> str:
    return name.replace(".", "_")


class Birth(NamedTuple):
    serial: int
    """Rises with each new combination of labels, so that a reader can tell which it has seen."""
    time: float


class Series(NamedTuple):
    labels: dict[str, str]
    value: float
    """For a histogram, the sum."""
    counts: tuple[int, ...] = ()
    """For a histogram, the count in each bucket and in the overflow. Not cumulative."""
    birth: Birth | None = None
    """None for a gauge."""

    def at_zero(self) -> "Series":
        return self._replace(value=0.0, counts=(0,) * len(self.counts))


class Snapshot(NamedTuple):
    time: float
    serial: int
    """Of the youngest series."""
    families: dict[Metric, list[Series]]
