"""The commands that start a gateway, or check that one could start."""

import json
import os
import tempfile
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gateway._support.address import DEFAULT_GRPC, DEFAULT_HTTP
from gateway.cli.options import ConfigFile, DataDir
from gateway.errors import StartupError
from gateway.tools.demo.scenarios import SCENARIOS, SETTINGS, ScenarioName

_Grpc = Annotated[
    str | None, Option(metavar="HOST:PORT", help=f"Listen for gRPC. [default: {DEFAULT_GRPC}]")
]
_Http = Annotated[
    str | None, Option(metavar="HOST:PORT", help=f"Listen for HTTP. [default: {DEFAULT_HTTP}]")
]
_OtlpEndpoint = Annotated[str | None, Option(metavar="URL", help="Export to this OTLP receiver.")]
_AllowAnonymous = Annotated[
    bool, Option("--allow-anonymous", help="Serve beyond loopback although no key is needed.")
]
_LogLevel = Annotated[str | None, Option(metavar="LEVEL", help="debug, info, warning or error.")]


def serve(
    config: ConfigFile = None,
    data_dir: DataDir = None,
    grpc: _Grpc = None,
    http: _Http = None,
    otlp_endpoint: _OtlpEndpoint = None,
    allow_anonymous: _AllowAnonymous = False,
    log_level: _LogLevel = None,
) -> None:
    """Run the gateway.

    \b
    Examples:
      bardo-gateway serve
      bardo-gateway serve --config gateway.toml --otlp-endpoint http://collector:4317
    """
    from gateway.cli.process import run_until_stopped
    from gateway.config import load_config

    run_until_stopped(
        partial(
            load_config,
            config,
            data_dir=data_dir,
            grpc=grpc,
            http=http,
            otlp_endpoint=otlp_endpoint,
            allow_anonymous=allow_anonymous or None,
            log_level=log_level,
        ),
        file=config,
    )


def demo(
    scenario: Annotated[ScenarioName, Option(help="An incident to play.")] = "healthy",
    target: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT", help="Start no gateway: send to this one, and into its ledger."
        ),
    ] = None,
    config: ConfigFile = None,
    data_dir: Annotated[
        Path | None, Option(metavar="DIR", help="Keep the demo's ledger. [default: temporary]")
    ] = None,
    grpc: _Grpc = None,
    http: _Http = None,
    otlp_endpoint: _OtlpEndpoint = None,
    allow_anonymous: _AllowAnonymous = False,
    log_level: _LogLevel = None,
) -> None:
    """Run the gateway with simulated traffic, to look at.

    \b
    Examples:
      bardo-gateway demo
      bardo-gateway demo --scenario cache-collapse
    """
    from gateway.app import Gateway
    from gateway.cli.process import run_until_stopped
    from gateway.config import load_config
    from gateway.tools.demo.simulation import simulate_until_stopped, simulated_runtimes

    if target:
        simulate_until_stopped(target, SCENARIOS[scenario])
        return
    with tempfile.TemporaryDirectory(prefix="bardo-demo-") as scratch:
        load = partial(
            load_config,
            config,
            SETTINGS,
            data_dir=data_dir or scratch,
            ledger={"url": None},  # made-up spend must not reach a shared ledger
            grpc=grpc,
            http=http,
            otlp_endpoint=otlp_endpoint,
            allow_anonymous=allow_anonymous or None,
            log_level=log_level,
        )
        if load().tls:
            raise StartupError("the demo serves no TLS: run `serve`, and `demo --target` beside it")

        def traffic(gateway: Gateway) -> AbstractAsyncContextManager[None]:
            addresses = str(gateway.grpc.for_clients()), str(gateway.http.for_clients())
            # A ledger that is kept gets no made-up past, or each run would add another.
            return simulated_runtimes(*addresses, SCENARIOS[scenario], with_history=not data_dir)

        run_until_stopped(load, traffic, config)


def check_config(
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="As --config.")] = None,
    config: ConfigFile = None,
) -> None:
    """Check the settings, and print what they come to.

    \b
    Example:
      bardo-gateway check-config --config gateway.toml
    """
    from gateway._support.logs import without_secrets
    from gateway.config import environment, load_config, preflight

    settings = load_config(file or config)
    environment.start_logging(settings, os.environ, settings.log_format)
    environment.warn_of_ignored_variables(settings, os.environ)
    preflight.check_config(settings, os.environ)
    shown = settings.model_dump(mode="json")
    shown["prices"] = settings.model_dump(mode="json", exclude_none=True)["prices"]
    if endpoint := settings.otlp_endpoint:
        has_scheme = "://" in endpoint
        shown["otlp_endpoint"] = without_secrets(endpoint if has_scheme else f"http://{endpoint}")
    shown["price_list_date"] = preflight.pricer_of(settings).list_date.isoformat()
    print(json.dumps(shown, indent=2, ensure_ascii=False))
