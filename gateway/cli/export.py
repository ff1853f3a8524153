"""`bardo-gateway export`."""

import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gateway._support.address import DEFAULT_HTTP
from gateway._support.text import printable
from gateway.cli.filters import Filters, with_filters
from gateway.cli.options import HttpTarget, KeyOption
from gateway.errors import BadRequestError, GatewayError

_Format = Literal["parquet", "csv", "jsonl", "focus"]
_BY_SUFFIX = {".parquet": "parquet", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}


@with_filters
def export(
    filters: Filters,
    file: Annotated[Path, Argument(metavar="[FILE]", help="- is standard output.")] = Path("-"),
    file_format: Annotated[
        _Format | None, Option("--format", help="[default: by the file's ending]")
    ] = None,
    table: Annotated[
        Literal["events", "analytics", "corrections"], Option(help="What to export.")
    ] = "events",
    data_dir: Annotated[
        Path | None, Option(metavar="DIR", help="Read this folder, in place of asking a gateway.")
    ] = None,
    http: HttpTarget = DEFAULT_HTTP,
    key: KeyOption = None,
) -> None:
    """Write the stored events to Parquet, CSV or JSON Lines, or their daily costs to FOCUS.

    \b
    Examples:
      bardo-gateway export events.parquet
      bardo-gateway export march.csv --tenant acme --from 2026-03-01 --to 2026-04-01
      bardo-gateway export costs.csv --format focus
    """
    from gateway.client.endpoint import Endpoint
    from gateway.tools.http_client import stream

    chosen = file_format or ("jsonl" if str(file) == "-" else _BY_SUFFIX.get(file.suffix.lower()))
    if chosen is None:
        raise BadRequestError("end the file's name in .parquet, .csv or .jsonl, or pass --format")
    query = {"format": chosen, "table": table, **filters}
    if data_dir:
        _write(file, _from_folder(data_dir, query))
    else:
        _write(file, stream(Endpoint.of(http, key), "/v1/analytics/export", query))


def _from_folder(data_dir: Path, parameters: Mapping[str, object]) -> Iterator[bytes]:
    from gateway._support.key_value import FileKeyValueStore
    from gateway.ledger.embedded.backup import opened_copy
    from gateway.pipeline.pseudonyms import Pseudonyms
    from gateway.reports import export as exports
    from gateway.server.routes import convert_query

    pseudonyms = Pseudonyms(FileKeyValueStore(data_dir / "secrets.json"))
    query = convert_query(parameters, exports.ExportQuery).as_stored(pseudonyms.of)
    scope = query.scope(time.time())
    with opened_copy(data_dir) as ledger:
        yield from exports.export(ledger, query, scope)


def _write(file: Path, pieces: Iterable[bytes]) -> None:
    """Write the pieces to a file or to standard output.

    A regular file appears whole or not at all, and keeps its permissions. A link stays a link.
    """
    if str(file) == "-":
        sys.stdout.buffer.writelines(pieces)
        return
    try:
        if file.exists() and not file.is_file():  # a device or a pipe
            with file.open("wb") as out:
                out.writelines(pieces)
            return
        if _replace(Path(os.path.realpath(file)), pieces):
            print(f"{printable(file)} existed, and was replaced", file=sys.stderr)
    except OSError as error:
        raise GatewayError(f"cannot write {file}: {error.strerror}") from None


def _replace(file: Path, pieces: Iterable[bytes]) -> bool:
    """Write a draft beside a file, then put it in the file's place. Return whether there was one."""
    draft = file.with_name(f".{file.name}.partial")
    with draft.open("wb") as out:
        try:
            existed = os.path.lexists(file)
            if existed:
                shutil.copymode(file, draft)  # This also refuses a loop of links.
            out.writelines(pieces)
            out.flush()
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)
    return existed
