"""`bardo-gateway send`."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Exit, Option

from gateway._support.address import DEFAULT_GRPC
from gateway.cli.options import DecimalMark, FileEncoding, GrpcTarget, KeyOption
from gateway.errors import BadRequestError
from gateway.events import GolemEvent


def send(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE|FOLDER...",
            help="CSV, JSON, JSON Lines, Parquet, .xlsx or session files; - is standard input.",
        ),
    ],
    maps: Annotated[
        list[str] | None,
        Option(
            "--map",
            metavar="FIELD=COLUMN",
            help="Take a field from a column, a.b.c or a+b. Repeatable.",
        ),
    ] = None,
    sets: Annotated[
        list[str] | None,
        Option("--set", metavar="FIELD=VALUE", help="Give every row this value. Repeatable."),
    ] = None,
    encoding: FileEncoding = None,
    decimal: DecimalMark = None,
    dates: Annotated[
        Literal["dmy", "mdy", "ymd", "excel", "unix", "seconds", "milliseconds"] | None,
        Option(help="How dates are written, if the file leaves it in doubt."),
    ] = None,
    tz: Annotated[str, Option(metavar="ZONE", help="The zone of times that name none.")] = "UTC",
    grpc: GrpcTarget = DEFAULT_GRPC,
    key: KeyOption = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="What --dates seconds or milliseconds count from.")
    ] = None,
    http: Annotated[
        str | None,
        Option(
            envvar="BARDO_HTTP",
            metavar="HOST:PORT",
            help="Where to ask whether the days of totals have calls. [default: beside --grpc]",
        ),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show how the files are read, and send nothing.")
    ] = False,
) -> None:
    """Send the events in files. Sending a file again counts nothing twice.

    Of a folder, every file with calls is sent, such as the sessions of Claude Code and Codex. No
    prompt, code or path is sent. Exits with 1 if any row was rejected.

    \b
    Examples:
      bardo-gateway send ~/.claude/projects ~/.codex/sessions
      bardo-gateway send events.jsonl
      bardo-gateway send litellm.json --dry-run
      bardo-gateway send calls.csv --set model=gpt-5 --map input_tokens=Prompt
      bardo-gateway send calls.csv --set tag:environment=prod --map tag:team=Department
    """
    from gateway.access.keys import KEY_PATTERN
    from gateway.client.endpoint import Endpoint
    from gateway.events.timestamps import parse_rfc3339
    from gateway.reports.periods import parse_zone
    from gateway.tools.files.mapping import RowMapper
    from gateway.tools.files.overlap import http_beside
    from gateway.tools.files.upload import Upload
    from gateway.tools.files.values import FileOptions
    from gateway.tools.grpc_client import GrpcClient

    zone = parse_zone(tz)
    try:
        start_millis = parse_rfc3339(start, zone) if start else None
    except ValueError:
        raise BadRequestError(f"--start {start}: write a date or an RFC 3339 time") from None
    http = http or http_beside(grpc)
    known_key = KEY_PATTERN.fullmatch(Endpoint.of(grpc, key).key or "")
    upload = Upload(
        RowMapper(maps or (), sets or ()),
        FileOptions(encoding, decimal, dates, zone, start_millis),
        known_key["id"] if known_key else None,
        Endpoint.of(http, key) if http else None,
    )
    if dry_run:
        upload.preview_files(files, _rejections)
    else:
        with GrpcClient(grpc, key) as remote:
            if any(map(Path.is_dir, files)):  # before a gigabyte is read in vain
                remote.connect()
            upload.send_files(files, remote)
    if upload.has_failed:
        raise Exit(1)


def _rejections(events: Sequence[GolemEvent]) -> dict[int, str]:
    """Run the gateway's own checks, which lets a dry run do without a gateway."""
    from gateway.pipeline.screening import faults_of

    faults = faults_of(events, round(time.time() * 1000))
    return {index: fault.reason for index, fault in faults.items()}
