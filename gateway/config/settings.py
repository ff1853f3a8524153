"""Every setting, with its default and its checks."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    SecretStr,
    TypeAdapter,
    WrapValidator,
    model_validator,
)

from gateway._support.address import DEFAULT_GRPC, DEFAULT_HTTP, Address
from gateway._support.logs import LogFormat
from gateway.access.keys import KEY_PATTERN
from gateway.budgets.rules import Budget, Mode, PerId, Selector
from gateway.errors import BadRequestError
from gateway.events.money import to_nanos
from gateway.events.tags import MAX_TAGS, PREFIX, checked, flaw
from gateway.reports.periods import Period, parse_zone

_HostPort = Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]
_SpreadPct = Annotated[float, Field(ge=0, le=1000)]
_Name = Annotated[str, Field(min_length=1, max_length=256)]
_PERIOD_DAYS = {"hour": 1, "day": 1, "week": 7, "month": 31}
_Rate = Annotated[float, Field(ge=0, le=1e6)]
_LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], BeforeValidator(lambda level: str(level).lower())
]


def _known_zone(name: str) -> str:
    try:
        parse_zone(name)
    except BadRequestError as error:
        raise ValueError(str(error)) from None
    return name


def _storable_tags(tags: dict[str, str]) -> dict[str, str]:
    try:
        return checked(tags)
    except BadRequestError as error:
        raise ValueError(str(error)) from None


def _known_per(per: str) -> str:
    if per.startswith(PREFIX):
        _storable_tags({per.removeprefix(PREFIX): ""})
    elif per not in get_args(PerId):
        raise ValueError(f"write {', '.join(get_args(PerId))} or {PREFIX}NAME")
    return per


def _base_url(url: str) -> str:
    parts = urlsplit(url)
    if (
        parts.scheme not in ("http", "https")
        or not parts.hostname
        or parts.port == 0
        or set(url) & set("@?# ")
    ):
        raise ValueError("write it as https://HOST[:PORT][/PATH], without a user or a query")
    return url.rstrip("/")


def _origin(url: str) -> str:
    """Return the origin as a browser writes it: in lower case, and without a default port."""
    parts = urlsplit(url.lower())
    is_bare = url.isascii() and parts.path in ("", "/") and not set(url) & set("*@?# ")
    if not parts.scheme or not parts.hostname or parts.port == 0 or not is_bare:
        raise ValueError("write it as https://HOST[:PORT], without a path or a wildcard")
    default_port = {"http": ":80", "https": ":443"}.get(parts.scheme, "")
    return f"{parts.scheme}://{parts.netloc.removesuffix(default_port)}"


def _clickhouse_url(url: SecretStr) -> SecretStr:
    with suppress(ValueError):  # The error's text could quote a part of the password.
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in ("clickhouse", "clickhouses") and parts.hostname and parts.port != 0:
            return url
    raise ValueError(
        "write it as clickhouse://[USER:PASSWORD@]HOST[:8123][/DATABASE], percent-encoded"
    )


def _webhook_url(url: SecretStr) -> SecretStr:
    text = url.get_secret_value()
    with suppress(ValueError):  # The error's text could quote a part of the secret.
        parts = urlsplit(text)
        is_plain = text.isascii() and " " not in text and "@" not in parts.netloc
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and is_plain:
            return url
    raise ValueError("write it as https://HOST[:PORT]/PATH, percent-encoded and without a user")


def _key(key: SecretStr) -> SecretStr:
    if not KEY_PATTERN.fullmatch(key.get_secret_value()):
        raise ValueError("write it as bardo_ and 12 hex digits, then _ and 64 random hex digits")
    return key


def _tag_name(name: str) -> str:
    if why := flaw(name, ""):
        raise ValueError(f"no tag can have this name: {why}")
    return name


_TagName = Annotated[str, AfterValidator(_tag_name)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TenantConfig(_Section):
    """The settings that one tenant overrides, under `[tenants.NAME]`."""

    spread_pct: _SpreadPct | None = None


class Price(_Section):
    """A model's configured rates in US dollars, which hold from the day `since` if it is given.

    The first five are for a million tokens. The others are named as in genai-prices.
    """

    since: date | None = None
    input: _Rate | None = None
    output: _Rate | None = None
    cache_read: _Rate | None = None
    cache_write: _Rate | None = None
    cache_write_1h: _Rate | None = None
    output_reasoning_mtok: _Rate | None = None
    requests_kcount: _Rate | None = None
    input_audio_mtok: _Rate | None = None
    output_audio_mtok: _Rate | None = None
    cache_audio_read_mtok: _Rate | None = None
    input_image_mtok: _Rate | None = None
    output_image_mtok: _Rate | None = None
    cache_image_read_mtok: _Rate | None = None
    input_video_mtok: _Rate | None = None
    output_video_mtok: _Rate | None = None
    cache_video_read_mtok: _Rate | None = None
    output_citation_mtok: _Rate | None = None
    input_mchars: _Rate | None = None
    input_text_messages_kcount: _Rate | None = None
    input_audio_hours: _Rate | None = None
    output_audio_hours: _Rate | None = None
    input_gpixels: _Rate | None = None
    input_document_kpages: _Rate | None = None
    input_annotated_document_kpages: _Rate | None = None
    rerank_searches_kcount: _Rate | None = None
    web_searches_kcount: _Rate | None = None
    social_searches_kcount: _Rate | None = None
    storage_searches_kcount: _Rate | None = None
    code_executions_kcount: _Rate | None = None
    generated_image: _Rate | None = None
    audio_hours: _Rate | None = None

    @property
    def rates(self) -> dict[str, float]:
        """The rates that are given, by their keys."""
        return self.model_dump(exclude={"since"}, exclude_none=True)

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if not self.rates:
            raise ValueError("give at least one rate")
        has_tokens = any(key.endswith("_mtok") or key.startswith("cache_") for key in self.rates)
        if (has_tokens or self.rates.keys() & {"input", "output"}) and None in (
            self.input,
            self.output,
        ):
            raise ValueError("a price for tokens needs both `input` and `output`")
        return self


class MissingPriceConfig(Price):
    """One `[[missing_prices]]` entry: rates for a model's calls that lack them, and no others."""

    model: _Name
    provider: _Name | None = None
    service_tier: _Name | None = None
    region: _Name | None = None

    @property
    def rates(self) -> dict[str, float]:
        """The rates that are given, by their keys."""
        return self.model_dump(include=set(Price.model_fields) - {"since"}, exclude_none=True)

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if not self.rates or self.since:
            raise ValueError("give at least one rate, and no `since`")
        return self


