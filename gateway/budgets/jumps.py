"""Notices of a jump in waste or in spend, for an operator without Prometheus.

The words and the thresholds are those of the alerts BardoCacheWasteHigh and BardoSpendRateHigh.
"""

import json
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any

from gateway._support.clock import Clock
from gateway._support.logs import fields
from gateway.budgets.incidents import HOUR, KEEP, MINUTE, Incidents, Span, Who
from gateway.budgets.notices import Notice, plain
from gateway.budgets.traffic import Line, Traffic
from gateway.errors import GatewayError

log = logging.getLogger(__name__)

WASTE, SPEND = "cache_waste_high", "spend_rate_high"
WASTED_SHARE, WASTE_FLOOR_USD, WASTE_FLOOR_CALLS = 0.33, 1, 5
SPEND_FACTOR, SPEND_FLOOR_USD = 5, 20
_TENANT, _GOLEM = ("tenant_id",), ("tenant_id", "golem_id")
# Of two culprits that are much the same, it is a Golem, and then the fleet.
_SCOPE_WEIGHTS: dict[tuple[str, ...], float] = {
    _GOLEM: 1.15,
    (): 1.05,
    _TENANT: 1,
    ("model",): 1,
    ("version",): 1,
}
_NAMES: dict[tuple[str, ...], str] = {
    _GOLEM: "Golem {1} of tenant {0}",
    _TENANT: "Tenant {0}",
    ("model",): "Traffic to the model {0}",
    ("version",): "Version {0}",
    (): "The whole fleet",
}
_CULPRITS_AT_A_TIME = 10
_PAUSE_SECONDS, _MAX_PAUSE_SECONDS = 15, 120
_USUAL_LASTS = 10 * MINUTE

_Shares = Mapping[tuple[str | None, ...], float]


