"""Reads the settings: flags override BARDO_* variables, which override the TOML file."""

import os
import tomllib
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from gateway.config.references import References
from gateway.config.settings import Config
from gateway.errors import StartupError


class _FromEnvironment(BaseSettings, Config):
    model_config = SettingsConfigDict(
        env_prefix="BARDO_", env_nested_delimiter="__", env_ignore_empty=True
    )


def load_config(
    file: Path | None = None, defaults: Mapping[str, Any] | None = None, **flags: object
) -> Config:
    """Merge the defaults, the file, BARDO_* variables and the flags into a configuration.

    Each overrides those before it, and a flag that is None counts as not given. References are
    expanded in all but the flags. Raise StartupError if the result is invalid.
    """
    try:
        variables = EnvSettingsSource(_FromEnvironment)()
    except SettingsError as error:
        raise StartupError(f"a BARDO_* variable cannot be read: {error}") from None
    given = {name: value for name, value in flags.items() if value is not None}
    values = reduce(_overlay, [_read_toml(file) if file else {}, variables], defaults or {})
    references = References(os.environ, file.parent if file else Path())
    for name, value in values.items():
        if isinstance(given.get(name, {}), dict):  # or else a flag replaces it whole
            given = _overlay({name: references.expanded(value, name)}, given)
    try:
        config = validate_config(given)
    except StartupError as error:
        message = str(error)
        for text, reference in references.by_value.items():  # any of them may be a secret
            message = message.replace(repr(text), reference)
        raise StartupError(message) from None
    config._referenced_variables = frozenset(references.variables)
    return config


def validate_config(values: Mapping[str, Any]) -> Config:
    """Return the configuration that has these values, or raise StartupError with the causes."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = "; ".join(map(_explain, error.errors()))
        raise StartupError(f"bad configuration: {problems}") from None


def _explain(problem: Mapping[str, Any]) -> str:
    key = ".".join(map(str, problem["loc"]))
    cause = str(problem["msg"]).removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}"
    return f"{key}: {cause}" if key else cause


def _overlay(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**base, **over}
    for name in base.keys() & over.keys():
        if isinstance(base[name], dict) and isinstance(over[name], dict):
            merged[name] = _overlay(base[name], over[name])
    return merged


def _read_toml(file: Path) -> dict[str, Any]:
    try:
        data = file.read_bytes()
        # Windows editors may save it as UTF-16, or as UTF-8 with a byte order mark.
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return tomllib.loads(data.decode(encoding))
    except OSError as error:
        raise StartupError(f"cannot read {file}: {error.strerror}") from None
    except UnicodeError:
        raise StartupError(f"{file} is not UTF-8 text: save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise StartupError(f"{file} is not valid TOML: {error}") from None
