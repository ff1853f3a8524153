"""The options by which `spend`, `calls` and `export` choose events."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Literal

from typer import BadParameter, Option

from gateway.cli.options import From, To
from gateway.events.tags import PREFIX, from_pairs
from gateway.reports.filters import COLUMNS, GROUPINGS, TIME_UNITS

Filters = dict[str, Any]
"""The options that were given, as the parameters of the HTTP API."""

_OPTIONS: dict[str, object] = {
    "tenant": Annotated[str | None, Option(help="[default: all]")],
    "period": Annotated[Literal["day", "week", "month"] | None, Option(help="The current one.")],
    "start": From,
    "end": To,
    "tz": Annotated[str | None, Option(help="A time zone, such as Asia/Kolkata. [default: UTC]")],
    **dict.fromkeys(
        COLUMNS, Annotated[list[str] | None, Option(metavar="VALUE", help="Only this. Repeatable.")]
    ),
    "tag": Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Only this tag's value. Repeatable.")
    ],
    "without": Annotated[
        list[str] | None,
        Option(metavar="FILTER", help="Only events with no such value, as in tag:team."),
    ],
    **dict.fromkeys(
        TIME_UNITS,
        Annotated[str | None, Option(metavar="TIME", help="Only the one around this time.")],
    ),
}
_PARAMETERS = {"start": "from", "end": "to"}


def grouping_option(about: str) -> Any:  # noqa: ANN401
    """Return an option whose value is something to group by."""
    choices = f"{', '.join(GROUPINGS)} or {PREFIX}NAME"

    def checked(name: str) -> str:
        if name not in GROUPINGS and not name.startswith(PREFIX):
            raise BadParameter(f"{name!r} is not one of {choices}")
        return name

    return Option(metavar="BY", parser=checked, help=f"{about} One of {choices}.")


def described(filters: Filters) -> list[str]:
    """Return each filter but those of the tenant and the time, in words."""
    names = [name for name in filters if name in COLUMNS or name.startswith(PREFIX)]
    words = [f"{name} {' or '.join(filters[name])}" for name in names]
    return words + [f"no {name}" for name in filters.get("without", ())]


def with_filters(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the filter options, which it receives together as `filters`."""

    @wraps(command)
    def run(**given: Any) -> None:  # noqa: ANN401
        options = {_PARAMETERS.get(name, name): given.pop(name) for name in _OPTIONS}
        for pair in options.pop("tag") or ():
            ((name, value),) = from_pairs([pair]).items()
            parameter, value = (PREFIX + name, value) if value else ("without", PREFIX + name)
            options[parameter] = [*(options.get(parameter) or ()), value]
        command(filters={name: value for name, value in options.items() if value}, **given)

    kind = inspect.Parameter.KEYWORD_ONLY
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "filters"]
    added = [inspect.Parameter(n, kind, default=None, annotation=a) for n, a in _OPTIONS.items()]
    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return run
