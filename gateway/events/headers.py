"""What a sender may say about a batch, in HTTP headers or gRPC metadata."""

CAPTURED_HEADER = "x-bardo-from-instrumentation"
"""Over HTTP, the value `true` stands for `PublishRequest.from_instrumentation`."""
DROPPED_HEADER = "x-bardo-dropped"
"""`COUNT;ID`: how many more events the sender has dropped. A retry repeats the id."""


def header_text(value: bytes) -> str:
    """Return a header's value as UTF-8 if it is that, or else as Latin-1. No byte is lost."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")
