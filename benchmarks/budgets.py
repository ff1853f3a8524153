"""What the proxy's check of the budgets takes, for a user with an e-mail address and a tag."""

import json
import tempfile
import time
import timeit
from contextlib import closing
from pathlib import Path
from statistics import median

from benchmarks import table
from gateway import InferenceEnd
from gateway._support.key_value import FileKeyValueStore
from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.free_models import FreeModels
from gateway.budgets.gatekeeper import Gatekeeper
from gateway.budgets.refusals import Refusals
from gateway.budgets.reservations import Hold, Reservations
from gateway.budgets.rules import Account, Selector
from gateway.budgets.stops import Stops
from gateway.config.settings import BudgetConfig
from gateway.events.batch import EventBatch
from gateway.ledger.embedded import EmbeddedLedger
from gateway.metrics.store import MetricStore
from gateway.pipeline.prepare import prepare
from gateway.pipeline.price import Pricer
from gateway.pipeline.pseudonyms import Pseudonyms
from gateway.proxy.admission import Call

_USERS = 100_000
_IN_FLIGHT = 2000


def measure() -> None:
    among = f"among {_USERS:,} users"
    with tempfile.TemporaryDirectory() as scratch, closing(EmbeddedLedger(Path(scratch))) as ledger:
        plain = _gatekeeper(ledger, Path(scratch), reserve=False)
        table.under(f"A budget check {among}", _millis(plain, 2000), 0.1, "ms")
        reserving = _gatekeeper(ledger, Path(scratch), reserve=True)
        what = f"A check that reserves and releases, {among} and {_IN_FLIGHT:,} calls in flight"
        table.under(what, _millis(reserving, 2000), 0.1, "ms")
        table.row("The same, with a request of 400 kB", f"{_millis(reserving, 400_000):.3g} ms")


def _gatekeeper(ledger: EmbeddedLedger, folder: Path, *, reserve: bool) -> Gatekeeper:
    budgets = [
        BudgetConfig(per="user", period="day", limit_usd=5, mode="soft_stop", reserve=reserve),
        BudgetConfig(
            per="tenant", period="month", limit_usd=1e6, mode="hard_stop", reserve=reserve
        ),
    ]
    records, pricer = FileKeyValueStore(folder / "records.json"), Pricer()
    pseudonyms = Pseudonyms(records)
    enforcer = BudgetEnforcer(Stops(records), pseudonyms.noted, time.time)
    enforcer.load([entry.budget for entry in budgets], ledger)
    calls = [InferenceEnd(user_id=f"u{n}@example.com", cost_usd=0.01) for n in range(_USERS)]
    batch = pseudonyms.apply(EventBatch.from_events(calls))
    enforcer.observe(prepare(batch, pricer, time.time()).batch)
    reservations, by_user = Reservations(is_shared=False), enforcer.rules.budgets[0]
    for number, member in enumerate(enforcer.spending.largest_members(by_user, _IN_FLIGHT)):
        reservations.hold(str(number), [(Account(by_user, member), 10**7)])
    refusals = Refusals(records, "", None, MetricStore(time.time), time.time)
    return Gatekeeper(enforcer, reservations, refusals, lambda: pricer, time.time)


def _millis(gatekeeper: Gatekeeper, request_bytes: int) -> float:
    """Time all that the proxy asks of the budgets for one call, with its reading of the request."""
    caller = Selector("default", "ember", "chat", "u7@example.com", "s1").with_tags({"team": "ads"})
    enforcer, free_models = gatekeeper.enforcer, FreeModels(Pricer, time.time)
    accounts = enforcer.blocking_accounts(enforcer.as_stored(caller))
    assert all(map(enforcer.spent, accounts))
    messages = [{"role": "user", "content": "word " * (request_bytes // 5)}]
    body = json.dumps({"model": "gpt-5", "max_tokens": 500, "messages": messages}).encode()
    reserves = accounts[0].budget.reserve

    def check() -> None:
        call = Call("openai", "/v1/chat/completions", body, free_models)
        applicant = gatekeeper.applicant(caller, None, lambda: call.demand().models)
        hold = gatekeeper.admit(applicant, call)
        if reserves:
            assert isinstance(hold, Hold)
            hold.settle()

    return median(timeit.repeat(check, number=1, repeat=2000)) * 1000
