"""Takes values out of a row by column name, by a path such as `a.b.c`, or by a sum such as `a+b`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from gateway.events.flat_json import load_item
from gateway.tools.files.rows import squash


class Sum(NamedTuple):
    """Values to be added and multiplied by a factor, once the file's decimal mark is known."""

    parts: list[object]
    factor: int = 1


class Record:
    """One row, which remembers the columns that values were taken from."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values
        self._names = {squash(name): name for name in values}
        self._nested: dict[str, object] = {}
        self.taken: list[tuple[str, str]] = []
        """The column and the whole path of each value that was found."""

    def get(self, *expressions: str) -> object:
        """Return the value of the first of the expressions that has one, or else None."""
        for expression in expressions:
            if "+" in expression and squash(expression) not in self._names:
                parts = [part for part in map(self.at, expression.split("+")) if part is not None]
                value: object = Sum(parts) if parts else None
            else:
                value = self.at(expression)
            if value is not None:
                return value
        return None

    def text(self, *expressions: str) -> str:
        """Return the value as `get` does, but as lowercase text, which is empty if there is none."""
        value = self.get(*expressions)
        return "" if value is None else str(value).strip().lower()

    def members(self, name: str) -> Mapping[str, object]:
        """Return the members of the object in a column, or none if it holds no object."""
        return _as_object(self.at(name))

    def at(self, path: str) -> object:
        """Return the value in a column, or at a path within one, or else None."""
        column = path if path in self._values else self._names.get(squash(path))
        if column is not None:
            value = self._values[column]
        else:
            first, *steps = path.split(".")
            column = self._names.get(squash(first))
            if column is None:
                return None
            if column not in self._nested:
                self._nested[column] = parsed_cell(self._values[column])
            value = self._nested[column]
            for step in steps:
                value = _member(parsed_cell(value), step.strip())
        if value is None or value == "":
            return None
        self.taken.append((column, path.strip()))
        return value


Source = str | Callable[[Record], object]
"""An expression for `Record.get`, or a function that works a value out."""


def parsed_cell(value: object) -> object:
    """Return the value, parsed if it is JSON inside a string, as in a CSV cell."""
    is_json = isinstance(value, str) and value.startswith(("{", "["))
    return load_item(str(value).encode()) if is_json else value


def _as_object(value: object) -> Mapping[str, object]:
    parsed = parsed_cell(value)
    return parsed if isinstance(parsed, dict) else {}


def _member(parent: object, step: str) -> object:
    if isinstance(parent, list):
        return dict(zip(map(str, range(len(parent))), parent, strict=True)).get(step)
    members = _as_object(parent)
    return next((value for name, value in members.items() if squash(name) == squash(step)), None)
