"""The checks made before a start, and the objects that are built from the settings."""

import os
from collections.abc import Mapping

from gateway._support.address import Address
from gateway.config.settings import Config
from gateway.config.stores import open_key_value_store
from gateway.diagnosis.rules import CacheRules
from gateway.errors import StartupError
from gateway.exporters.otlp.target import OtlpTarget, SignalName, resolve_target
from gateway.pipeline.price import Pricer
from gateway.prices import PriceBook
from gateway.prices.book import MissingPrice, OwnPrice
from gateway.prices.bundled import BUNDLED
from gateway.prices.list_file import read_price_list
from gateway.proxy.messages import Upstream
from gateway.proxy.provider_key import USABLE_KEY, ProviderKey
from gateway.receivers.otlp.wire import LOGS, SIGNALS
from gateway.server.listener import Tls


def check_config(config: Config, environ: Mapping[str, str]) -> dict[SignalName, OtlpTarget]:
    """Run the checks that span several settings, and return each exported signal's target."""
    exposed = [address for address in config.listeners if not address.is_loopback]
    may_be_open = exposed and not config.allow_anonymous and not config.api_keys.by_role
    if may_be_open and not open_key_value_store(config, "keys").read():
        raise StartupError(
            f"{exposed[0]} would let anyone on the network write and read: make a key first "
            "(`bardo-gateway keys create`), listen on loopback, or pass --allow-anonymous"
        )
    tls = tls_of(config)
    if tls:
        tls.for_http()  # Loading the files raises if they are unusable.
    upstreams_of(config)  # This raises if a provider's key is missing.
    targets: dict[SignalName, OtlpTarget] = {}
    for signal in (s.name for s in SIGNALS if s is not LOGS or config.forward):
        target = resolve_target(signal, config.otlp_endpoint, config.otlp_protocol, environ)
        if target:
            address = Address(*target.address)
            if any(address.is_served_by(listener) for listener in config.listeners):
                raise StartupError(
                    f"the OTLP target {address} is this gateway itself: point "
                    "--otlp-endpoint or OTEL_EXPORTER_OTLP_ENDPOINT at a collector, or unset it"
                )
            targets[signal] = target
    if config.forward and not targets:
        raise StartupError("`forward` needs somewhere to forward to: set --otlp-endpoint")
    return targets


def tls_of(config: Config) -> Tls | None:
    """Return the listeners' TLS files, or None if TLS is off."""
    files = config.tls
    return Tls(files.cert_file, files.key_file, files.client_ca_file) if files else None


def upstreams_of(config: Config) -> dict[str, Upstream]:
    """Return the proxy's upstreams by name, with their defaults filled in.

    Raise StartupError if a variable that `api_key_env` names holds no usable key.
    """
    upstreams = {}
    for name, entry in config.proxy.upstreams.items():
        provider = entry.provider or name
        include_usage = entry.include_usage
        if include_usage is None:
            # Mistral reports usage without being asked, and refuses fields that it does not know.
            include_usage = provider != "mistral"
        key = None
        if entry.api_key_env:
            secret = os.environ.get(entry.api_key_env, "").strip()
            if not USABLE_KEY.fullmatch(secret):
                fault = (
                    "is not 8 or more ASCII characters without a space" if secret else "is not set"
                )
                raise StartupError(
                    f"proxy.upstreams.{name}.api_key_env: the variable {entry.api_key_env} {fault}"
                )
            key = ProviderKey(secret)
        upstreams[name] = Upstream(
            entry.url,
            provider,
            include_usage,
            key,
            entry.allow_routes,
            entry.hash_prompts,
            entry.cache_diagnostics,
        )
    return upstreams


def cache_rules_of(config: Config) -> CacheRules:
    """Return the rules of the providers' prompt caches, with the operator's changes."""
    return CacheRules(
        {k: entry.model_dump(exclude_none=True) for k, entry in config.caches.items()}
    )


def pricer_of(config: Config) -> Pricer:
    """Return a pricer that uses the configured prices and spreads."""
    spreads = {n: t.spread_pct for n, t in config.tenants.items() if t.spread_pct is not None}
    own = [
        OwnPrice(model, price.rates, price.since)
        for model, entry in config.prices.items()
        for price in (entry if isinstance(entry, tuple) else [entry])
    ]
    price_list = read_price_list(config.price_list_file) if config.price_list_file else BUNDLED
    missing = [
        MissingPrice(entry.model, entry.provider, entry.service_tier, entry.region, entry.rates)
        for entry in config.missing_prices
    ]
    book = PriceBook(own_prices=own, price_list=price_list, missing_prices=missing)
    return Pricer(config.spread_pct, spreads, book)
