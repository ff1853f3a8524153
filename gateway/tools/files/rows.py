"""The row that every file format is read into, and how column names are compared."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

MAX_ROW_CHARACTERS = 4 * 2**20


class Row(NamedTuple):
    """One record of a file, before it is mapped to an event."""

    line: int
    """The number of the line on which the row starts."""
    values: object
    """A dictionary, unless the file has something else there."""
    delimiter: str | None = None
    """The delimiter of a CSV file, empty for a workbook, or None for JSON and Parquet."""


@lru_cache(4096)
def squash(name: str) -> str:
    """Return a name without its case, spaces and punctuation.

    `Input Tokens` and `input_tokens` both become `inputtokens`.
    """
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())
