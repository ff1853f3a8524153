"""Settings: flags override BARDO_* variables, which override the TOML file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from gateway.address import DEFAULT_GRPC, DEFAULT_HTTP, Address
from gateway.errors import StartupError
from gateway.logs import LogFormat

_HostPort = Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]
_SpreadPct = Annotated[float, Field(ge=0, le=1000)]
_Rate = Annotated[float, Field(ge=0, le=1e6)]
_LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], BeforeValidator(lambda level: str(level).lower())
]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TenantConfig(_Section):
    spread_pct: _SpreadPct | None = None


class Price(_Section):
    """US dollars for a million tokens."""

    input: _Rate
    output: _Rate
    cache_read: _Rate | None = None
    cache_write: _Rate | None = None
    cache_write_1h: _Rate | None = None


class Limits(_Section):
    queue_events: Annotated[int, Field(gt=0)] = 200_000
    queue_bytes: Annotated[int, Field(gt=0)] = 64 * 2**20
    in_flight_bytes: Annotated[int, Field(gt=0)] = 128 * 2**20
    connections: Annotated[int, Field(gt=0, lt=2**31)] = 4096
    slow_seconds: Annotated[float, Field(gt=0, le=86_400)] = 30
    key_events_per_second: Annotated[float, Field(gt=0)] = 1_000_000


class TlsFiles(_Section):
    cert_file: Path
    key_file: Path
    client_ca_file: Path | None = None


class Traces(_Section):
    sample_ratio: Annotated[float, Field(ge=0, le=1)] | None = None
    max_calls_per_second: Annotated[float, Field(gt=0)] = 200


class Config(_Section):
    data_dir: Path = Path("bardo-data")
    grpc: _HostPort = DEFAULT_GRPC
    http: _HostPort = DEFAULT_HTTP
    allow_anonymous: bool = False
    allowed_hosts: tuple[str, ...] = ()
    tls: TlsFiles | None = None
    retention_days: Annotated[int, Field(gt=0, le=100_000)] | None = None
    otlp_endpoint: str | None = None
    otlp_protocol: Literal["grpc", "http/protobuf"] | None = None
    forward: bool = False
    traces: Traces = Traces()
    log_level: _LogLevel = "info"
    log_format: LogFormat = "text"
    spread_pct: _SpreadPct = 0
    tenants: dict[str, TenantConfig] = {}
    prices: dict[str, Price] = {}
    limits: Limits = Limits()

    @property
    def listeners(self) -> tuple[Address, Address]:
        """gRPC, then HTTP."""
        return Address.parse(self.grpc), Address.parse(self.http)


class _FromEnvironment(BaseSettings, Config):
    model_config = SettingsConfigDict(
        env_prefix="BARDO_", env_nested_delimiter="__", env_ignore_empty=True
    )


def load_config(file: Path | None = None, **flags: object) -> Config:
    """A flag that is None was not given."""
    try:
        variables = EnvSettingsSource(_FromEnvironment)()
    except SettingsError as error:
        raise StartupError(f"a BARDO_* variable cannot be read: {error}") from None
    given = {name: value for name, value in flags.items() if value is not None}
    values = _overlay(_overlay(_read_toml(file) if file else {}, variables), given)
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = [
            f"unknown key {'.'.join(map(str, problem['loc']))}"
            if problem["type"] == "extra_forbidden"
            else f"{'.'.join(map(str, problem['loc']))}: {problem['msg'].removeprefix('Value error, ')}"
            for problem in error.errors()
        ]
        raise StartupError(f"bad configuration: {'; '.join(problems)}") from None


def _overlay(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**base, **over}
    for name in base.keys() & over.keys():
        if isinstance(base[name], dict) and isinstance(over[name], dict):
            merged[name] = _overlay(base[name], over[name])
    return merged


def _read_toml(file: Path) -> dict[str, Any]:
    try:
        data = file.read_bytes()
        # As Windows editors save it.
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return tomllib.loads(data.decode(encoding))
    except OSError as error:
        raise StartupError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeError:
        raise StartupError(f"{file} is not UTF-8 text: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise StartupError(f"{file} is not valid TOML: {error}") from None
