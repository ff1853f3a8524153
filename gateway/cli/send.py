"""`bardo-gateway send`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from gateway.address import DEFAULT_GRPC
from gateway.cli.options import GrpcTarget


def send(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="JSON, JSON Lines or CSV; - is standard input."),
    ],
    maps: Annotated[
        list[str] | None,
        Option("--map", metavar="FIELD=COLUMN", help="Take a field from a column. Repeatable."),
    ] = None,
    sets: Annotated[
        list[str] | None,
        Option("--set", metavar="FIELD=VALUE", help="Give every row this value. Repeatable."),
    ] = None,
    grpc: GrpcTarget = DEFAULT_GRPC,
) -> None:
    """Send the events in files. Sending a file again counts nothing twice.

    Exits with 1 if any row was rejected.

    \b
    Examples:
      bardo-gateway send events.jsonl
      bardo-gateway send calls.csv --set type=InferenceEnd --map input_tokens=Prompt
    """
    from gateway.cli.upload import Upload
    from gateway.files.mapping import RowMapper
    from gateway.remote import Remote

    with Remote(grpc) as remote:
        upload = Upload(remote, RowMapper(maps or (), sets or ()))
        upload.send_files(files)
    if upload.totals["rejected"]:
        raise Exit(1)
