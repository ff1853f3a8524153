"""The query and result types of the analytics.v2 report."""

from typing import Annotated

import msgspec
from msgspec import Meta

from gateway.reports.periods import RangeQuery
from gateway.reports.truncation import Truncated


class UsageReportQuery(RangeQuery, kw_only=True, frozen=True):
    """The parameters of the analytics.v2 report."""

    session_id: Annotated[str | None, Meta(description="Only this session.")] = None


class Day(msgspec.Struct):
    """The numbers of installations, instances, sessions and events seen on one day (UTC)."""

    day: str
    installations: int
    instances: int
    sessions: int
    events: int


class Steps(msgspec.Struct, kw_only=True):
    """The counts and outcomes of a group of analytics.v2 events.

    A failure, which a client reports twice, counts as one event here.
    """

    events: int
    failures: int
    error_rate: float
    sessions: int
    installations: int
    outcomes: dict[str, int]


class ModuleSteps(Steps, kw_only=True):
    """The counts and outcomes of one module's events."""

    module: str


class StageSteps(Steps, kw_only=True):
    """The counts and outcomes of the events at one stage of the agent loop."""

    loop_stage: str


class ModuleStageSteps(StageSteps, kw_only=True):
    """The counts and outcomes of one module's events at one stage of the agent loop."""

    module: str


class PhaseSteps(Steps, kw_only=True):
    """The counts and outcomes of the events in one phase of Always-On sessions."""

    phase: str | None


class SessionSteps(Steps, kw_only=True):
    """The counts and outcomes of one session's events, with the count at each loop stage."""

    session_id: str
    stages: dict[str, int]


class Errors(msgspec.Struct):
    """The number of errors that share a module, a loop stage, a category and a code."""

    module: str
    loop_stage: str
    error_category: str | None
    code: str | None
    count: int


class Fallbacks(msgspec.Struct):
    """The number of fallbacks from one provider to another."""

    failed_provider: str | None
    fallback_provider: str | None
    count: int


class UsageReport(msgspec.Struct, kw_only=True):
    """The activity and failures that analytics.v2 events show in a period.

    The period's bounds are Unix seconds.
    """

    tenant_id: str | None
    period_start: int
    period_end: int
    total: Steps
    daily: list[Day]
    modules: list[ModuleSteps]
    funnels: list[ModuleStageSteps]
    chat: list[StageSteps]
    always_on: list[PhaseSteps]
    sessions: list[SessionSteps]
    errors: list[Errors]
    fallbacks: list[Fallbacks]
    truncated: Truncated = ()
