"""Opens a data folder, and checks that the database and the journal together miss nothing."""

from pathlib import Path

from gateway.errors import StartupError
from gateway.ledger.embedded.database import Database
from gateway.ledger.embedded.journal import recover_segment, segment_numbers, segment_path
from gateway.ledger.embedded.segment import Segment

DATABASE_FILE = "ledger.duckdb"
JOURNAL_FOLDER = "journal"


def open_database(folder: Path) -> Database:
    path = folder / DATABASE_FILE
    if not path.exists():
        if segment_numbers(folder / JOURNAL_FOLDER):
            raise StartupError(f"{path} is missing, though the folder has a journal")
        Database.create(path)
    return Database(path)


def recover_journal(journal: Path, loaded: int) -> list[Segment]:
    """The segments after number `loaded`. The last one is the one to go on writing to."""
    journal.mkdir(mode=0o700, exist_ok=True)
    found = segment_numbers(journal)
    numbers = [number for number in found if number > loaded]
    # A segment is loaded only once the next one exists, so none can be missing from the end.
    expected = range(loaded + 1, max(numbers, default=loaded + bool(loaded)) + 1)
    if missing := sorted(set(expected) - set(numbers)):
        raise StartupError(f"the journal file {segment_path(journal, missing[0])} is missing")
    segments = [Segment(number) for number in numbers]
    for segment in segments:
        path = segment_path(journal, segment.number)
        for table, rows in recover_segment(path, is_last=segment is segments[-1]):
            segment.add(table, rows)
    return segments or [Segment(1)]
