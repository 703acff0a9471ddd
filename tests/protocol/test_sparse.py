import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pbmstream import InputError, Scan
from pbmstream.errors import ProtocolError
from pbmstream.protocol import sparse
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Rows, as_rows_header, decode, encode
from pbmstream.storage.packing import Packer, SparsePayload, unpack
from pbmstream.storage.recording import encode_record, read_records
from support import header, simulate

COUNTS = np.zeros((4, 3, 6), np.uint8)


def slow_expand(codes):
    """The table in docs/protocol.md."""
    dense, codes = [], iter(codes)
    for code in codes:
        skip, value = divmod(code, 16)
        if value == 0:
            dense += [0] * 16 * (skip + 1)
        else:
            dense += [0] * skip + [next(codes) if value == 15 else value]
    return bytes(dense)


def wire_bytes(scan, counts, **options):
    messages = (encode(Rows("run", 0, 0, scan, row[None]), **options) for row in counts)
    return sum(len(part) for parts in messages for part in parts)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 40) | st.integers(0, 700), st.binary(max_size=3))))
def test_any_bytes_come_back_and_follow_the_documented_code(runs):
    dense = b"\0" + b"".join(bytes(zeros) + data for zeros, data in runs)
    codes = sparse.compress(dense)
    assert slow_expand(codes) == bytes(sparse.expand(codes, len(dense))) == dense
    assert unpack(Packer().pack(SparsePayload(codes, len(dense))), len(dense)) == dense


@settings(max_examples=200)
@given(st.binary(min_size=1, max_size=8), st.integers(-2, 2))
def test_codes_are_taken_only_if_they_give_exactly_the_stated_size(codes, error):
    try:
        dense = slow_expand(codes)
    except StopIteration:
        dense, error = slow_expand(codes + b"\0"), None
    if error == 0:
        assert bytes(sparse.expand(codes, len(dense))) == dense
        assert unpack(Packer().pack(SparsePayload(codes, len(dense))), len(dense)) == dense
    else:
        with pytest.raises(InputError, match="does not give"):
            sparse.expand(codes, max(len(dense) + (error or 0), 0))


def test_the_papers_ion_setting_takes_a_sixth_of_the_bytes_even_in_short_rows():
    microscope = simulate(yields=(2, 8))
    scan, counts = microscope.scan, microscope.frame().counts
    assert wire_bytes(scan, counts) > 6 * wire_bytes(scan, counts, sparse=True)


def test_counts_with_few_zeros_go_dense():
    counts = np.random.default_rng(0).poisson(40, (2, 8, 50)).astype("u1")
    scan = Scan(*counts.shape)
    assert wire_bytes(scan, counts, sparse=True) == wire_bytes(scan, counts)


@pytest.mark.parametrize("odd_key", [b"\xa1?", b"\x07"])
def test_sparse_rows_decode_to_the_same_counts_and_are_recorded_as_plain_rows(odd_key):
    counts = np.zeros((2, 3, 40), np.uint16)
    counts[0, 1, 3], counts[1, 2, 5], counts[1, 2, 6] = 65535, 256, 15
    rows = Rows("a", 1, 2, Scan(4, 3, 40, meta={"k": 1}), counts)
    first, payload = encode(rows, sparse=True, more={"?": 1})
    parts = [first.replace(b"\xa1?", odd_key), payload]
    plain = [as_rows_header(parts[0]), SparsePayload(payload, counts.nbytes)]
    record = encode_record(plain, 0.0, Packer())
    assert len(payload) < 20
    assert b"sparse_rows" not in record
    _no_preamble, stored = read_records(io.BytesIO(record), Limits())
    for message in decode(parts, Limits()), stored.message:
        assert message[:4] == rows[:4]
        np.testing.assert_array_equal(message.counts, counts)


@pytest.mark.parametrize(
    ("fields", "payload", "cause"),
    [
        ({}, b"\0\x11", "row_count must be"),
        ({"row_count": 0}, b"", "not whole rows"),
        ({"row_count": 1}, b"", "does not give"),
        ({"row_count": 1}, b"\0\x1f", "does not give"),
        ({"row_count": 1}, b"\0\x11\x01", "does not give"),
        ({"row_count": 5}, b"\0\x11" * 5, "outside a frame"),
        ({"row_count": 2**40}, b"\xf0", "payload_bytes"),
        ({"row_count": 2**23, "scan": {"rows": 2**23}}, b"\xf0", "does not give"),
    ],
)
def test_a_bad_sparse_payload_is_refused_before_memory_is_taken(fields, payload, cause):
    decode([header(COUNTS, type="sparse_rows", row_count=1), b"\0\x11"], Limits())
    tracemalloc.start()
    with pytest.raises(ProtocolError, match=cause):
        decode([header(COUNTS, type="sparse_rows", **fields), payload], Limits())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
