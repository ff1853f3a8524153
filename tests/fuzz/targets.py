"""The fuzz targets. Each takes any bytes, and raises only if the gateway mishandles them."""

import io
import tempfile
import zlib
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
from gateway.ledger.embedded.wal import encode_record, intact_records, recover_segment
from gateway.ledger.tables import event_rows
from gateway.metrics.collector import MetricsCollector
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
_OTLP = OtlpReceiver(None, None, SpanTree(), MetricsCollector().store)
RECORDS = [
    encode_record({"events": event_rows(prepare(batch, _PRICER, NOW).batch)})
    for batch in (EventBatch.from_events([InferenceEnd(event_id=i)]) for i in "abc")
]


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
    intact = list(intact_records(data))
    for record in intact:
        assert zlib.crc32(record[12:]).to_bytes(4, "little") == record[8:12]
    if not set(intact) <= set(RECORDS):
        return  # the fuzzer has forged a checksum, which damage does not do
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "000000000001.log")
        path.write_bytes(data)
        try:
            commits = list(recover_segment(path, is_last=True))
        except DamageError:
            assert path.read_bytes() == data
        else:
            assert list(map(encode_record, commits)) == intact
            assert path.read_bytes() == b"".join(intact)


TARGETS = {
    "protobuf": protobuf,
    "otlp-protobuf": partial(otlp, "application/x-protobuf"),
    "otlp-json": partial(otlp, "application/json"),
    "streams": streams,
    "files": files,
    "journal": journal,
}
