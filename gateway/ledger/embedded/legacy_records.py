"""The journal records of formats 1 to 3, which only a repair still writes.

A record is a fixed marker, the payload's length and its CRC-32, and then the payload. A sender's
integers can spell all of that, so the bytes within a record's stated length are not searched for
other records unless the header itself is in doubt.
"""

import struct
import zlib
from collections.abc import Iterator

from gateway.ledger.embedded.records import END_OF_STREAM, Payload

_MARKER = b"\xffBJ1"
_HEADER = struct.Struct("<4sII")
_START_OF_STREAM = b"\xff\xff\xff\xff"


class LegacyRecordFormat:
    """The records of a segment whose file name has no marker. See `RecordFormat`."""

    overhead = _HEADER.size

    def encode(self, payload: Payload, _offset: int) -> bytes:
        """Return the record that holds the payload."""
        return _HEADER.pack(_MARKER, len(payload), zlib.crc32(payload)) + payload

    def payload_at(self, data: bytes, offset: int) -> memoryview | None:
        """Return the payload of the intact record at `offset`, if one is there."""
        marker, start, end, checksum = _header_at(data, offset)
        if marker != _MARKER or not start < end <= len(data):
            return None
        payload = memoryview(data)[start:end]
        return payload if zlib.crc32(payload) == checksum else None

    def is_torn(self, data: bytes, offset: int) -> bool:
        """Return whether the bytes from `offset` on can be the remains of a single write."""
        marker, start, end, _ = _header_at(data, offset)
        if start < end < len(data) or _end_by_checksum(data, offset) not in (None, len(data)):
            return False
        if (marker == _MARKER and end == len(data)) or self.is_truncated(data, offset):
            return True
        return data.find(_MARKER, offset + 1) < 0

    def is_truncated(self, data: bytes, offset: int) -> bool:
        """Return whether the file ends within the record at `offset`, as a kill leaves it."""
        marker, start, end, _ = _header_at(data, offset)
        if start > len(data):
            return True
        begins_well = marker == _MARKER and _START_OF_STREAM.startswith(data[start : start + 4])
        return begins_well and end > len(data) and not data.endswith(END_OF_STREAM)

    def salvage(self, data: bytes) -> Iterator[memoryview]:
        """Yield the intact payloads of a damaged file."""
        offset = 0
        while 0 <= offset < len(data):
            payload = self.payload_at(data, offset)
            _, start, end, _ = _header_at(data, offset)
            if payload:
                yield payload
                offset = end
            elif true_end := _end_by_checksum(data, offset):
                offset = true_end
            elif self.is_torn(data, offset):
                return
            elif start < end and data.startswith(_MARKER, end):
                offset = end
            else:
                offset = data.find(_MARKER, offset + 1)


def _header_at(data: bytes, offset: int) -> tuple[bytes, int, int, int]:
    """Return a header's marker, where it says that its payload starts and ends, and its checksum."""
    start = offset + _HEADER.size
    marker, length, checksum = _HEADER.unpack(data[offset:start].ljust(_HEADER.size, b"\0"))
    return marker, start, start + length, checksum


def _end_by_checksum(data: bytes, offset: int) -> int | None:
    """Return where a record with a damaged length really ends, or None if its payload is not whole."""
    _, position, _, wanted = _header_at(data, offset)
    checksum = 0
    while (found := data.find(END_OF_STREAM, position)) >= 0:
        end = found + len(END_OF_STREAM)
        checksum = zlib.crc32(memoryview(data)[position:end], checksum)
        if checksum == wanted:
            return end
        position = end
    return None
