"""The ledger in a local folder: a write-ahead log, called the journal, in front of DuckDB.

A commit appends one record to the journal's open segment, and keeps its rows in memory. A full
segment is sealed, loaded into the database and deleted. Queries read the database and the rows in
memory together.

Threads
-------
- The commit thread is the only one that calls `append` and `correct`.
- The loader moves sealed segments into the database, oldest first. The ledger starts and stops it.
- Any number of report and export threads call `aggregate` and `scan`.
- One periodic thread calls `check`, and another calls `delete_before` for retention.
- Any thread may call `problem` and `size_bytes`, which take no lock.
- `Upkeep` has two threads. One merges and rebuilds the indexes of ids, and one makes summaries.
- A backup copies the folder from another process.

`close` does not take the append lock, so the ledger's other callers must have stopped by then.

Locks
-----
1. `FolderLock` is a file lock that gives the folder one owner: an open ledger, or a repair.
2. `EmbeddedLedger._append_lock` guards the journal's writer, additions to the open segment, the
   segments' ids, and changes to the failure state.
3. `Loader._changed` guards changes to the list of segments and to the loader's state.
4. `MAINTENANCE_LOCK` is a file lock. It is held to open and recover the folder, to load a segment
   and delete its file, to delete old rows, to rebuild an index, to store summaries, and to copy
   the files for a backup.
5. `Database.write_lock` is held for each transaction that writes. One that fails also fails the
   queries that run beside it, so `aggregate` holds this lock when it tries again.
6. `Database._changed` guards the connection, its count of users and its memory limit. It is not
   held while a query or a write runs.
7. `IdIndex._lock` guards the choice of an index's files, and `Upkeep._changed` its threads' waits.
   No other lock is taken while either is held.

The folder lock is taken first and held until `close`. The others form two chains, each taken from
left to right, and no thread holds locks of both:

    _append_lock -> Loader._changed
    MAINTENANCE_LOCK -> Database.write_lock -> Database._changed

When the loader is behind, `append` waits for it while holding the append lock, and the loader needs
the second chain. A thread that asked for the append lock from within that chain would stall both.

Invariants
----------
- A row is synced to the journal before it enters memory or the index, and before `append` returns.
- What a failed append wrote is cut off before the next append or seal, so no retry is there twice.
- If a synced row cannot be added to memory or the index, every append fails until a restart.
- Segments are numbered without gaps. Only the last is written to, and only its end can be torn by
  a crash. A segment is loaded only once the next exists, so a missing file always means a loss.
- A segment's rows and its number, `loaded_segment`, enter the database in one transaction, so a
  load is safe to repeat. The segment's file is deleted only after a checkpoint.
- `Loader.segments` and a segment's rows are replaced, never changed in place, so they are read
  without a lock.
- A query takes the list of segments before it begins its transaction, and skips those up to
  `loaded_segment`. A segment that is loaded meanwhile is therefore seen exactly once.
- Every event has an entry number, which no other has had. A correction is one record, with the
  entries that it ends and the events that it adds. Queries leave those entries out until the
  segment is loaded, which moves them from `events` to `corrections` in the same transaction.
- The id of every event is taken, and of every voided or merged one, except those of a voided
  import. The index on disk has those of the database, and each segment has its own in memory.
- A transaction that adds or deletes rows passes them to `Derived.record`, so the indexes and the
  summaries change with them or not at all.
"""

from gateway.ledger.embedded.store import EmbeddedLedger

__all__ = ["EmbeddedLedger"]
