"""The calls of many session files: the best copy of each, in order of time."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator
from typing import IO, Any

import msgspec

from gateway._support.text import counted
from gateway.events import GolemEvent, InferenceEnd
from gateway.events.flat_json import parse_event
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.sessions.claude_code import CLAUDE_CODE
from gateway.tools.files.sessions.codex import CODEX
from gateway.tools.files.sessions.lines import Agent, Copy, SessionFile

AGENTS = (CLAUDE_CODE, CODEX)
QUIET_SECONDS = 600
"""How long after a file's last change a reply at its end is taken to have ended."""

_FIRST_LINES = 20
_PROGRESS_CALLS = 100
_TABLES = """
CREATE TABLE files (file INTEGER PRIMARY KEY, name, agent, last);
CREATE TABLE copies (key, file, line, time, tokens, is_open, is_side_chain, message, events);
"""
# A fork copies history, and goes on after it: the file that ends first is most likely the original.
# A side chain replays the main thread's message, unless that id is one that a relay gives to all.
_CHOOSE = """
CREATE TABLE best AS SELECT * FROM (
    SELECT copies.rowid AS copy, file, time, is_side_chain, message,
        min(is_open) OVER same AS is_open,
        row_number() OVER (same ORDER BY tokens DESC, is_side_chain, time, last, file) AS place
    FROM copies JOIN files USING (file) WINDOW same AS (PARTITION BY key)
) WHERE place = 1;
DELETE FROM best WHERE is_side_chain AND message IN (
    SELECT message FROM best GROUP BY message
    HAVING sum(NOT is_side_chain) = 1
        AND sum(is_side_chain) = count(DISTINCT CASE WHEN is_side_chain THEN file END)
);
"""
_IN_ORDER = """
SELECT name, line, events FROM best JOIN copies ON copies.rowid = copy
JOIN files ON files.file = best.file WHERE NOT best.is_open ORDER BY best.time, copy
"""


def agent_of(file: IO[bytes]) -> Agent | None:
    """Return the agent whose session file this is, if it is one."""
    lines = SessionFile(file).lines(dict[str, Any], b"", _FIRST_LINES)
    return next((agent for _, line in lines for agent in AGENTS if agent.writes(line)), None)


class SessionCalls:
    """Call `add` with each file, then `choose`, then `events`, and then `close`."""

    def __init__(self, mapper: RowMapper) -> None:
        self._mapper = mapper
        # The empty name is a temporary database, which spills to disk in place of growing in memory.
        self._database = sqlite3.connect("")
        self._database.executescript(_TABLES)
        self._files: Counter[str] = Counter()
        self._inherited = 0
        self.count = 0

    def add(
        self,
        name: str,
        file: IO[bytes],
        agent: Agent,
        advance: Callable[[], None],
        is_growing: bool,
    ) -> Iterator[str]:
        """Read a file, and yield a warning for what could not be read. `advance` shows progress."""
        self._files[agent.name] += 1
        number, last, session = self._files.total(), 0, SessionFile(file)
        for count, copy in enumerate(agent.copies(session), 1):
            time = copy.events[0].timestamp or 0
            last = max(last, time)
            flags = copy.is_open and is_growing, copy.is_side_chain
            events = msgspec.msgpack.encode(copy.events)
            row = copy.key, number, copy.line, time, _tokens(copy), *flags, copy.message, events
            self._database.execute("INSERT INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
            if count % _PROGRESS_CALLS == 0:
                advance()
        row_of_file = number, name, agent.name, last
        self._database.execute("INSERT INTO files VALUES (?, ?, ?, ?)", row_of_file)
        self._inherited += session.inherited
        if session.unreadable:
            yield (
                f"warning: left out {counted(session.unreadable, 'line')} that could not be read, "
                f"as when one is cut off; the first is line {session.first_unreadable}"
            )
        if session.is_damaged:
            yield "warning: it is damaged or cut short, and was read up to there"

    def choose(self) -> Iterator[str]:
        """Choose among the copies, and yield lines that say what the files hold."""
        self._database.executescript(_CHOOSE)
        query = "SELECT agent, is_open, count(*) FROM best JOIN files USING (file) GROUP BY 1, 2"
        found = Counter({(a, is_open): n for a, is_open, n in self._database.execute(query)})
        for agent, files in self._files.items():
            calls, unfinished = found[agent, False], found[agent, True]
            self.count += calls
            why = "" if calls or unfinished else ", since no model answered in them"
            yield f"{agent}: {counted(calls, 'call')} in {counted(files, 'session file')}{why}"
            if unfinished:
                replies = counted(unfinished, "reply", "replies")
                yield f"{agent}: {replies} may still be streaming, and will be sent next time"
        if self._inherited:
            calls_copied = counted(self._inherited, "call")
            yield f"Forks began with copies of {calls_copied}, which count in their parents' files"
        if self.count:
            yield "These calls are counted at list prices. On a subscription, you did not pay that."

    def events(self) -> Iterator[tuple[tuple[str, int], GolemEvent]]:
        """Yield each event with its file and line, and with the values from `--set`."""
        for name, line, events in self._database.execute(_IN_ORDER):
            for fields in msgspec.msgpack.decode(events):
                yield (name, line), parse_event(self._mapper.with_constants(fields))

    def close(self) -> None:
        """Close the temporary database, which deletes it."""
        self._database.close()


def _tokens(copy: Copy) -> int:
    calls = (event for event in copy.events if isinstance(event, InferenceEnd))
    return sum((call.input_tokens or 0) + (call.output_tokens or 0) for call in calls)
