"""The question and the answer of the analytics.v2 report."""

from typing import Annotated

import msgspec
from msgspec import Meta

from gateway.reports.periods import RangeQuery


class UsageReportQuery(RangeQuery, kw_only=True, frozen=True):
    session_id: Annotated[str | None, Meta(description="Only this session.")] = None


class Day(msgspec.Struct):
    day: str
    installations: int
    instances: int
    sessions: int
    events: int


class Steps(msgspec.Struct, kw_only=True):
    """A failure, which a client reports twice, is one event here."""

    events: int
    failures: int
    error_rate: float
    sessions: int
    installations: int
    outcomes: dict[str, int]


class ModuleSteps(Steps, kw_only=True):
    module: str


class StageSteps(Steps, kw_only=True):
    loop_stage: str


class ModuleStageSteps(StageSteps, kw_only=True):
    module: str


class PhaseSteps(Steps, kw_only=True):
    phase: str | None


class SessionSteps(Steps, kw_only=True):
    session_id: str
    stages: dict[str, int]


class Errors(msgspec.Struct):
    module: str
    loop_stage: str
    error_category: str | None
    code: str | None
    count: int


class Fallbacks(msgspec.Struct):
    failed_provider: str | None
    fallback_provider: str | None
    count: int


class UsageReport(msgspec.Struct, kw_only=True):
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
