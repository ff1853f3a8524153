"""The bytes of a journal record, and the rule that tells a torn write from damage.

docs/storage.md describes both.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pyarrow as pa

MARKER_BYTES = 8
END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"

_FIELDS = struct.Struct(f"<{MARKER_BYTES}sQII")
_CHECKSUM = struct.Struct("<I")
_HEADER_BYTES = _FIELDS.size + _CHECKSUM.size

Payload = bytes | memoryview


def encode_commit(commit: Mapping[str, pa.RecordBatch]) -> bytes:
    """Return a record's payload: for each table, an Arrow IPC stream whose schema names it."""
    parts: list[pa.Buffer | bytes] = []
    for table, rows in commit.items():
        schema = rows.schema.with_metadata({"table": table})
        parts += [schema.serialize(), rows.serialize(), END_OF_STREAM]
    return b"".join(parts)


def decode_commit(payload: Payload) -> dict[str, pa.RecordBatch]:
    """Return a copy of the rows in a record's payload, by table."""
    commit, source = {}, pa.BufferReader(bytes(payload))
    while source.tell() < len(payload):
        (rows,) = pa.ipc.open_stream(source)
        commit[rows.schema.metadata[b"table"].decode()] = rows.replace_schema_metadata()
    return commit


class _Header(NamedTuple):
    marker: bytes
    offset: int
    """Where in its file the record was written."""
    length: int
    checksum: int


class RecordFormat:
    """The records of one segment, each of which begins and ends with the segment's marker.

    The marker is random and is never shown to a sender, so no event can spell a record.
    """

    overhead = _HEADER_BYTES + MARKER_BYTES

    def __init__(self, marker: bytes) -> None:
        self._marker = marker

    def encode(self, payload: Payload, offset: int) -> bytes:
        """Return the record that holds the payload at this offset of the file."""
        header = _FIELDS.pack(self._marker, offset, len(payload), zlib.crc32(payload))
        return b"".join((header, _CHECKSUM.pack(zlib.crc32(header)), payload, self._marker))

    def payload_at(self, data: bytes, offset: int) -> memoryview | None:
        """Return the payload of the intact record that was written at `offset`, if one is there."""
        header = self._header_at(data, offset)
        if header is None or header.offset != offset:
            return None
        payload = _checked_payload(data, offset, header)
        end = offset + _HEADER_BYTES + header.length
        return payload if data.startswith(self._marker, end) else None

    def is_torn(self, data: bytes, offset: int) -> bool:
        """Return whether the bytes from `offset` on can be the remains of a single write."""
        header = self._header_at(data, offset)
        if header and (header.offset != offset or self._end(offset, header) < len(data)):
            return False
        # One record has a marker at its very start and at its very end, and none in between.
        return data.find(self._marker, offset + 1, len(data) - 1) < 0

    def is_truncated(self, data: bytes, offset: int) -> bool:
        """Return whether the file ends within the record at `offset`, as a kill leaves it."""
        header = self._header_at(data, offset)
        if header is None:
            return len(data) - offset < _HEADER_BYTES
        return self._end(offset, header) > len(data) and not data.endswith(self._marker)

    def salvage(self, data: bytes) -> Iterator[memoryview]:
        """Yield the intact payloads of a damaged file, once each, even if they have shifted."""
        seen: set[int] = set()
        offset = data.find(self._marker)
        while offset >= 0:
            header = self._header_at(data, offset)
            payload = _checked_payload(data, offset, header) if header else None
            if header and payload and header.offset not in seen:
                seen.add(header.offset)
                yield payload
            offset = data.find(self._marker, offset + 1)

    def _header_at(self, data: bytes, offset: int) -> _Header | None:
        if offset + _HEADER_BYTES > len(data):
            return None
        fields = data[offset : offset + _FIELDS.size]
        (checksum,) = _CHECKSUM.unpack_from(data, offset + _FIELDS.size)
        header = _Header(*_FIELDS.unpack(fields))
        return header if header.marker == self._marker and zlib.crc32(fields) == checksum else None

    def _end(self, offset: int, header: _Header) -> int:
        return offset + self.overhead + header.length


def _checked_payload(data: bytes, offset: int, header: _Header) -> memoryview | None:
    start = offset + _HEADER_BYTES
    payload = memoryview(data)[start : start + header.length]
    is_intact = len(payload) == header.length and zlib.crc32(payload) == header.checksum
    return payload if is_intact else None
