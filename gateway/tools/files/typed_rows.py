"""The rows of Parquet files and workbooks, with the values that JSON would have."""

from collections.abc import Iterator, Set
from datetime import date, time, timedelta
from decimal import Decimal
from typing import IO

from gateway.errors import BadRequestError
from gateway.events import Unreadable
from gateway.tools.files.csv_rows import best_header, is_totals
from gateway.tools.files.rows import Row

_BATCH_ROWS = 1000


def parquet_rows(file: IO[bytes]) -> Iterator[Row]:
    """Yield the rows of a Parquet file, numbered from 1."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        number = 0
        for batch in parquet.ParquetFile(file).iter_batches(_BATCH_ROWS):
            columns = {}
            for name, column in zip(batch.schema.names, batch.columns, strict=True):
                if pa.types.is_timestamp(column.type):  # Python's times have no nanoseconds
                    columns[name] = column.cast(pa.timestamp("us", column.type.tz), safe=False)
                else:
                    columns[name] = column
            for values in pa.table(columns).to_pylist(maps_as_pydicts="lossy"):
                number += 1
                yield Row(number, _plain(values))
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise BadRequestError(f"its Parquet data is damaged or cut short: {error}") from None


def workbook_rows(file: IO[bytes], wanted: Set[str]) -> Iterator[Row]:
    """Yield the rows of the one sheet whose header has the most of the `wanted` names."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except CalamineError:
        raise BadRequestError(
            "it is a ZIP archive, or a workbook that is damaged or locked: "
            "unpack it, or save it as CSV"
        ) from None
    headers = {
        name: best_header({"": ([str(cell) for cell in row] for row in rows)}, wanted)
        for name, rows in sheets.items()
        if rows
    }
    if not headers:
        return
    chosen = max(headers, key=lambda name: headers[name].known)
    header = headers[chosen]
    rivals = [name for name in headers if headers[name].known == header.known]
    if header.known and len(rivals) > 1:
        raise BadRequestError(
            f"the sheets {', '.join(rivals)} all have rows to read: save each as a file of its own"
        )
    for line, row in enumerate(sheets[chosen][header.row + 1 :], header.row + 2):
        cells = list(map(_cell, row))
        texts = list(map(str, cells))
        if not any(texts) or texts == header.names:
            continue
        if is_totals(texts):
            yield Row(
                line, Unreadable(problem="a row of totals, which would count everything twice")
            )
        else:
            yield Row(line, dict(zip(header.names, cells, strict=False)), "")


def _cell(value: object) -> object:
    if isinstance(value, float) and value.is_integer():  # a workbook has no integers
        return int(value)
    return value.strip() if isinstance(value, str) else _plain(value)


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value) if isinstance(value, timedelta) else value
