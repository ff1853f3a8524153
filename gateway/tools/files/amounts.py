"""Finds the columns of tokens or money that a file has and nothing reads."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import accumulate

from gateway.tools.files.record import parsed_cell
from gateway.tools.files.rows import squash

OPENAI_USAGE_PARTS = """input_uncached_tokens input_text_tokens output_text_tokens
    input_cached_text_tokens"""
OPENROUTER_COST_PARTS = "cost_web_search cost_cache cost_file_processing"

_AMOUNT = re.compile(
    r"token|cost|spen[dt]|price|amount|charge|usage|cache|credit|usd|dollar|billed|[$€£]"
    r"|^(in|out)put$|^prompt$|^completion$|reasoning"
)
_NO_AMOUNT = re.compile(
    r"(?<!pa)id$|(?<!sp)end$|(ms|time|date|utc|sec|seconds?|key|start|hit)$|firsttoken"
)
_NUMBER = re.compile(r"[-+(]?[^\w\s]?\s?[0.,'\s]*[1-9][\d.,'\s]*(e[-+]?\d+)?\W*(usd)?", re.I)
_LONGEST_NUMBER = 40
_MAX_DEPTH = 2
_MAX_PATHS = 1000


class Amounts:
    """The columns, and members of objects, that are named like an amount and hold one."""

    def __init__(self) -> None:
        self._paths: dict[str, None] = {}

    def add(self, values: Mapping[str, object], prefix: str = "") -> None:
        """Note one row."""
        for name, value in values.items():
            if not prefix and not _is_named_so(name):
                continue
            path = f"{prefix}{name}"
            if isinstance(members := parsed_cell(value), dict):
                if path.count(".") < _MAX_DEPTH:
                    self.add(members, f"{path}.")
            elif path not in self._paths and len(self._paths) < _MAX_PATHS and _is_amount(value):
                self._paths[path] = None

    def unread(self, read: Iterable[str]) -> Iterator[str]:
        """Yield those that are not among the paths, or beneath one."""
        known = set(map(squash, read))
        for path in self._paths:
            if known.isdisjoint(accumulate(map(squash, path.split(".")))):
                yield path


@lru_cache(4096)
def _is_named_so(name: str) -> bool:
    return bool(_AMOUNT.search(name.casefold().strip())) and not _NO_AMOUNT.search(squash(name))


def _is_amount(value: object) -> bool:
    """Return whether the value is a number other than zero, in any country's spelling."""
    if isinstance(value, bool | list) or value is None:
        return False
    text = str(value).strip()
    return len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text) is not None
