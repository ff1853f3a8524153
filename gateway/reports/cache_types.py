"""The query and result types of the cache report. Amounts are US dollars."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

from gateway.reports.filters import GROUPINGS, FilteredQuery, GroupBy, check_names
from gateway.reports.spend_types import Figures
from gateway.reports.truncation import Truncated

USUAL_OWNERS = ("golem", "session", "model", "user", "feature", "tenant")


class CacheQuery(FilteredQuery, kw_only=True, frozen=True):
    """The parameters of the cache report."""

    group_by: Annotated[
        tuple[GroupBy, ...],
        Meta(max_length=8, description=f"A list for each. Absent: {', '.join(USUAL_OWNERS)}."),
    ] = ()
    limit: Annotated[
        int, Meta(ge=1, le=1000, description="The most owners in a list, and the most misses.")
    ] = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("group_by", self.group_by, GROUPINGS)


class Place(msgspec.Struct, kw_only=True):
    """Calls that one setting would cover, and what changing it would have saved and added."""

    tenant: str
    golem: str | None
    feature: str | None
    model: str | None
    saved_usdc: float
    added_usdc: float


class CauseWaste(msgspec.Struct, kw_only=True):
    """The calls that missed for one cause, and what to do about them."""

    cause: str
    meaning: str
    calls: int
    unpriced_calls: int
    missed_tokens: int
    cache_waste_usdc: float
    advice: str
    net_saving_usdc: Annotated[
        float | None, Meta(description="Had the advice been followed. Null: none is promised.")
    ]
    places: Annotated[
        list[Place], Meta(description="Where a remedy that has a price was weighed, best first.")
    ]


class OwnerWaste(Figures, kw_only=True):
    """The figures of one group, as the spend report has them, and its dearest cause."""

    key: str | None
    is_remainder: bool
    main_cause: str | None


class Unexamined(msgspec.Struct, kw_only=True):
    """Calls whose misses, if they had any, are not in the report."""

    reason: str
    explanation: str
    requests: int
    spend_usdc: float


class EarlierCalls(msgspec.Struct, kw_only=True):
    """The calls that pass the filters, and are older than the default range."""

    requests: int
    first_day: str


class CacheReport(Figures, kw_only=True):
    """A period's cache waste beside its spend. The period's bounds are Unix seconds."""

    tenant_id: str | None
    period_start: int
    period_end: int
    waste_pct: Annotated[
        float | None, Meta(description="Of the spend. Null: no call with a price was examined.")
    ]
    net_saving_usdc: float
    examined_requests: int
    examined_spend_usdc: float
    unexamined: list[Unexamined]
    by_cause: list[CauseWaste]
    by_owner: dict[str, list[OwnerWaste]]
    dearest_misses: list[dict[str, Any]]
    earlier: Annotated[EarlierCalls | None, Meta(description="Only if no range was given.")]
    truncated: Truncated
