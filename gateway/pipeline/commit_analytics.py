"""Prepares and commits analytics.v2 events, which have a table of their own and nothing to price."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gateway._support.clock import Clock
from gateway.events import Unreadable
from gateway.events.analytics import AnalyticsRow
from gateway.events.batch import Mask
from gateway.events.receipt import Receipt
from gateway.events.types import DEFAULT_TENANT
from gateway.ledger import Ledger
from gateway.ledger.tables import ANALYTICS
from gateway.pipeline.commit import notify
from gateway.pipeline.monitor import Monitor
from gateway.pipeline.receipts import build_receipts
from gateway.pipeline.submission import Submission
from gateway.pipeline.validate import Cause, Fault, time_fault


class PreparedRows(NamedTuple):
    """Rows that are ready to store, with an account of the items that were left out."""

    rows: list[AnalyticsRow]
    kept: Mask
    faults: dict[int, Fault]


class AnalyticsPreparer:
    """The step that checks analytics.v2 events, and gives them their tenant."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def prepare(self, group: Sequence[Submission]) -> PreparedRows:
        """Prepare the submissions as one batch."""
        items = [(s.caller, item) for s in group for item in s.format.decode([s.events])]
        now_millis = round(self._clock() * 1000)
        kept, faults, rows = np.zeros(len(items), bool), {}, []
        for index, (caller, item) in enumerate(items):
            if isinstance(item, Unreadable):
                faults[index] = Fault(Cause.MALFORMED, item.problem)
            elif not isinstance(item, dict):
                continue
            elif fault := time_fault(item["timestamp"], now_millis):
                faults[index] = fault
            else:
                kept[index] = True
                rows.append(item | {"tenant_id": caller.tenant or DEFAULT_TENANT})
        return PreparedRows(rows, kept, faults)

    def prepare_in_parts(
        self, whole: Submission, size: int
    ) -> list[tuple[Submission, PreparedRows]]:
        """Prepare a large submission in parts. All its events have ids, so a retry is safe."""
        return [(part, self.prepare([part])) for part in whole.in_parts(size)]


class AnalyticsCommitter:
    """The step that takes prepared analytics.v2 events into the ledger, and then to the observer."""

    def __init__(
        self, ledger: Ledger, observer: Callable[[Sequence[AnalyticsRow]], None], monitor: Monitor
    ) -> None:
        self._ledger = ledger
        self._observer = observer
        self._monitor = monitor

    def commit(self, group: Sequence[Submission], prepared: PreparedRows) -> list[Receipt]:
        """Commit what was prepared of the group, and return a receipt for each submission."""
        rows, kept, faults = prepared
        accepted = kept.copy()
        if rows:
            new = self._ledger.append(ANALYTICS, pa.RecordBatch.from_pylist(rows, ANALYTICS.schema))
            accepted[kept] = new
            notify(self._observer, [row for row, is_new in zip(rows, new, strict=True) if is_new])
        return build_receipts(group, kept, accepted, faults, self._monitor)
