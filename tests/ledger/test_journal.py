"""Only one record can be torn, and no sender's bytes can be taken for a record."""

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.ledger.embedded.folder import DamageError
from gateway.ledger.embedded.legacy_records import LegacyRecordFormat
from gateway.ledger.embedded.records import RecordFormat, encode_commit
from gateway.ledger.embedded.wal import SegmentWriter, recover_segment, segment_file, segment_files
from tests.ledger.test_embedded import rows

FORMATS = [RecordFormat(bytes.fromhex("9d41c2a7035be8f6")), LegacyRecordFormat()]
PAYLOADS = [encode_commit({"events": rows([n])}) for n in range(10)]
both_formats = pytest.mark.parametrize("records", FORMATS, ids=["format-4", "formats-1-to-3"])


def encoded(records, payloads):
    data = b""
    for payload in payloads:
        data += records.encode(payload, len(data))
    return bytearray(data)


def size_of(records):
    return records.overhead + len(PAYLOADS[0])


@both_formats
def test_the_same_byte_flipped_in_the_last_two_or_nine_records_is_damage(records):
    size = size_of(records)
    for first in (1, 8):
        for place in range(size):
            data = encoded(records, PAYLOADS)
            for record in range(first, 10):
                data[record * size + place] ^= 0xFF
            assert records.payload_at(bytes(data), first * size) is None
            assert not records.is_torn(bytes(data), first * size), place


@both_formats
@given(st.lists(st.tuples(st.integers(-12, 40), st.integers(1, 255)), min_size=2, max_size=9))
def test_any_one_byte_changed_in_each_of_several_records_is_damage(records, flips):
    size, data = size_of(records), encoded(records, PAYLOADS[: len(flips)])
    for record, (place, bits) in enumerate(flips):
        data[record * size + place % size] ^= bits
    assert not records.is_torn(bytes(data), 0)


@both_formats
def test_a_write_that_stops_anywhere_or_lacks_its_start_is_torn(records):
    size, data = size_of(records), bytes(encoded(records, PAYLOADS[:2]))
    for cut in range(size + 1, 2 * size):
        assert records.is_torn(data[:cut], size), cut
        assert records.is_torn(data[:cut].ljust(2 * size, b"\0"), size) or cut < size + 8, cut
    assert records.is_torn(data[:size] + bytes(512) + data[size + 512 :], size)
    assert records.is_truncated(data[:-20], size)


@both_formats
def test_a_record_that_a_senders_integers_spell_is_not_taken_for_one(records):
    def spelling(forged):
        numbers = memoryview(forged.ljust(-(-len(forged) // 8) * 8 + 64, b"\1")).cast("q")
        return encode_commit({"events": pa.record_batch({"input_tokens": numbers.tolist()})})

    size = size_of(records)
    for guess in (RecordFormat(bytes(8)), LegacyRecordFormat()):
        forged = guess.encode(PAYLOADS[9], size)
        whole = encoded(records, [PAYLOADS[0], spelling(forged), PAYLOADS[2]])
        torn = bytes(whole[: -size - 40])
        assert forged in torn
        assert records.is_torn(torn, size)
        assert list(records.salvage(torn)) == [PAYLOADS[0]]
        whole[size + 100] ^= 1
        assert list(records.salvage(bytes(whole))) == [PAYLOADS[0], PAYLOADS[2]]


def test_a_record_that_is_cut_out_or_repeated_is_damage_and_the_rest_are_salvaged_once():
    records = FORMATS[0]
    size, data = size_of(records), bytes(encoded(records, PAYLOADS[:3]))
    for changed, kept in ((data[:size] + data[2 * size :], (0, 2)), (data[:size] * 2, (0,))):
        assert records.payload_at(changed, size) is None
        assert not records.is_torn(changed, size)
        assert list(records.salvage(changed)) == [PAYLOADS[n] for n in kept]


def test_each_segment_has_a_marker_of_its_own_and_only_the_last_may_be_torn(tmp_path):
    for number in (1, 2):
        writer = SegmentWriter(tmp_path, number)
        writer.append(PAYLOADS[0])
        writer.append(PAYLOADS[1])
        writer.close()
    first, last = segment_files(tmp_path).values()
    assert first.marker != last.marker
    assert segment_file(tmp_path, 2) == last
    for file in (first, last):
        file.path.write_bytes(file.path.read_bytes()[:-1])
    with pytest.raises(DamageError, match="repair"):
        recover_segment(first, is_last=False)
    assert recover_segment(last, is_last=True) == [PAYLOADS[0]]