class Jumps:
    """The judge of each Golem's and tenant's last minutes. Use it from one thread only."""

    def __init__(self, traffic: Traffic, incidents: Incidents, clock: Clock) -> None:
        self._traffic = traffic
        self._incidents = incidents
        self._clock = clock
        self._looked_at, self._pause = 0.0, 0.0
        self._usual: dict[object, Any] = {}
        self._usual_at = 0

    def due(self) -> Iterator[Notice]:
        """Look at the ledger if it is time to, and yield the notice of each open incident."""
        seconds = self._clock()
        now = round(seconds * 1000)
        if abs(seconds - self._looked_at) >= self._pause:
            started = time.perf_counter()
            self._look(now)
            # A busy ledger is asked less often, so that looking takes a hundredth of the time.
            slow = min(100 * (time.perf_counter() - started), _MAX_PAUSE_SECONDS)
            self._looked_at, self._pause = seconds, max(_PAUSE_SECONDS, slow)
        for incident in self._incidents.open(now):
            topic = json.dumps([incident.event, incident.since // (24 * HOUR)])
            subject = json.dumps([incident.who, incident.since])
            yield Notice(topic, subject, (incident.since + KEEP) / 1000, incident.body)

    def _look(self, now: int) -> None:
        if abs(now - self._usual_at) >= _USUAL_LASTS:
            self._usual, self._usual_at = {}, now
        try:
            self._incidents.refresh(now)
            self._judge_waste(now)
            self._judge_spend(now)
        except GatewayError as error:  # the budgets' notices must still go out
            log.warning("could not look for jumps in spend", extra=fields(cause=error))

    def _judge_waste(self, now: int) -> None:
        """Find the culprits whose waste was over the threshold five minutes ago, and still is."""
        latest, earlier = _windows(now, 5 * MINUTE, 2)
        lines = self._traffic.lines(latest)
        if not any(line.waste > WASTED_SHARE * line.spend for line in lines):
            return
        calm = self._incidents.calm(WASTE, HOUR, now)
        shares = self._remembered(WASTE, lambda: self._traffic.wasted_shares(calm))
        if not shares:
            return
        breaches = _breaches(lines, shares)
        for incident in self._incidents.open(now):
            if incident.event == WASTE:
                if any(set(incident.who) <= set(who) for who in breaches):
                    self._incidents.prolong(incident, now)
                lines = [line for line in lines if not line.belongs_to(incident.who)]
        before = None
        for _ in range(_CULPRITS_AT_A_TIME):
            breaches = _breaches(lines, shares)
            if not breaches:
                return
            who = max(breaches, key=lambda who: breaches[who][0])
            before = _breaches(self._traffic.lines(earlier), shares) if before is None else before
            if who in before:
                usd, cause = breaches[who][1], self._main_cause(who, latest)
                text = (
                    f"wastes ${usd:.2f} an hour more than usual on prompt cache misses. "
                    f"The main cause is {cause}."
                )
                self._open(WASTE, who, text, now, cause=cause, usd_per_hour=round(usd, 2))
            lines = [line for line in lines if not line.belongs_to(who)]

    def _judge_spend(self, now: int) -> None:
        """Find the Golems, or else tenants, that ran away in each of the last four windows."""
        latest, *earlier = _windows(now, 3 * MINUTE, 4)
        runaways = self._runaways(latest, now)
        for incident in self._incidents.open(now):
            if incident.event == SPEND:
                others = {w: usd for w, usd in runaways.items() if not _nested(w, incident.who)}
                if len(others) < len(runaways):
                    self._incidents.prolong(incident, now)
                runaways = others
        # A tenant is named only if none of its Golems is.
        tenants = {who[:1] for who in runaways if len(who) > 1}
        runaways = {who: usd for who, usd in runaways.items() if who not in tenants}
        for span in earlier:
            if runaways:
                then = self._runaways(span, now)
                runaways = {who: usd for who, usd in runaways.items() if who in then}
        for who, usd in runaways.items():
            text = (
                f"spends ${usd:.2f} an hour, which is over five times its usual and "
                "more than the whole fleet usually does. It may be in a loop."
            )
            self._open(SPEND, who, text, now, usd_per_hour=round(usd, 2))

    def _runaways(self, span: Span, now: int) -> dict[Who, float]:
        """Return the dollars an hour of each Golem and tenant that is far over its usual spend."""
        rates = {}
        for who, lines in _grouped(self._traffic.lines(span), [_GOLEM, _TENANT]).items():
            spend = sum(line.spend for line in lines)
            # A broken cache raises spend too, and has a notice of its own.
            if spend > max(SPEND_FLOOR_USD, 2 * sum(line.waste for line in lines)):
                rates[who] = spend
        fleet = self._usual_spend((), now) if rates else None
        if not fleet:
            return {}
        return {
            who: usd
            for who, usd in rates.items()
            if usd > fleet and usd > SPEND_FACTOR * self._usual_spend(who, now)
        }

    def _usual_spend(self, who: Who, now: int) -> float:
        calm = self._incidents.calm(SPEND, KEEP, now)
        busiest = self._remembered(who, lambda: self._traffic.busiest_hours(calm, who))
        return float(sum(busiest.values()))

    def _remembered(
        self, key: object, read: Callable[[], Mapping[Any, float]]
    ) -> Mapping[Any, float]:
        usual: Mapping[Any, float] = self._usual.get(key) or read()
        self._usual[key] = usual
        return usual

    def _main_cause(self, who: Who, span: Span) -> str:
        waste: dict[str, float] = defaultdict(float, unknown=0)
        for line in self._traffic.lines(span, by_cause=True):
            if line.belongs_to(who):
                waste[line.labels.get("cause", "unknown")] += line.waste
        return max(waste, key=waste.__getitem__)

    def _open(self, event: str, who: Who, text: str, now: int, **facts: object) -> None:
        culprit = _NAMES[_scope(who)].format(*(plain(value) for _, value in who))
        body = {"text": f"{culprit} {text}", "event": event, **dict(who), **facts}
        self._incidents.add(event, who, body, now)


def _breaches(lines: Sequence[Line], shares: _Shares) -> dict[Who, tuple[float, float]]:
    """Return the score, and the dollars an hour of new waste, of each scope over the threshold."""
    typical = fmean(shares.values())  # for a Golem without a past
    breaches = {}
    for who, own in _grouped(lines, _SCOPE_WEIGHTS).items():
        keys = (tuple(map(line.labels.get, (*_GOLEM, "model"))) for line in own)
        expected = sum(n.spend * shares.get(key, typical) for n, key in zip(own, keys, strict=True))
        excess = sum(line.waste for line in own) - expected
        room = sum(line.spend for line in own) - expected
        is_busy = sum(line.calls for line in own) >= WASTE_FLOOR_CALLS
        if is_busy and room > 0 and excess > max(WASTE_FLOOR_USD, WASTED_SHARE * room):
            # The culprit holds the most of the trouble, and the least else.
            breaches[who] = _SCOPE_WEIGHTS[_scope(who)] * excess * (excess / room) ** 2, excess
    return breaches


def _grouped(lines: Sequence[Line], scopes: Iterable[Sequence[str]]) -> dict[Who, list[Line]]:
    groups = defaultdict(list)
    for scope in scopes:
        for line in lines:
            if (who := line.named(scope)) is not None:
                groups[who].append(line)
    return groups


def _scope(who: Who) -> tuple[str, ...]:
    return tuple(name for name, _ in who)


def _nested(one: Who, other: Who) -> bool:
    return set(one) <= set(other) or set(other) <= set(one)


def _windows(now: int, length: int, count: int) -> list[Span]:
    """Return adjoining spans that end now, the latest first."""
    return [(now - (n + 1) * length, now - n * length) for n in range(count)]
