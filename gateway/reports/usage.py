"""The report over analytics.v2 events, which shows who uses what and where it fails."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC
from typing import Any

from gateway.errors import BadRequestError
from gateway.events.analytics import LOOP_STAGES
from gateway.ledger import Ledger
from gateway.ledger.query import Aggregation, Count, Distinct, Measure, Row, Scope, TimeBucket
from gateway.ledger.tables import ANALYTICS
from gateway.reports import usage_types as types
from gateway.reports.periods import calendar_period, local_time
from gateway.reports.truncation import cut_lists

MAX_DAYS = 10_000
MAX_ROWS = 200
"""The most rows in a list whose keys senders choose. Rows rank by failures, then by events."""

_DAY = TimeBucket(86_400_000)
_OUTCOMES = ("success", "failed", "aborted", "timeout", "denied")
_STEP = "(event_name = 'feature_used' OR is_failure)"
_CHAT = "module = 'session' AND owner_module = 'session' AND execution_kind = 'user_session'"
_ALWAYS_ON = "module = 'session' AND owner_module = 'always_on'"
_STEPS: dict[str, Measure] = {
    "events": Count(_STEP),
    "failures": Count("is_failure"),
    "sessions": Distinct("session_id"),
    "installations": Distinct("installation_id"),
    **{name: Count(f"outcome = '{name}' AND {_STEP}") for name in _OUTCOMES},
}
_STAGES = {stage: Count(f"loop_stage = '{stage}' AND {_STEP}") for stage in LOOP_STAGES}
_DAILY: dict[str, Measure] = {
    "installations": Distinct("installation_id"),
    "instances": Distinct("instance_id"),
    "sessions": Distinct("session_id"),
    "events": Count(),
}


def usage_report(ledger: Ledger, query: types.UsageReportQuery, now: float) -> types.UsageReport:
    """Compute a period's activity, funnels, errors and fallbacks from its analytics.v2 events."""
    only = {"session_id": [query.session_id]} if query.session_id else {}
    scope = Scope(*query.time_range(UTC, now), query.tenant, only)

    def by(*keys: str, where: str | None = None) -> Aggregation:
        return Aggregation(ANALYTICS, scope, _STEPS, where, {key: key for key in keys})

    def top(query: Aggregation, measures: Mapping[str, Measure] = _STEPS) -> Aggregation:
        order = ("count",) if "count" in measures else ("failures", "events")
        return replace(query, measures=measures, largest_first=order, limit=MAX_ROWS + 1)

    count = {"count": Count()}
    kinds_of_error = ("module", "loop_stage", "error_category", "code")
    (total,), days, modules, funnels, chat, always_on, sessions, errors, fallbacks = (
        ledger.aggregate(
            [
                by(),
                Aggregation(ANALYTICS, scope, _DAILY, keys={"day": _DAY}, limit=MAX_DAYS + 1),
                by("module"),
                by("module", "loop_stage"),
                by("loop_stage", where=_CHAT),
                top(by("phase", where=_ALWAYS_ON)),
                top(by("session_id", where="session_id IS NOT NULL"), _STEPS | _STAGES),
                top(by(*kinds_of_error, where="event_name = 'error_occurred'"), count),
                top(by("failed_provider", "fallback_provider", where="is_fallback"), count),
            ]
        )
    )
    if len(days) > MAX_DAYS:
        raise BadRequestError(f"over {MAX_DAYS:,} days have events: choose a shorter range")
    truncated = cut_lists(
        MAX_ROWS, always_on=always_on, sessions=sessions, errors=errors, fallbacks=fallbacks
    )
    for day in days:
        day["day"] = local_time(day["day"], UTC).date().isoformat()
    for session in sessions:
        session["stages"] = _pop_nonzero(session, LOOP_STAGES)
    return types.UsageReport(
        tenant_id=scope.tenant,
        period_start=scope.start // 1000,
        period_end=(scope.end + 999) // 1000,  # Round up to a whole second.
        total=types.Steps(**_steps(total)),
        daily=[types.Day(**day) for day in days],
        modules=[types.ModuleSteps(**_steps(row)) for row in modules],
        funnels=[
            types.ModuleStageSteps(**_steps(row)) for row in sorted(funnels, key=_funnel_order)
        ],
        chat=[types.StageSteps(**_steps(row)) for row in sorted(chat, key=_funnel_order)],
        always_on=[types.PhaseSteps(**_steps(row)) for row in always_on],
        sessions=[types.SessionSteps(**_steps(row)) for row in sessions],
        errors=[types.Errors(**row) for row in errors],
        fallbacks=[types.Fallbacks(**row) for row in fallbacks],
        truncated=truncated,
    )


def active_today(ledger: Ledger, now: float, limit: int) -> list[Row]:
    """Return a row for each instance that has reported since midnight UTC, up to `limit`."""
    scope = Scope(*calendar_period("day", round(now * 1000), UTC))
    keys = {name: name for name in ("installation_id", "instance_id")}
    (rows,) = ledger.aggregate([Aggregation(ANALYTICS, scope, {}, keys=keys, limit=limit)])
    return [row | {"timestamp": scope.start} for row in rows]


def _steps(row: Row) -> dict[str, Any]:
    outcomes = _pop_nonzero(row, _OUTCOMES)
    error_rate = row["failures"] / row["events"] if row["events"] else 0.0
    return row | {"outcomes": outcomes, "error_rate": error_rate}


def _pop_nonzero(row: Row, names: Iterable[str]) -> dict[str, int]:
    """Remove the named counts from the row, and return those that are not zero."""
    counts = {name: row.pop(name) for name in names}
    return {name: count for name, count in counts.items() if count}


def _funnel_order(row: Row) -> tuple[str, int]:
    return row.get("module", ""), LOOP_STAGES.index(row["loop_stage"])
