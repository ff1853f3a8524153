"""The fuzz targets. Each takes any bytes, and raises only if the gateway mishandles them."""

import io
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from gateway.access import ANYONE
from gateway.errors import BadRequestError, TooLargeError
from gateway.events import InferenceEnd, Unreadable
from gateway.events.batch import EventBatch
from gateway.events.decoder import BatchDecoder, count_events
from gateway.events.protobuf import to_message
from gateway.ledger.embedded.folder import DamageError
from gateway.ledger.embedded.records import RecordFormat, encode_commit
from gateway.ledger.embedded.wal import SegmentFile, recover_segment
from gateway.ledger.tables import event_rows
from gateway.metrics.collector import MetricsCollector
from gateway.metrics.rejections import RejectionLog
from gateway.pipeline.matching.span_tree import SpanTree
from gateway.pipeline.prepare import prepare
from gateway.pipeline.price import Pricer
from gateway.receivers.otlp.receiver import OtlpReceiver
from gateway.receivers.otlp.wire import LOGS, TRACES
from gateway.tools.files.mapping import RowMapper
from gateway.tools.files.reader import Analytics, EventFile
from gateway.tools.files.values import FileOptions
from gateway.usage import UsageMeter
from gateway.usage.batches import file_events
from tests.harness import NOW

REFUSALS = (BadRequestError, TooLargeError)
_DECODER, _PRICER = BatchDecoder(), Pricer()
_OTLP = OtlpReceiver(None, None, SpanTree(), MetricsCollector().store, RejectionLog(time.time))
_MARKER = bytes.fromhex("9d41c2a7035be8f6")
_PAYLOADS = [
    encode_commit({"events": event_rows(prepare(batch, _PRICER, NOW).batch)})
    for batch in (EventBatch.from_events([InferenceEnd(event_id=i)]) for i in "abc")
]
_SIZE = RecordFormat.overhead + len(_PAYLOADS[0])
RECORDS = [RecordFormat(_MARKER).encode(p, n * _SIZE) for n, p in enumerate(_PAYLOADS)]


def _prepare(batch):
    """Take a batch as far as the rows of the ledger. By now its sender cannot be refused."""
    if len(batch):
        event_rows(prepare(batch, _PRICER, NOW).batch).validate(full=True)


def protobuf(data):
    try:
        encoded = count_events(data)
    except REFUSALS:
        return
    batch = _DECODER.decode([data, data])  # requests are decoded together, and must not mix
    assert len(batch) == 2 * encoded.size
    _prepare(batch)


def otlp(media, data):
    for signal in (TRACES, LOGS):
        try:
            _, found, _ = _OTLP._parse(signal, ANYONE, media, data)
        except REFUSALS:
            continue
        _prepare(found.events())


def streams(data):
    meter, size = UsageMeter(), 1 + len(data) % 97
    for start in range(0, len(data), size):
        meter.feed(data[start : start + size])
    events = meter.finish({})
    with suppress(ValueError):  # its way to refuse a file
        events += file_events(data, {}) or []
    _prepare(EventBatch.from_events(events))


def files(data):
    with suppress(*REFUSALS):
        for line, item in EventFile(io.BytesIO(data), RowMapper(), FileOptions()).events():
            assert line > 0
            if not isinstance(item, Unreadable | Analytics):
                to_message(item).SerializeToString()


def journal(data):
    intact = list(map(bytes, RecordFormat(_MARKER).salvage(data)))
    if not set(intact) <= set(_PAYLOADS):
        return  # the fuzzer has forged a checksum, which damage does not do
    with tempfile.TemporaryDirectory() as folder:
        file = SegmentFile(1, Path(folder, "segment.log"), _MARKER)
        file.path.write_bytes(data)
        try:
            payloads = recover_segment(file, is_last=True)
        except DamageError:
            assert file.path.read_bytes() == data
        else:
            assert payloads == intact[: len(payloads)]
            assert len(intact) <= len(payloads) + 1
            assert file.path.read_bytes() == data[: len(payloads) * _SIZE]


TARGETS = {
    "protobuf": protobuf,
    "otlp-protobuf": partial(otlp, "application/x-protobuf"),
    "otlp-json": partial(otlp, "application/json"),
    "streams": streams,
    "files": files,
    "journal": journal,
}
