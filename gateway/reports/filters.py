"""The filters that the spend report, the list of calls and the export share.

Every command imports this module, so it must not import the ledger, which loads Arrow.
"""

from collections.abc import Callable, Collection, Iterable
from datetime import tzinfo
from typing import TYPE_CHECKING, Annotated, Self

from msgspec import Meta, defstruct, field
from msgspec.structs import replace

from gateway._support.text import excerpt
from gateway.errors import BadRequestError
from gateway.events.fields import DIMENSIONS
from gateway.events.tags import MAX_NAME_BYTES, MAX_TAGS, PREFIX, flaw, tag_sql
from gateway.reports.periods import RangeQuery, named_period

COLUMNS = {name: row.column for name, row in DIMENSIONS.items()}
"""The column that each filter, and the grouping of the same name, reads."""
TIME_UNITS = ("minute", "hour", "day", "week", "month")
GROUPINGS = (*(name for name, row in DIMENSIONS.items() if row.groups), "tenant", *TIME_UNITS)
NOT_ESTIMATED = "NOT coalesce(estimated, false)"

_Values = Annotated[
    tuple[str, ...], Meta(max_length=100, description="Repeat it for any of several.")
]
_Start = Annotated[str | None, Meta(description="One such period, by its key in a grouping.")]


def _one_or_a_tag(names: Iterable[str]) -> Meta:
    a_tag = {"pattern": f"^{PREFIX}.+$", "maxLength": len(PREFIX) + MAX_NAME_BYTES}
    return Meta(extra_json_schema={"anyOf": [{"enum": list(names)}, a_tag]})


GroupBy = Annotated[str, _one_or_a_tag(GROUPINGS)]
_Filter = Annotated[str, _one_or_a_tag(COLUMNS)]

if TYPE_CHECKING:  # A type checker cannot follow types that are made from the table of fields.
    _WithFilters = RangeQuery
else:
    _WithFilters = defstruct(
        "_WithFilters",
        [(name, _Values, ()) for name in DIMENSIONS],
        bases=(RangeQuery,),
        kw_only=True,
        frozen=True,
    )


class FilteredQuery(_WithFilters, kw_only=True, frozen=True):
    """A range of time, and a filter for each dimension. An event must pass every filter."""

    tz: Annotated[str, Meta(description="An IANA name, or an offset such as +05:30.")] = "UTC"
    tags: Annotated[dict[str, _Values], Meta(max_length=MAX_TAGS)] = field(
        name=f"{PREFIX}NAME", default={}
    )
    without: Annotated[
        tuple[_Filter, ...],
        Meta(max_length=40, description="A filter that events with no such value pass."),
    ] = ()
    estimated: Annotated[bool | None, Meta(description="Whether the tokens are a guess.")] = None
    minute: _Start = None
    hour: _Start = None
    day: _Start = None
    week: _Start = None
    month: _Start = None

    def __post_init__(self) -> None:
        check_names("without", self.without, COLUMNS)
        check_names("filter", [PREFIX + name for name in self.tags], ())

    @property
    def among(self) -> dict[str, list[str]]:
        """The values allowed in each filtered column, as a `Scope` has them."""
        among = {
            COLUMNS[name]: list(getattr(self, name)) for name in COLUMNS if getattr(self, name)
        }
        among |= {tag_sql(name): list(values) for name, values in self.tags.items()}
        for name in self.without:
            among.setdefault(column_of(name), []).append("")
        return among

    @property
    def condition(self) -> str:
        """The SQL for the filters that a `Scope` cannot hold."""
        if self.estimated is None:
            return "true"
        return "estimated" if self.estimated else NOT_ESTIMATED

    @property
    def has_range(self) -> bool:
        """Whether any parameter bounds the time."""
        return any(getattr(self, name) for name in ("period", "start", "end", *TIME_UNITS))

    def as_stored(self, pseudonym: Callable[[str], str]) -> Self:
        """Return the query with each personal id as the ledger has it."""
        personal = [name for name, row in DIMENSIONS.items() if row.is_personal]
        return replace(self, **{n: tuple(map(pseudonym, getattr(self, n))) for n in personal})

    def time_range(self, zone: tzinfo, now: float) -> tuple[int, int]:
        """Return the time that lies within the range and within every named period."""
        ranges = [named_period(u, getattr(self, u), zone) for u in TIME_UNITS if getattr(self, u)]
        if not ranges or self.period or self.start or self.end:
            ranges.append(super().time_range(zone, now))
        start, end = max(first for first, _ in ranges), min(last for _, last in ranges)
        if end < start:
            raise BadRequestError("the periods that were asked for have no time in common")
        return start, end


def column_of(name: str) -> str:
    """Return the SQL for what a filter or a grouping reads, unless it is a unit of time."""
    if name.startswith(PREFIX):
        return tag_sql(name.removeprefix(PREFIX))
    return "tenant_id" if name == "tenant" else COLUMNS[name]


def check_names(parameter: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise BadRequestError unless each name is known, or is that of a tag."""
    for name in names:
        if name.startswith(PREFIX):
            if why := flaw(name.removeprefix(PREFIX), ""):
                raise BadRequestError(f"`{parameter}` {excerpt(name)} cannot be a tag: {why}")
        elif name not in known:
            choices = f"{PREFIX}NAME or one of {', '.join(known)}"
            raise BadRequestError(f"`{parameter}` cannot be {excerpt(name)}: it takes {choices}")
