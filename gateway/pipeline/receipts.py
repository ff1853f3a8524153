"""Tells each sender of a group, and the monitor, what became of its events."""

import logging
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate, groupby

import numpy as np
from msgspec.structs import replace

from gateway._support.logs import fields
from gateway.events.batch import Mask
from gateway.events.receipt import Receipt, Rejection, Stopped
from gateway.pipeline.monitor import Monitor, Outcome
from gateway.pipeline.submission import Submission
from gateway.pipeline.validate import Cause, Fault

log = logging.getLogger(__name__)


def build_receipts(
    group: Sequence[Submission],
    valid: Mask,
    accepted: Mask,
    faults: Mapping[int, Fault],
    monitor: Monitor,
) -> list[Receipt]:
    """Return a receipt for each submission, and report the totals to the monitor.

    Rows are numbered across the whole group. A row that is neither valid nor at fault was ignored.
    """
    edges = [0, *accumulate(map(len, group))]
    rejected: list[list[Rejection]] = [[] for _ in group]
    by_tenant: dict[tuple[str | None, Cause], list[str]] = defaultdict(list)
    for row, fault in sorted(faults.items()):
        owner = bisect_right(edges, row) - 1
        rejected[owner].append(Rejection(row - edges[owner], fault.reason))
        caller = group[owner].caller
        by_tenant[caller.tenant if caller.is_confined else None, fault.cause].append(fault.reason)
    for (tenant, cause), reasons in by_tenant.items():
        monitor.count_rejections(tenant, cause, reasons)
    new_counts = np.add.reduceat(accepted, edges[:-1], dtype=int).tolist()
    valid_counts = np.add.reduceat(valid, edges[:-1], dtype=int).tolist()
    receipts = []
    for submission, new, good, bad in zip(group, new_counts, valid_counts, rejected, strict=True):
        duplicates = good - new
        ignored = len(submission) + submission.others - good - len(bad)
        receipts.append(Receipt(new, duplicates, ignored, bad))
    _report(group, receipts, list(faults.values()), monitor)
    return receipts


def with_stops(
    group: Sequence[Submission],
    receipts: Sequence[Receipt],
    stopped: Mapping[int, Stopped],
) -> list[Receipt]:
    """Return the receipts, each naming its own stopped senders. `stopped` has them by row."""
    edges = [0, *accumulate(map(len, group))]
    own: list[dict[Stopped, None]] = [{} for _ in group]
    for row, sender in stopped.items():
        own[bisect_right(edges, row) - 1][sender] = None
    return [replace(r, stopped=tuple(senders)) for r, senders in zip(receipts, own, strict=True)]


def join_receipts(parts: Sequence[Submission], receipts: Sequence[Receipt]) -> Receipt:
    """Return the receipt of a submission that was committed in parts."""
    rejected: list[Rejection] = []
    offset = 0
    for part, receipt in zip(parts, receipts, strict=True):
        rejected += [Rejection(offset + r.index, r.reason) for r in receipt.rejected]
        offset += len(part)
    return Receipt(
        accepted=sum(receipt.accepted for receipt in receipts),
        duplicates=sum(receipt.duplicates for receipt in receipts),
        ignored=sum(receipt.ignored for receipt in receipts),
        rejected=rejected,
        stopped=tuple({(s.tenant_id, s.golem_id): s for r in receipts for s in r.stopped}.values()),
    )


def _report(
    group: Sequence[Submission], receipts: list[Receipt], faults: list[Fault], monitor: Monitor
) -> None:
    for source, run in groupby(zip(group, receipts, strict=True), lambda pair: pair[0].source):
        counts = [(r.accepted, r.duplicates, r.ignored, len(r.rejected)) for _, r in run]
        totals = map(sum, zip(*counts, strict=True))
        # The counts are in the order of Outcome. Its last member, REFUSED, is counted by the queue.
        for outcome, events in zip(Outcome, totals, strict=False):
            if events:
                monitor.count_events(source, outcome, events)
    if faults:
        log.warning("events rejected", extra=fields(events=len(faults), first=faults[0].reason))
