"""The `bardo-gateway` command. Each subcommand imports what it needs when it runs, so help is quick."""

import io
import sys
from typing import Annotated

import typer

from gateway._support.text import printable
from gateway.cli import (
    assets,
    backup,
    budgets,
    cache,
    calls,
    compare,
    copy_ledger,
    corrections,
    export,
    keys,
    reconcile,
    send,
    serve,
    spend,
    tail,
)
from gateway.errors import GatewayError
from gateway.version import __version__

app = typer.Typer(
    name="bardo-gateway",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    serve.serve,
    serve.demo,
    send.send,
    tail.tail,
    spend.spend,
    compare.compare,
    cache.cache,
    calls.calls,
    export.export,
    corrections.void,
    corrections.reprice,
    corrections.retag,
    corrections.diagnose,
    corrections.corrections,
    reconcile.reconcile,
    backup.backup,
    backup.repair,
    copy_ledger.copy_ledger,
    serve.check_config,
    assets.assets,
):
    app.command()(command)
app.add_typer(keys.keys, name="keys")
app.add_typer(budgets.budgets, name="budgets")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bardo-gateway {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Run a gateway for LLM inference telemetry: events in; metrics, live events and spend out.

    \b
    Try:
      bardo-gateway demo
      bardo-gateway spend --group-by model
    """


def main() -> None:
    """Run the command line, and print a usage or gateway error as one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(prog_name="bardo-gateway", standalone_mode=False))
    except GatewayError as error:
        sys.exit(f"error: {printable(error)}")
    except typer.TyperException as error:
        print(_usage_message(error), file=sys.stderr)
        sys.exit(error.exit_code)


def _usage_message(error: typer.TyperException) -> str:
    message = error.format_message()
    if message.startswith("Usage:"):  # no command was named
        return message
    context = getattr(error, "ctx", None)
    command = context.command_path if context else "bardo-gateway"
    return f"error: {printable(' '.join(message.split()).rstrip('.'))}; see `{command} --help`"
