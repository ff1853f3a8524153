"""The choice of endpoint and protocol for OTLP export."""

import ipaddress
import logging
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

from gateway._support.logs import fields
from gateway._support.tls import PemFiles
from gateway.errors import StartupError

log = logging.getLogger(__name__)

SignalName = Literal["metrics", "traces", "logs"]

FLUSH_SECONDS = 3
"""The longest that a shutdown waits for each exporter."""

_HTTP_PORT = 4318
_PROTOCOLS = ("grpc", "http/protobuf", "http")
_TLS_ASSUMED = (
    "the OTLP endpoint has no scheme, so export uses TLS; if the collector takes plain text, "
    "export fails until you set OTEL_EXPORTER_OTLP_INSECURE=true or write http:// before it"
)


class OtlpTarget(NamedTuple):
    """The URL and the protocol with which one signal is exported."""

    url: str
    """The endpoint. For HTTP, it includes the signal's path."""
    over_grpc: bool
    pem_files: PemFiles
    wants_deltas: bool = False
    """Whether counters and histograms are sent as their increase since the last export."""

    @property
    def address(self) -> tuple[str, int]:
        """The URL's host and port, with the scheme's default port if it names none."""
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)


def resolve_target(
    signal: SignalName, endpoint: str | None, protocol: str | None, environ: Mapping[str, str]
) -> OtlpTarget | None:
    """Return where to export a signal, or None if its export is off.

    The gateway's own settings override the standard OTEL_EXPORTER_OTLP_* variables. Without a
    scheme, `endpoint` means plain text, and a variable means TLS beyond loopback. Raises
    StartupError for an endpoint, a protocol or a TLS file that is unusable.
    """
    if environ.get(f"OTEL_{signal.upper()}_EXPORTER") == "none":
        return None
    signal_endpoint = (
        None if endpoint else environ.get(f"OTEL_EXPORTER_OTLP_{signal.upper()}_ENDPOINT")
    )
    url = endpoint or signal_endpoint or environ.get("OTEL_EXPORTER_OTLP_ENDPOINT")
    if not url:
        return None
    has_scheme = "://" in url
    url = url if has_scheme else f"http://{url}"
    try:
        parts = urlsplit(url)
        looks_like_http = parts.port == _HTTP_PORT or bool(parts.path.strip("/"))
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError
    except ValueError:
        raise StartupError("the OTLP endpoint must look like http://collector:4317") from None
    if not has_scheme and not endpoint and _needs_tls(parts.hostname, signal, environ):
        url = parts._replace(scheme="https").geturl()
        log.warning(_TLS_ASSUMED, extra=fields(signal=signal, host=parts.hostname))
    protocol = (
        protocol
        or otlp_setting(signal, "PROTOCOL", environ)
        or ("http" if looks_like_http else "grpc")
    )
    if protocol not in _PROTOCOLS:
        raise StartupError(f"the OTLP protocol is {protocol!r}; use grpc or http/protobuf")
    authority, certificate, key = (
        otlp_setting(signal, name, environ) if urlsplit(url).scheme == "https" else None
        for name in ("CERTIFICATE", "CLIENT_CERTIFICATE", "CLIENT_KEY")
    )
    pem_files = PemFiles(authority, certificate, key, StartupError)
    pem_files.check()  # The SDK's exporters would start, and then fail at each export.
    if protocol != "grpc" and not signal_endpoint:
        base = re.sub(r"(/v1/(metrics|traces|logs))?/*$", "", url)
        url = f"{base}/v1/{signal}"
    temporality = environ.get("OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE", "")
    wants_deltas = temporality.strip().lower() in ("delta", "lowmemory")
    return OtlpTarget(url, protocol == "grpc", pem_files, wants_deltas)


def otlp_setting(signal: SignalName, name: str, environ: Mapping[str, str]) -> str | None:
    """Return a signal's own OTEL_EXPORTER_OTLP_* variable, or else the one for all signals."""
    own = environ.get(f"OTEL_EXPORTER_OTLP_{signal.upper()}_{name}")
    return own or environ.get(f"OTEL_EXPORTER_OTLP_{name}")


def _needs_tls(host: str, signal: SignalName, environ: Mapping[str, str]) -> bool:
    """Return whether to use TLS for a standard variable's endpoint that has no scheme."""
    insecure = otlp_setting(signal, "INSECURE", environ)
    if insecure:
        return insecure.strip().lower() != "true"
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        # Names are not resolved, so that DNS cannot turn TLS off.
        return host != "localhost"
    return not (address.is_loopback or address.is_unspecified)
