"""Turns a request that is a form into JSON, so that whatever reads requests reads it too."""

from collections.abc import Iterator
from email.message import Message
from email.parser import BytesHeaderParser
from email.utils import collapse_rfc2231_value
from urllib.parse import parse_qsl

import msgspec

_MAX_PARTS = 200
_MAX_HEADER_BYTES = 4096
_MAX_FIELD_BYTES = 65_536


def as_json(body: bytes, content_type: str = "") -> bytes:
    """Return a form's short text fields as a JSON object, or any other body as it is.

    Without a content type, a multipart form is known by its first line.
    """
    if body[:64].lstrip().startswith(b"{"):  # curl calls any body a form
        return body
    header = Message()
    header["content-type"] = content_type
    if header.get_content_type() == "application/x-www-form-urlencoded":
        pairs = parse_qsl(body[:_MAX_FIELD_BYTES].decode(errors="replace"))
        return msgspec.json.encode(dict(pairs))
    boundary = (header.get_boundary() or "").encode(errors="replace")
    if not boundary and body.startswith(b"--"):
        boundary = body[2:100].partition(b"\r\n")[0].strip()
    return msgspec.json.encode(dict(_text_fields(body, boundary))) if boundary else body


def _text_fields(body: bytes, boundary: bytes) -> Iterator[tuple[str, str]]:
    """Give the parser only each part's headers, since it would read an upload line by line."""
    for part in (b"\r\n" + body).split(b"\r\n--" + boundary, _MAX_PARTS)[1:]:
        if part.startswith(b"--"):
            return
        head, _, value = part[:_MAX_FIELD_BYTES].partition(b"\r\n\r\n")
        headers = BytesHeaderParser().parsebytes(head[:_MAX_HEADER_BYTES].lstrip())
        name = headers.get_param("name", header="content-disposition")
        if name and headers.get_filename() is None and len(part) <= _MAX_FIELD_BYTES:
            plain_name = collapse_rfc2231_value(name).encode(errors="replace").decode()
            yield plain_name, value.decode(errors="replace")