_PRICE_HISTORY = TypeAdapter(tuple[Price, ...])


def _price_or_history(value: object, _: object) -> Price | tuple[Price, ...]:
    """Validate one form or the other, since a union would report the errors of both."""
    if not isinstance(value, list | tuple):
        return Price.model_validate(value)
    history = _PRICE_HISTORY.validate_python(value)
    if len({price.since for price in history}) < len(history):
        raise ValueError("give each of a model's prices a different `since`")
    return history


class CacheConfig(_Section):
    """What differs from the built-in rules for a prompt cache, under `[caches."PATTERN"]`."""

    min_tokens: Annotated[int, Field(gt=0, le=10**9)] | None = None
    step_tokens: Annotated[int, Field(gt=0, le=10**9)] | None = None
    lifetime_seconds: Annotated[float, Field(gt=0, le=10**9)] | None = None
    automatic: bool | None = None
    evicts_early: bool | None = None


class Limits(_Section):
    """The bounds on the queue, connections, slow peers and key rates, under `[limits]`."""

    queue_events: Annotated[int, Field(gt=0)] = 200_000
    queue_bytes: Annotated[int, Field(gt=0)] = 64 * 2**20
    in_flight_bytes: Annotated[int, Field(gt=0)] = 128 * 2**20
    connections: Annotated[int, Field(gt=0, lt=2**31)] = 4096
    grpc_connection_seconds: Annotated[float, Field(ge=1, le=1_000_000)] = 300
    slow_seconds: Annotated[float, Field(gt=0, le=86_400)] = 30
    key_events_per_second: Annotated[float, Field(gt=0)] = 1_000_000
    matching_reports: Annotated[int, Field(gt=0)] = 50_000
    cache_threads: Annotated[int, Field(ge=0, le=10**8)] = 100_000


