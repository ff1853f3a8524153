"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

ConfigFile = Annotated[
    Path | None, Option("--config", envvar="BARDO_CONFIG", metavar="FILE", help="A TOML file.")
]
DataDir = Annotated[
    Path | None, Option(metavar="DIR", help="Where the ledger lives. [default: ./bardo-data]")
]
GrpcTarget = Annotated[
    str, Option(envvar="BARDO_GRPC", metavar="HOST:PORT", help="The gateway's gRPC address.")
]
HttpTarget = Annotated[
    str, Option(envvar="BARDO_HTTP", metavar="HOST:PORT", help="The gateway's HTTP address.")
]
KeyOption = Annotated[
    str | None, Option("--key", envvar="BARDO_KEY", metavar="KEY", help="If the gateway has keys.")
]
From = Annotated[str | None, Option("--from", metavar="TIME", help="A date or an RFC 3339 time.")]
To = Annotated[str | None, Option("--to", metavar="TIME", help="As --from; excluded.")]
FileEncoding = Annotated[
    str | None, Option(metavar="NAME", help="For a file that is not Unicode, such as cp1251.")
]
DecimalMark = Annotated[
    Literal[".", ","] | None, Option(help="The decimal mark, if the file leaves it in doubt.")
]
