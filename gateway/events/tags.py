"""Tags: their limits, the forms in which people write them, and the text that they are stored as.

A call's tags are stored as one text, in which each is `\\x1e`, its name, `\\x1f` and its value, in
the order of their names. No tag may hold either mark, so a search for a name cannot be misled.
"""

from collections.abc import Iterable, Mapping, Sized
from typing import NamedTuple
from urllib.parse import unquote

import msgspec

from gateway._support.text import MAX_TEXT_BYTES, excerpt, truncate
from gateway.errors import BadRequestError

MAX_TAGS = 16
MAX_NAME_BYTES = 64
MAX_VALUE_BYTES = MAX_TEXT_BYTES
BEFORE_NAME, BEFORE_VALUE = "\x1e", "\x1f"
PREFIX = "tag:"
"""What a tag's name follows in a grouping, a filter or a column's heading."""
NAMES_SQL = r"regexp_replace(tags, $$\x1f[^\x1e]*$$, '', 'g')"
"""The SQL for a row's tags without their values, which `unpack` can read."""

_NAMES_NOTED = 8

Tags = Mapping[str, str]


class Packed(NamedTuple):
    """The columns `tags` and `tags_left_out` of one event."""

    tags: str | None
    left_out: str | None = None


def as_tags(given: object) -> dict[str, str]:
    """Return whatever was sent as `tags` as a map of texts. This never raises.

    What is not a map becomes a tag without a name, which `pack` leaves out with a note.
    """
    if not isinstance(given, dict | Mapping):  # the first is much quicker to tell
        return {} if given is None or (isinstance(given, Sized) and not len(given)) else {"": "?"}
    return {_as_text(name): _as_text(value) for name, value in given.items() if value is not None}


def _as_text(value: object) -> str:
    if type(value) is str and value.isascii():
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | dict | list | tuple):
        try:
            return msgspec.json.encode(value, enc_hook=str).decode()
        except (TypeError, ValueError, RecursionError):
            pass
    text = str.__str__(value) if isinstance(value, str) else str(value)
    return text.encode(errors="replace").decode()


def flaw(name: str, value: str) -> str | None:
    """Return why a tag cannot be stored, or None if it can."""
    if not name:
        return "no name"
    if len(name.encode()) > MAX_NAME_BYTES:
        return f"name over {MAX_NAME_BYTES} bytes"
    if len(value.encode()) > MAX_VALUE_BYTES:
        return f"value over {MAX_VALUE_BYTES} bytes"
    if BEFORE_NAME in (both := name + value) or BEFORE_VALUE in both:
        return "character U+001E or U+001F"
    return None


def pack(*layers: Tags) -> Packed:
    """Return the stored form of the layers' tags, and a note of those that are past a limit.

    An earlier layer wins a name that several have, and has the first claim on the room for tags.
    An empty value means no tag, whatever the later layers say.
    """
    kept: dict[str, str] = {}
    seen: set[str] = set()
    left_out: dict[str, list[str]] = {}
    for layer in layers:
        for name in sorted(layer.keys() - seen):
            if not (value := layer[name]):
                continue
            if why := flaw(name, value) or (len(kept) == MAX_TAGS and f"over {MAX_TAGS} tags"):
                left_out.setdefault(why, []).append(name)
            else:
                kept[name] = value
        seen.update(layer)
    text = "".join([f"{BEFORE_NAME}{name}{BEFORE_VALUE}{kept[name]}" for name in sorted(kept)])
    note = "; ".join([_note(why, names) for why, names in left_out.items()])
    return Packed(text or None, truncate(note) or None)


def _note(why: str, names: list[str]) -> str:
    shown = [name[:MAX_NAME_BYTES] for name in names[:_NAMES_NOTED] if name]
    if len(names) > _NAMES_NOTED:
        shown.append("and more")
    return f"{why}: {', '.join(shown)}" if shown else why


def unpack(text: str | None) -> dict[str, str]:
    """Return the tags that a stored text holds."""
    pairs = (tag.partition(BEFORE_VALUE) for tag in (text or "").split(BEFORE_NAME)[1:])
    return {name: value for name, _, value in pairs}


def value_pattern(name: str) -> str:
    """Return a pattern for RE2, whose one group finds a tag's value in a stored text."""
    before = "".join(
        f"\\x{{{ord(character):x}}}" for character in BEFORE_NAME + name + BEFORE_VALUE
    )
    return f"{before}(?P<value>[^\\x{ord(BEFORE_NAME):x}]*)"


def tag_sql(name: str) -> str:
    """Return the SQL for a tag's value, which is empty or null where a row lacks the tag.

    It serves wherever a column's name does. The pattern spells the name in hexadecimal, and both
    stores take what is between `$$` as it is.
    """
    return f"regexp_extract(tags, $${value_pattern(name)}$$, 1)"


def abridged(tags: Tags) -> dict[str, str]:
    """Return tags of a bounded size, of which `pack` keeps the same and names the same first few."""
    if len(tags) <= MAX_TAGS and all(len(n) + len(v) <= MAX_VALUE_BYTES for n, v in tags.items()):
        return dict(tags)
    fit: list[str] = []
    unfit: list[str] = []
    for name in sorted(name for name in tags if tags[name]):
        (unfit if flaw(name, tags[name]) else fit).append(name)
    names = fit[: MAX_TAGS + _NAMES_NOTED + 1] + unfit[: _NAMES_NOTED + 1]
    return {name[: MAX_NAME_BYTES + 1]: tags[name][: MAX_VALUE_BYTES + 1] for name in names}


def from_baggage(header: str) -> dict[str, str]:
    """Return the tags of a text in the syntax of W3C baggage. This never raises.

    A member without `=` becomes a tag without a name, which `pack` leaves out with a note.
    """
    tags = {}
    for member in header.split(","):
        name, has_value, value = member.partition(";")[0].partition("=")
        if has_value:
            tags[unquote(name.strip())] = unquote(value.strip())
        elif name.strip():
            tags[""] = "?"
    return abridged(as_tags(tags))


def checked(tags: Tags) -> dict[str, str]:
    """Return tags that an operator gave, or raise BadRequestError if any is past a limit."""
    if len(tags) > MAX_TAGS:
        raise BadRequestError(f"there are {len(tags):,} tags; the limit is {MAX_TAGS}")
    for name, value in as_tags(tags).items():
        if why := flaw(name, value):
            raise BadRequestError(f"the tag {excerpt(name)} cannot be stored: {why}")
    return as_tags(tags)


def from_pairs(pairs: Iterable[str]) -> dict[str, str]:
    """Return the tags of an operator's `NAME=VALUE` texts, or raise BadRequestError."""
    tags = {}
    for pair in pairs:
        name, has_value, value = pair.partition("=")
        if not has_value:
            raise BadRequestError(f"a tag is written NAME=VALUE, and {excerpt(pair)} has no `=`")
        tags[name] = value
    return checked(tags)