class Shutdown(_Section):
    """The waits on SIGTERM, under `[shutdown]`: for balancers first, and then for Prometheus."""

    delay_seconds: Annotated[float, Field(ge=0, le=3600)] = 0
    scrape_seconds: Annotated[float, Field(ge=0, le=3600)] = 0


class GivenKeys(_Section):
    """Keys that the settings give, by role, under `[api_keys]`. Each is for all tenants."""

    admin: Annotated[SecretStr, AfterValidator(_key)] | None = None
    metrics: Annotated[SecretStr, AfterValidator(_key)] | None = None
    ingest: Annotated[SecretStr, AfterValidator(_key)] | None = None

    @property
    def by_role(self) -> dict[str, str]:
        """The keys that are set."""
        return {role: key.get_secret_value() for role, key in self if key}

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        if len({key.split("_")[1] for key in self.by_role.values()}) < len(self.by_role):
            raise ValueError("two keys begin with the same 12 digits, which are a key's id")
        return self


class LedgerConfig(_Section):
    """The choice of ledger: ClickHouse at `url`, or the embedded one if there is no URL."""

    url: Annotated[SecretStr, AfterValidator(_clickhouse_url)] | None = None
    dedup: Literal["id", "id_and_time"] = "id"
    follow_replicas: bool = True

    @model_validator(mode="after")
    def _check_dedup(self) -> Self:
        if self.dedup != "id" and not self.url:
            raise ValueError(f'dedup = "{self.dedup}" is only for ClickHouse, so it needs `url`')
        return self


class TlsFiles(_Section):
    """The PEM files under `[tls]`. With `client_ca_file`, clients need a certificate too."""

    cert_file: Path
    key_file: Path
    client_ca_file: Path | None = None


class Traces(_Section):
    """The sampling and the rate limit of exported traces, under `[traces]`."""

    sample_ratio: Annotated[float, Field(ge=0, le=1)] | None = None
    max_calls_per_second: Annotated[float, Field(gt=0)] = 200


class TagsConfig(_Section):
    """Which of OTLP's attributes become tags, and which tags become labels of metrics."""

    from_attributes: Annotated[tuple[_TagName, ...], Field(max_length=MAX_TAGS)] = ()
    metric_labels: Annotated[tuple[_TagName, ...], Field(max_length=MAX_TAGS)] = ("version",)


class BudgetConfig(_Section):
    """One `[[budgets]]` entry: whose spend is limited, to how much, and in what period."""

    name: _Name | None = None
    tenant: _Name | None = None
    golem_id: _Name | None = None
    feature_id: _Name | None = None
    user_id: _Name | None = Field(default=None, validation_alias=AliasChoices("user_id", "user"))
    session_id: _Name | None = Field(
        default=None, validation_alias=AliasChoices("session_id", "session")
    )
    model: _Name | None = None
    tags: Annotated[dict[str, _Name], AfterValidator(_storable_tags)] = {}
    per: Annotated[PerId | str, AfterValidator(_known_per)] | None = None
    period: Period
    tz: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    limit_usd: Annotated[float, Field(ge=1e-9, le=1e9)]
    mode: Mode = "alert"
    reserve: bool = False

    @property
    def budget(self) -> Budget:
        """The budget that this entry describes, with a generated name if it has none."""
        return self.as_stored(str)

    def as_stored(self, pseudonym: Callable[[str], str]) -> Budget:
        """Return the budget with its user and session as the ledger holds them, in its name too."""
        who = Selector(self.tenant, self.golem_id, self.feature_id, self.user_id, self.session_id)
        who = who._replace(model=self.model).with_tags(self.tags).as_stored(pseudonym)
        each = f":per-{self.per}" if self.per else ""
        name = self.name or f"{who}{each}:{self.period}:{self.mode}"
        zone, limit = parse_zone(self.tz), to_nanos(self.limit_usd)
        return Budget(name, who, self.period, zone, limit, self.mode, self.per, self.reserve)

    @model_validator(mode="after")
    def _check_per(self) -> Self:
        if self.per and self.budget.member_columns[-1] in self.budget.selector.named:
            raise ValueError(f"a budget that names one {self.per} needs no `per`")
        return self

    @model_validator(mode="after")
    def _check_reserve(self) -> Self:
        if self.reserve and self.mode == "alert":
            raise ValueError(
                '`reserve` needs mode = "soft_stop" or "hard_stop": an alert stops no call'
            )
        return self


