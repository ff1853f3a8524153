"""The panels that lead from the fleet to a Golem, and from there to its calls."""

from collections.abc import Callable
from functools import partial

from dashboards.layout import (
    COUNT,
    SHARE,
    USD,
    Board,
    Json,
    annotation,
    bad_above,
    bad_below,
    graph,
    stat,
    table,
)
from dashboards.promql import both, fraction, hourly, lately, rate, series, total
from gateway.metrics import catalogue as m
from gateway.metrics import thresholds

_GOLEM = 'golem_id=~"$golem"'
_CHOSEN = f'{_GOLEM}, version=~"$version"'
_FAILED, _CALLS = 'status="error"', 'status!="cache_hit"'
_WHO = "tenant, golem_id"
_GATEWAY = "http://localhost:4318"  # `assets --external-url` replaces it

_Sum = Callable[..., str]
"""`rate` or `total`."""


def _cell(label: str) -> str:
    return f"${{__data.fields.{label}:percentencode}}"


def _board_link(**labels: str) -> str:
    chosen = "".join(f"&var-{variable}={_cell(label)}" for variable, label in labels.items())
    kept = "${__url_time_range}&${datasource:queryparam}&${job:queryparam}"
    return f"/d/bardo-golem?{kept}{chosen}"


def _page_link(view: str, **labels: str) -> str:
    chosen = "".join(f"&{name}={_cell(label)}" for name, label in labels.items())
    return f"{_GATEWAY}/?view={view}&from=${{__from:date:iso}}&to=${{__to:date:iso}}{chosen}"


def _golem_links(title: str, view: str) -> dict[str, dict[str, str]]:
    who = {"tenant": "tenant", "golem": "golem_id"}
    return {
        "tenant": {"This tenant's Golems": _board_link(tenant="tenant")},
        "golem_id": {"This Golem": _board_link(**who), title: _page_link(view, **who)},
    }


def _hits(add: _Sum, by: str, where: str) -> str:
    return fraction(add(m.GOLEM_CACHE_READ_TOKENS, by, where), add(m.GOLEM_INPUT_TOKENS, by, where))


def _failing(add: _Sum, by: str, where: str) -> str:
    return fraction(*(add(m.GOLEM_REQUESTS, by, both(where, kind)) for kind in (_FAILED, _CALLS)))


def _wasted(by: str, where: str) -> str:
    return fraction(total(m.GOLEM_WASTE, by, where), total(m.GOLEM_SPEND, by, where))


def _top(title: str, links: dict[str, dict[str, str]], columns: dict[str, tuple[str, str]]) -> Json:
    """The ten Golems that are highest in the first column."""
    first, (unit, query) = next(iter(columns.items()))
    top = f"topk(10, {query} > 0)"
    columns = {heading: (u, f"{q} and {top}") for heading, (u, q) in columns.items()}
    return table(title, "The top ten in the time range.", columns | {first: (unit, top)}, links)


# fmt: off
def culprits(where: str = "") -> list[Json]:
    return [
        _top("Who spends most", _golem_links("Its calls", "calls"), {
            "Spend": (USD, total(m.GOLEM_SPEND, _WHO, where)),
            "Requests": (COUNT, f"round({total(m.GOLEM_REQUESTS, _WHO, where)})")}),
        _top("Who wastes most", _golem_links("Its cache misses", "cache"), {
            "Waste": (USD, total(m.GOLEM_WASTE, _WHO, where)),
            "Of spend": (SHARE, _wasted(_WHO, where))}),
        _top("Who fails most", _golem_links("Its failed calls", "calls&status=error"), {
            "Failures": (COUNT, f"round({total(m.GOLEM_REQUESTS, _WHO, both(where, _FAILED))})"),
            "Of calls": (SHARE, _failing(total, _WHO, where))}),
    ]


def new_versions(where: str = "") -> Json:
    spend = series(m.GOLEM_SPEND, both(where, 'version!=""'))
    before = f"last_over_time({spend}[1h] offset $__interval)"
    query = f"count by (version) ({spend}) unless count by (version) ({before})"
    return annotation("New versions", "Version {{version}} appeared", query)


