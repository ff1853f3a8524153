"""The variables that would be ignored in silence, and the secrets that no output may show."""

import logging
import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from urllib.parse import unquote

from pydantic import BaseModel

from gateway._support.logs import URL_PASSWORD, LogFormat, configure_logging, fields
from gateway.config.settings import Config

log = logging.getLogger(__name__)

_OF_COMMANDS_AND_CLIENTS = ("CONFIG", "KEY", "HASH_KEY", "TLS_CA", "TLS_CERT", "TLS_KEY")
# Kubernetes sets these for each Service, and one may be called `bardo` or `bardo-gateway`.
_OF_A_SERVICE = re.compile(r"_(SERVICE_HOST|SERVICE_PORT\w*|PORT|PORT_\d+_[A-Z_]+)$")
_OBEYED_VALUES = {
    "OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE": ("cumulative", "delta", "lowmemory"),
    "OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION": ("explicit_bucket_histogram",),
    "OTEL_METRICS_EXEMPLAR_FILTER": ("trace_based", "always_off"),
    "OTEL_METRICS_EXPORTER": ("otlp", "none"),
    "OTEL_TRACES_EXPORTER": ("otlp", "none"),
    "OTEL_LOGS_EXPORTER": ("otlp", "none"),
    "OTEL_SDK_DISABLED": ("false",),
}
_NEVER_OBEYED = re.compile(r"OTEL_(BSP_\w+|BLRP_\w+|(EXPERIMENTAL_)?CONFIG_FILE)")


def start_logging(config: Config, environ: Mapping[str, str], style: LogFormat) -> None:
    """Log at the configured level, without the secrets of the settings and of the environment."""
    configure_logging(config.log_level, style, set(_secrets(config, environ)))


def warn_of_ignored_variables(config: Config, environ: Mapping[str, str]) -> None:
    """Log each BARDO_* variable that names no setting, and each OTEL_* one that is not obeyed."""
    known = [f"BARDO_{name}" for name in (*_variables(Config), *_OF_COMMANDS_AND_CLIENTS)]
    named = config.referenced_variables | set(_key_variables(config))
    for name, value in sorted(environ.items()):
        obeyed = _OBEYED_VALUES.get(name)
        if not value or name in named:
            continue
        if name.startswith("BARDO_") and name.upper().partition("__")[0] not in known:
            if not _OF_A_SERVICE.search(name):
                nearest = get_close_matches(name, known, 1, 0.8)
                _warn(name, "no setting has this name" + "".join(f"; try {n}" for n in nearest))
        elif obeyed and value.strip().lower() not in obeyed:
            _warn(name, f"the gateway supports only {' or '.join(obeyed)}")
        elif _NEVER_OBEYED.fullmatch(name):
            _warn(name, "the gateway does not support it")


def _warn(variable: str, why: str) -> None:
    log.warning(
        "a variable is ignored", extra=fields(variable=variable, why=why) | {"always": True}
    )


def _variables(section: type[BaseModel]) -> Iterator[str]:
    for name, field in section.model_fields.items():
        yield name.upper()
        if isinstance(field.default, BaseModel):
            yield from (f"{name.upper()}__{inner}" for inner in _variables(type(field.default)))


def _key_variables(config: Config) -> list[str]:
    return [entry.api_key_env for entry in config.proxy.upstreams.values() if entry.api_key_env]


def _secrets(config: Config, environ: Mapping[str, str]) -> Iterator[str]:
    hidden = (config.ledger.url, config.notify.webhook, *dict(config.api_keys).values())
    texts = [secret.get_secret_value() for secret in hidden if secret]
    yield from texts
    yield from (environ.get(name, "").strip() for name in _key_variables(config))
    texts.append(config.otlp_endpoint or "")
    for name, value in environ.items():
        if name.startswith("OTEL_EXPORTER_OTLP_") and name.endswith("_HEADERS"):
            # The SDK quotes a header that it cannot parse.
            yield from (header.split("=", 1)[-1].strip() for header in value.split(","))
        elif name.startswith("OTEL_EXPORTER_OTLP_"):
            texts.append(value)
    for password in URL_PASSWORD.finditer(" ".join(texts)):
        yield from (password[2], unquote(password[2]))