class Notify(_Section):
    """Where notices about budgets and unpriced models are posted, under `[notify]`."""

    webhook: Annotated[SecretStr, AfterValidator(_webhook_url)] | None = None


class UpstreamConfig(_Section):
    """A provider's API that the proxy forwards to, under `[proxy.upstreams.NAME]`."""

    url: Annotated[str, AfterValidator(_base_url)]
    provider: _Name | None = None
    include_usage: bool | None = None
    hash_prompts: bool = True
    cache_diagnostics: bool = False
    # Capitals only, so that a key that is pasted here is refused, and never quoted as a name.
    api_key_env: Annotated[str, Field(pattern=r"^[A-Z_][A-Z0-9_]*$")] | None = None
    allow_routes: tuple[
        Annotated[str, Field(pattern=r"^(GET|POST|PUT|PATCH|DELETE) /\S*$")], ...
    ] = ()

    @model_validator(mode="after")
    def _routes_need_a_key(self) -> Self:
        if self.allow_routes and not self.api_key_env:
            raise ValueError("allow_routes needs api_key_env: without it, every route is relayed")
        return self

    @model_validator(mode="after")
    def _diagnostics_need_hashes(self) -> Self:
        if self.cache_diagnostics and not self.hash_prompts:
            raise ValueError("cache_diagnostics needs hash_prompts, to tell conversations apart")
        return self


class ProxyConfig(_Section):
    """The proxy's upstreams and timeouts, under `[proxy]`."""

    upstreams: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")], UpstreamConfig] = {}
    silence_seconds: Annotated[float, Field(gt=0)] = 900
    shutdown_seconds: Annotated[float, Field(ge=0)] = 15


class Config(_Section):
    """All settings of a gateway, validated and immutable."""

    data_dir: Path = Path("bardo-data")
    ledger: LedgerConfig = LedgerConfig()
    grpc: _HostPort = DEFAULT_GRPC
    http: _HostPort = DEFAULT_HTTP
    probes: _HostPort | None = None
    api_keys: GivenKeys = GivenKeys()
    allow_anonymous: bool = False
    allowed_hosts: tuple[str, ...] = ()
    allowed_origins: tuple[Annotated[str, AfterValidator(_origin)], ...] = ()
    tls: TlsFiles | None = None
    retention_days: Annotated[int, Field(gt=0, le=100_000)] | None = None
    otlp_endpoint: str | None = None
    otlp_protocol: Literal["grpc", "http/protobuf"] | None = None
    forward: bool = False
    traces: Traces = Traces()
    tags: TagsConfig = TagsConfig()
    log_level: _LogLevel = "info"
    log_format: LogFormat = "text"
    hash_emails: bool = True
    spread_pct: _SpreadPct = 0
    tenants: dict[str, TenantConfig] = {}
    prices: dict[str, Annotated[Price | tuple[Price, ...], WrapValidator(_price_or_history)]] = {}
    missing_prices: tuple[MissingPriceConfig, ...] = ()
    price_list_file: Path | None = None
    caches: dict[_Name, CacheConfig] = {}
    budgets: Annotated[tuple[BudgetConfig, ...], Field(max_length=1000)] = ()
    notify: Notify = Notify()
    proxy: ProxyConfig = ProxyConfig()
    limits: Limits = Limits()
    shutdown: Shutdown = Shutdown()
    _referenced_variables: frozenset[str] = PrivateAttr(frozenset())

    @model_validator(mode="after")
    def _check_budgets(self) -> Self:
        for name, count in Counter(entry.budget.name for entry in self.budgets).items():
            if count > 1:
                raise ValueError(f"{count} budgets are called {name}: give each a `name`")
        longest = max((_PERIOD_DAYS[entry.period] for entry in self.budgets), default=0)
        if self.retention_days and self.retention_days <= longest:
            raise ValueError(f"retention_days must be over {longest}, for the longest budget")
        return self

    @property
    def referenced_variables(self) -> frozenset[str]:
        """The variables that `${env:NAME}` has named."""
        return self._referenced_variables

    @property
    def listeners(self) -> tuple[Address, Address]:
        """The gRPC address and the HTTP address, in that order."""
        return Address.parse(self.grpc), Address.parse(self.http)
