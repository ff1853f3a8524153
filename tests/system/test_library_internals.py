"""Two modules rely on what their libraries do not promise. An upgrade of either fails here."""

import inspect
import tomllib
from contextlib import closing
from importlib.metadata import version

import duckdb
import pytest
import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gateway.ledger.embedded import undo
from gateway.server.http_connection import BoundedConnection
from tests.harness import ROOT

OVERRIDDEN = """connection_made connection_lost data_received on_headers_complete on_body
    on_message_complete _should_upgrade handle_websocket_upgrade pause_writing resume_writing
    send_400_response""".split()


@pytest.mark.parametrize(
    ("library", "reviewed", "module"),
    [
        ("uvicorn", "0.58", "server/http_connection.py"),
        ("duckdb", "2.0", "ledger/embedded/undo.py"),
    ],
)
def test_only_the_series_that_was_reviewed_can_be_installed(library, reviewed, module):
    advice = f"compare gateway/{module} with the new {library}'s source, then name it here"
    assert version(library).startswith(f"{reviewed}."), advice
    major, minor = map(int, reviewed.split("."))
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (requirement,) = (line for line in required if line.startswith(library))
    assert requirement.endswith(f",<{major}.{minor + 1}"), advice


def test_uvicorn_has_what_is_overridden_and_nothing_is_overridden_by_accident():
    own = {name for name, value in vars(BoundedConnection).items() if inspect.isfunction(value)}
    assert own & set(dir(HttpToolsProtocol)) == {"__init__", *OVERRIDDEN}
    for name in OVERRIDDEN:
        ours, theirs = (getattr(kind, name) for kind in (BoundedConnection, HttpToolsProtocol))
        assert list(inspect.signature(ours).parameters) == list(
            inspect.signature(theirs).parameters
        )
    assert "self.capture_signals()" in inspect.getsource(uvicorn.Server.serve)


def test_a_checkpoint_spoils_no_block_of_the_last_one_but_those_that_are_saved(tmp_path):
    file, undone = tmp_path / "ledger.duckdb", tmp_path / "undone.duckdb"
    with duckdb.connect(file) as database, closing(undo.UndoFile(file)) as undo_file:
        database.execute(
            "CREATE TABLE t AS SELECT hash(range) AS n FROM range(200_000); CHECKPOINT"
        )
        sizes = "SELECT block_size, total_blocks FROM pragma_database_size()"
        block_bytes, blocks = database.execute(sizes).fetchone()
        assert block_bytes == undo._BLOCK_BYTES
        assert file.stat().st_size == undo._HEADER_BYTES + blocks * block_bytes

        total = database.execute("SELECT sum(n) FROM t").fetchone()
        undo_file.save(database)
        database.execute("INSERT INTO t FROM t; CHECKPOINT")
        saved, written = file.with_suffix(".duckdb.undo").read_bytes(), file.read_bytes()

    # As if the power had failed just before the header was switched.
    undone.write_bytes(saved[: undo._HEADER_BYTES] + written[undo._HEADER_BYTES :])
    undone.with_suffix(".duckdb.undo").write_bytes(saved)
    with closing(undo.UndoFile(undone)) as undo_file:
        undo_file.restore()
    with duckdb.connect(undone) as database:
        assert database.execute("SELECT sum(n) FROM t").fetchone() == total
