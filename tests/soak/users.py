"""What the soak test's users do, and their own record of what the ledger must therefore hold.

A story is a generator of steps. A step is a function of a `Connection`, which is called again after
each kill until it returns. Each story has a tenant of its own, so no later one can hide its loss.
"""

import zlib
from collections import Counter
from decimal import Decimal
from itertools import count

from msgspec.structs import replace

from gateway import InferenceEnd
from gateway.ledger.summaries import DAY
from tests.soak.connection import CutOffError
from tests.soak.forked import MODEL, PAGE_ROWS

CENT = Decimal("0.01")
TOKENS = 1000
NEW_YEAR = 20_089 * DAY  # 2025


class Record:
    """What was acknowledged. Each user has one."""

    def __init__(self):
        self.rows = []
        """The tenant, the ids of the reports and the cost of each row that counts."""
        self.ended = []
        """The tenant, the id and the kind of each entry that a void or a repricing ended."""
        self.latest = []
        """The latest batch of plain calls."""
        self.counts = Counter()


class User:
    """Plays its stories in turn, and carries on after a kill with the step that was cut off."""

    def __init__(self, name, stories, pick):
        self.record, self.is_finishing = Record(), False
        self._steps = self._play(name, stories, pick)
        self._step = next(self._steps)

    def work(self, gateway):
        """Take steps until the gateway is killed, or the last story is over."""
        try:
            # Few kills fall between a commit and its reply, so each is taken for one that did.
            send_duplicates(self.record.latest)(gateway)
            while self._step:
                if self._step(gateway) == "wait":
                    return
                self._step = next(self._steps, None)
        except CutOffError:
            pass

    @property
    def is_done(self):
        return self._step is None

    def _play(self, name, stories, pick):
        for number in count():
            if self.is_finishing:
                return
            yield from stories[number % len(stories)](f"{name}-{number}", self.record, pick)


def calls(tenant, number, **fields):
    # Each story has a day, so that some days are summarised while others change.
    fields["timestamp"] = NEW_YEAR + zlib.crc32(tenant.encode()) % 60 * DAY
    return [InferenceEnd(tenant_id=tenant, event_id=f"e{n}", **fields) for n in range(number)]


def reports(tenant, number, reporter, **fields):
    """Return one reporter's reports of some calls, which only their response ids connect."""
    return [
        replace(call, event_id=f"{reporter}{n}", response_id=f"r{n}", input_tokens=10 * n + 10)
        for n, call in enumerate(calls(tenant, number, reported_by=reporter, **fields))
    ]


def send(events, record):
    def step(gateway):
        # One request is one commit, so a retry finds all of it or none.
        assert gateway.send(events) in (0, len(events))
        record.counts["events"] += len(events)

    return step


def send_duplicates(events):
    def step(gateway):
        assert gateway.send(events) == 0

    return step


def plain_calls(tenant, record, pick):
    events = calls(tenant, pick.choice((1, 7, 100)), cost_usd=0.01)
    yield send(events, record)
    record.rows += [(tenant, (event.event_id,), CENT) for event in events]
    record.latest = events
    if pick.random() < 0.2:
        yield send_duplicates(events)


def merged_calls(tenant, record, pick):
    number = pick.randint(1, 5)
    first, second = reports(tenant, number, "a"), reports(tenant, number, "b", cost_usd=0.01)
    yield send(first, record)
    yield send(second, record)
    record.counts["merges"] += number
    record.rows += [(tenant, (f"a{n}", f"b{n}"), CENT) for n in range(number)]
    yield send_duplicates(first + second)


def voided_merged_call(tenant, record, pick):
    both = reports(tenant, 1, "a") + reports(tenant, 1, "b", cost_usd=0.01)
    yield send(both[:1], record)
    yield send(both[1:], record)
    record.counts["merges"] += 1
    costs = {}
    yield lambda gateway: costs.update(gateway.costs(tenant))
    (event_id,) = costs
    yield Correction(tenant, costs, record, "void", event_id=event_id)
    yield send_duplicates(both)
    yield send(reports(tenant, 1, "c"), record)  # a late report must not bring the call back


def voided_import(tenant, record, pick):
    events = calls(tenant, pick.randint(1, 4 * PAGE_ROWS), cost_usd=0.01, import_id=tenant)
    yield send(events, record)
    costs = {event.event_id: CENT for event in events}
    yield Correction(tenant, costs, record, "void_import", import_id=tenant)
    mended = [replace(event, cost_usd=0.02, import_id="mended") for event in events[::2]]
    yield send(mended, record)
    record.rows += [(tenant, (event.event_id,), 2 * CENT) for event in mended]


def repriced_calls(tenant, record, pick):
    events = calls(tenant, pick.randint(1, 4 * PAGE_ROWS), model=MODEL, input_tokens=TOKENS)
    yield send(events, record)
    costs = {}
    yield lambda gateway: costs.update(gateway.costs(tenant))
    assert costs.keys() == {event.event_id for event in events}
    yield lambda gateway: "wait" if cost_at(gateway) in costs.values() else None  # for a new price
    repricing = Correction(tenant, costs, record, "reprice", all=True)
    yield repricing
    record.rows += [(tenant, (event_id,), cost) for event_id, cost in repricing.costs.items()]


def cost_at(gateway):
    return Decimal(gateway.process.price) * TOKENS / 10**6


class Correction:
    """The step that corrects all of a tenant's rows, and checks what each kill leaves of that."""

    def __init__(self, tenant, costs, record, kind, **request):
        self.costs = costs
        self._tenant, self._record, self._kind, self._request = tenant, record, kind, request
        self._last_tried = None
        """The process that was killed while it made this correction."""

    def __call__(self, gateway):
        if self._last_tried:
            self._check_what_was_left(gateway.costs(self._tenant))
        is_reprice = self._kind == "reprice"
        self._new_cost = cost_at(gateway) if is_reprice else None
        self._last_tried, self._reported = gateway.process, 0
        route = "reprice" if is_reprice else "void"
        for progress in gateway.correct(route, tenant=self._tenant, **self._request):
            self._reported = progress["changed"]
        assert progress["done"]
        assert self._reported == len(self.costs)
        self._record.ended += [(self._tenant, event_id, self._kind) for event_id in self.costs]
        self._record.counts["repricings" if is_reprice else "voids"] += 1
        self.costs = dict.fromkeys(self.costs, self._new_cost)

    def _check_what_was_left(self, found):
        assert found.keys() <= self.costs.keys()
        changed = [event_id for event_id, cost in self.costs.items() if found.get(event_id) != cost]
        assert all(found.get(event_id) == self._new_cost for event_id in changed)
        assert len(changed) >= self._reported, "a commit that was reported is lost"
        # Every commit but the last had returned. The last may be absent, and otherwise is whole.
        sizes = self._last_tried.commit_sizes(self._tenant)
        assert len(changed) in (sum(sizes[:-1]), sum(sizes)), "a commit is half applied"
        if 0 < len(changed) < len(self.costs):
            self._record.counts["corrections cut between commits"] += 1
        self._record.counts["corrections cut off"] += 1
        self._record.ended += [(self._tenant, event_id, self._kind) for event_id in changed]
        self.costs, self._last_tried = found, None
