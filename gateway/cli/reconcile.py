"""`bardo-gateway reconcile`."""

import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

from gateway._support.address import DEFAULT_HTTP
from gateway.cli.options import DecimalMark, FileEncoding, HttpTarget, KeyOption

_DIFFERS = 3


def reconcile(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Cost and usage files; - is standard input."),
    ],
    tenant: Annotated[str | None, Option(help="[default: all]")] = None,
    aliases: Annotated[
        list[str] | None,
        Option(
            "--provider",
            metavar="NAME",
            help="Also count the calls stored under this provider's name. Repeatable.",
        ),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    encoding: FileEncoding = None,
    decimal: DecimalMark = None,
    dates: Annotated[
        Literal["dmy", "mdy", "ymd", "excel", "unix"] | None,
        Option(help="How dates are written, if the file leaves it in doubt."),
    ] = None,
    tz: Annotated[str, Option(metavar="ZONE", help="The zone of times that name none.")] = "UTC",
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Compare a provider's bill with the ledger, by day and model.

    It reads the cost and usage files of OpenAI, Anthropic and OpenRouter, and FOCUS files. It
    changes nothing. Exits with 3 if the calls differ.

    \b
    Examples:
      bardo-gateway reconcile cost.csv
      bardo-gateway reconcile cost.csv usage-page-*.json --json
    """
    from gateway.client.endpoint import Endpoint
    from gateway.reports.periods import parse_zone
    from gateway.tools.files.values import FileOptions
    from gateway.tools.reconcile.bill import read_bill
    from gateway.tools.reconcile.comparison import Comparison
    from gateway.tools.reconcile.output import as_document, as_text
    from gateway.tools.reconcile.recorded import recorded_calls

    zone = parse_zone(tz)
    comparison = Comparison(
        read_bill(files, FileOptions(encoding, decimal, dates, zone)), aliases or ()
    )
    for period in comparison.ranges():
        for call in recorded_calls(Endpoint.of(http, key), period, tenant):
            comparison.add(call)
    document = as_document(comparison, zone)
    print(json.dumps(document, indent=2) if as_json else as_text(document))
    if not document["agrees"]:
        raise Exit(_DIFFERS)
