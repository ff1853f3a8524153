"""Tables for the terminal."""

from collections.abc import Sequence

from gateway._support.text import printable


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> list[str]:
    """Return the lines of a table: a header, a rule and the rows.

    The first `text_columns` columns are aligned left, and the others right. Lines are never cut to
    the terminal's width, because half a figure is a wrong figure.
    """
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    header, *lines = (
        "  ".join(
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in cells
    )
    return [line.rstrip() for line in (header, "-" * len(header), *lines)]


def usd(amount: float, decimals: int = 4) -> str:
    """Format an amount as dollars, such as `-$1,234.5000`."""
    sign = "-" if round(amount, decimals) < 0 else ""
    return f"{sign}${abs(amount):,.{decimals}f}"
