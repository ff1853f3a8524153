"""`${env:NAME}` and `${file:PATH}` in settings, written as for the OpenTelemetry Collector."""

import re
from collections.abc import Mapping
from pathlib import Path

from gateway.errors import StartupError

MAX_FILE_BYTES = 65_536
_REFERENCE = re.compile(r"\$\$\{|\$\{([^}]*)\}?")
_VARIABLE = re.compile(r"env:([A-Za-z_]\w*)(?::-(.*))?", re.ASCII | re.DOTALL)
_ADVICE = "write ${env:NAME}, ${env:NAME:-DEFAULT} or ${file:PATH}, or $${ for a literal ${"


class References:
    """An expander of references, which remembers what it has read."""

    def __init__(self, environ: Mapping[str, str], folder: Path) -> None:
        self._environ = environ
        self._folder = folder
        self.variables: set[str] = set()
        self.by_value: dict[str, str] = {}
        """The reference that gave each value."""

    def expanded(self, value: object, key: str = "") -> object:
        """Return a setting with the references in its texts replaced. What they give is only text."""
        if isinstance(value, dict):
            return {k: self.expanded(v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}
        if isinstance(value, list):
            return [self.expanded(item, f"{key}.{place}") for place, item in enumerate(value)]
        if not isinstance(value, str):
            return value
        try:
            return _REFERENCE.sub(self._replacement, value)
        except ValueError as error:
            raise StartupError(f"bad configuration: {key}: {error}") from None

    def _replacement(self, found: re.Match[str]) -> str:
        if found[1] is None:
            return "${"
        if not found[0].endswith("}"):
            raise ValueError(_ADVICE)
        if variable := _VARIABLE.fullmatch(found[1]):
            value = self._variable(*variable.groups())
        elif found[1].startswith("file:"):
            value = _text_of(self._folder / found[1].removeprefix("file:"))
        else:
            raise ValueError(_ADVICE)
        self.by_value[value] = found[0]
        return value

    def _variable(self, name: str, default: str | None) -> str:
        self.variables.add(name)
        if default is not None:
            return self._environ.get(name) or default
        if name not in self._environ:
            raise ValueError(f"the variable {name} is not set")
        return self._environ[name]


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise ValueError(f"{path} has over {MAX_FILE_BYTES:,} bytes")
        return data.decode("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text") from None