ALERTS = table(
    "Alerts that are firing", "All of the job's, whatever the other variables say.",
    {"Firing": (COUNT, "count by (alertname, severity, tenant, golem_id, model, version, cause) "
                       '(ALERTS{job=~"$job", alertname=~"Bardo.+", alertstate="firing"})')},
    {"alertname": {"Runbooks": f"{_GATEWAY}/runbooks"},
     "model": {"This model's Golems": _board_link(model="model")},
     "version": {"This version's Golems": _board_link(version="version")},
     **_golem_links("Its calls", "calls")})

_hourly = partial(hourly, where=_CHOSEN)
_PREFIX_FLOOR = bad_below(thresholds.PREFIX_CACHE_HIT_RATE_FLOOR)
_LAST_SEEN, _STOPPED = (f"max by ({_WHO}) ({series(metric, _GOLEM)})"
                        for metric in (m.GOLEM_LAST_SEEN, m.GOLEM_STOPPED))
_SPEND_NOW = lately(m.GOLEM_SPEND, _CHOSEN)

GOLEM = Board("Golem", "One Golem, or all those of a tenant, a model or a version.", [
    [stat("Spend an hour", "In the last five minutes.", USD, f"3600 * {_SPEND_NOW}"),
     stat("Waste an hour", "What prompt cache misses cost, in the last five minutes.", USD,
          f"3600 * {lately(m.GOLEM_WASTE, _CHOSEN)} or 0 * {_SPEND_NOW}"),
     stat("Input read from the cache", "In the last five minutes.", SHARE,
          fraction(lately(m.GOLEM_CACHE_READ_TOKENS, _CHOSEN), lately(m.GOLEM_INPUT_TOKENS, _CHOSEN)),
          _PREFIX_FLOOR),
     stat("Failing calls", "In the last five minutes.", SHARE,
          fraction(*(lately(m.GOLEM_REQUESTS, both(_CHOSEN, kind)) for kind in (_FAILED, _CALLS))),
          bad_above(0.25, 0.05))],
    culprits(_CHOSEN),
    [graph("Spend by Golem", "Dollars an hour, for the top ten.", USD,
           {"{{tenant}}/{{golem_id}}": f"topk(10, {_hourly(m.GOLEM_SPEND, _WHO)})"}),
     graph("Waste by cause", "Dollars an hour.", USD, {"{{cause}}": _hourly(m.GOLEM_WASTE, "cause")}),
     graph("Input read from the cache, by model", "A share of input tokens.", SHARE,
           {"{{model}}": _hits(rate, "model", _CHOSEN)}, _PREFIX_FLOOR)],
    [graph("Requests", "By how they ended.", "reqps",
           {"{{status}}": rate(m.GOLEM_REQUESTS, "status", _CHOSEN)}),
     graph("Failing calls by model", "A share of the calls that reached a provider.", SHARE,
           {"{{model}}": _failing(rate, "model", _CHOSEN)}),
     graph("Spend by version", "Dollars an hour. The version is the tag of that name.", USD,
           {"version {{version}}": _hourly(m.GOLEM_SPEND, "version")})],
    [table("Versions side by side", "In the time range. The version is the tag of that name.",
           {"Spend": (USD, total(m.GOLEM_SPEND, "version", _CHOSEN)),
            "Spend a request": (USD, fraction(*(total(metric, "version", _CHOSEN)
                                                for metric in (m.GOLEM_SPEND, m.GOLEM_REQUESTS)))),
            "Read from the cache": (SHARE, _hits(total, "version", _CHOSEN)),
            "Wasted": (SHARE, _wasted("version", _CHOSEN)),
            "Failing": (SHARE, _failing(total, "version", _CHOSEN))},
           {"version": {"This version's Golems": _board_link(version="version"),
                        "Its calls": _page_link("calls", **{"tag:version": "version"})}}),
     table("Longest silent", "The top ten that did not send GolemStopped, on any model or version.",
           {"Silent for": ("s", f"topk(10, time() - {_LAST_SEEN} unless {_STOPPED})")},
           _golem_links("Its calls", "calls"))],
    [ALERTS],
], [new_versions(_CHOSEN)])
# fmt: on
