"""The query and result types of the spend report. Amounts are US dollars."""

from collections.abc import Iterator
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from gateway.errors import BadRequestError
from gateway.reports.filters import GROUPINGS, TIME_UNITS, FilteredQuery, GroupBy, check_names

MAX_GROUPINGS = 3


class SpendQuery(FilteredQuery, kw_only=True, frozen=True):
    """The parameters of the spend report."""

    exclude_estimated: bool = False
    group_by: Annotated[
        tuple[GroupBy, ...], Meta(description="Repeat it to divide each group again, up to twice.")
    ] = ()
    then_by: Annotated[tuple[GroupBy, ...], Meta(description="As a further `group_by`.")] = ()
    limit: Annotated[
        Annotated[int, Meta(ge=1, le=10_000)] | None,
        Meta(description="The most rows in a list, apart from times and the remainder."),
    ] = None
    forecast: Annotated[bool, Meta(description="False saves reading the last four weeks.")] = True
    format: Literal["json", "csv"] = "json"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("group_by", self.group_by, GROUPINGS)
        check_names("then_by", self.then_by, GROUPINGS)
        if len(self.groupings) > MAX_GROUPINGS:
            raise BadRequestError("spend can be grouped by three things at most")

    @property
    def has_end(self) -> bool:
        """Whether the range ends at a set time, and not just after the latest event."""
        return bool(self.end or not self.start or any(getattr(self, unit) for unit in TIME_UNITS))

    @property
    def groupings(self) -> list[str]:
        """What to group by, the outermost first."""
        return [*self.group_by, *self.then_by]


class Figures(msgspec.Struct, kw_only=True):
    """The requests, tokens and amounts in US dollars of one row of a breakdown."""

    requests: int
    input_tokens: int
    output_tokens: int
    spend_usdc: float
    cost_usdc: float
    spread_usdc: float
    naive_cost_usdc: float
    saved_usdc: float
    cache_read_tokens: int = 0
    prompt_cache_hit_rate: float = 0.0
    cache_waste_usdc: float = 0.0
    """The part of the spend that missing the prompt cache added."""
    cache_misses: int = 0
    unpriced_cache_misses: int = 0
    """The misses whose model has no price, and whose waste is therefore left out."""


class ModelSpend(Figures, kw_only=True):
    """The figures of the calls that share a model, a provider and a purpose."""

    model_id: str | None
    provider: str | None
    purpose: str | None


class StrategySpend(Figures, kw_only=True):
    """The figures of the requests made under one strategy."""

    strategy_id: str | None


class GroupSpend(Figures, kw_only=True):
    """The figures of the requests that share one value of `group_by`."""

    key: str | None
    is_remainder: bool = False
    """Whether this row, whose key is `other`, adds up the groups that the limit left out."""
    groups: "list[GroupSpend] | msgspec.UnsetType" = msgspec.UNSET
    """The same requests by the next grouping."""


class SpendReport(msgspec.Struct, kw_only=True):
    """The spend, savings and tokens of a period, in total and broken down.

    Amounts are US dollars, and the period's bounds are Unix seconds.
    """

    tenant_id: str | None
    period_start: int
    period_end: int
    total_spend_usdc: float
    total_blockrun_cost_usdc: float
    total_spread_usdc: float
    estimated_naive_cost_usdc: float
    cost_saved_total_usdc: float
    total_requests: int
    prompt_cache_hit_rate: float
    semantic_cache_hit_rate: float
    hash_cache_hit_rate: float
    tokens_saved_by_routing: int
    tokens_saved_by_compression: int
    tokens_saved_by_tool_pruning: int
    compactions_triggered: int
    handoffs_triggered: int
    savings_semantic_cache: float
    savings_hash_cache: float
    savings_prefix_cache: float
    savings_tool_pruning: float
    savings_history_compression: float
    savings_batch: float
    total_input_tokens: int
    total_output_tokens: int
    total_cache_read_tokens: int
    total_cache_write_tokens: int
    estimated_requests: int
    estimated_spend_usdc: float
    unpriced_requests: int
    partly_priced_requests: int = 0
    total_errors: int = 0
    golem_requests: int = 0
    """Requests with a cache hit or pipeline timings. Without any, the senders are plain apps."""
    cache_waste_usdc: float = 0.0
    cache_misses: int = 0
    unpriced_cache_misses: int = 0
    forecast_spend_usdc: float | None = None
    """What the whole period is likely to cost, if it is still running."""
    forecast_history_days: float | None = None
    """How many days of spend the forecast rests on."""
    by_model: list[ModelSpend]
    by_strategy: list[StrategySpend]
    groups: list[GroupSpend] | msgspec.UnsetType = msgspec.UNSET


def flatten(groups: list[GroupSpend]) -> Iterator[tuple[tuple[str | None, ...], GroupSpend]]:
    """Yield the innermost groups, each after its keys."""
    for group in groups:
        if group.groups is msgspec.UNSET:
            yield (group.key,), group
        else:
            yield from (((group.key, *keys), inner) for keys, inner in flatten(group.groups))
