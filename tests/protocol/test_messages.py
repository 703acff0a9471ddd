import tracemalloc
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pbmstream import Scan
from pbmstream.errors import ProtocolError
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import End, Rows, decode, encode
from support import end_message, header, rows_message

COUNTS = np.arange(24, dtype=np.uint16).reshape(4, 3, 2) * 300
PAYLOAD = COUNTS[:1].tobytes()


def test_a_bare_clients_messages_are_read():
    scan = {"dwell_s": 2e-6, "current_pa": 1, "flyback_pixels": 3, "dose": None, "novel": [1]}
    message = decode(rows_message(COUNTS, 1, 2, frame=7, scan=scan, novel="ignored"), Limits())
    assert message[:4] == (
        "run",
        7,
        1,
        Scan(4, 3, 2, dwell_s=2e-6, current_pa=1.0, flyback_pixels=3.0),
    )
    assert message.scan.nominal_dose == pytest.approx(12.483, abs=1e-3)
    np.testing.assert_array_equal(message.counts, COUNTS[1:3])
    assert decode(end_message("ü"), Limits()) == End("ü")


def test_what_is_encoded_is_decoded():
    scan = Scan(4, 3, 2, 20, serpentine=True, meta={"who": "ü", "kV": [30, 0.5]})
    message = decode(encode(Rows("a", 1, 2, scan, COUNTS[2:].astype(">u2"))), Limits())
    assert message[:4] == ("a", 1, 2, scan)
    np.testing.assert_array_equal(message.counts, COUNTS[2:])


def test_odd_metadata_becomes_text_and_costs_no_rows():
    meta = {1: b"\xff", "nan": float("nan"), "when": msgpack.Timestamp(0)}
    scan = decode(rows_message(COUNTS, 0, scan={"meta": meta}), Limits()).scan
    assert scan.meta == {"1": "\\xff", "nan": "nan", "when": "1970-01-01 00:00:00+00:00"}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([b"GET / HTTP/1.1"], "msgpack"),
        ([b""], "empty"),
        ([msgpack.packb([1])], "msgpack map"),
        ([header(COUNTS, version=2), PAYLOAD], "version 2 is unknown"),
        ([header(COUNTS, version=True), PAYLOAD], "version True is unknown"),
        ([header(COUNTS, type="cols"), PAYLOAD], "type must be"),
        ([header(COUNTS, stream=""), PAYLOAD], "stream must be text"),
        ([header(COUNTS, frame=-1), PAYLOAD], "frame must be"),
        ([header(COUNTS, row=1.5), PAYLOAD], "row must be"),
        ([header(COUNTS, row=4), PAYLOAD], "outside a frame of 4 rows"),
        ([header(COUNTS, dtype="float32"), PAYLOAD], "dtype must be"),
        ([header(COUNTS)], "2 message part"),
        ([header(COUNTS), PAYLOAD, b""], "2 message part"),
        ([header(COUNTS), b""], "not whole rows"),
        ([header(COUNTS), PAYLOAD + b"\0"], "not whole rows"),
        ([header(COUNTS, scan={"cols": None}), PAYLOAD], "lacks 'cols'"),
        ([header(COUNTS, scan={"cols": 0}), PAYLOAD], "cols must be"),
        ([header(COUNTS, scan={"dose": float("nan")}), PAYLOAD], "dose must be finite"),
        ([header(COUNTS, scan={"dwell_s": -1}), PAYLOAD], "dwell_s must be positive"),
        ([header(COUNTS, scan={"correlation": 1}), PAYLOAD], "correlation"),
        ([header(COUNTS, scan={"serpentine": "no"}), PAYLOAD], "serpentine"),
        ([header(COUNTS, scan={"rows": 2**40}), PAYLOAD], "frame_pixels"),
        ([header(COUNTS, scan={"subacquisitions": 65536}), PAYLOAD], "subacquisitions = 65535"),
        ([header(COUNTS, scan={"meta": {"a": "x" * 70000}}), PAYLOAD], "header_bytes"),
    ],
)
def test_a_bad_message_is_refused_with_its_reason(parts, cause):
    with pytest.raises(ProtocolError, match=cause):
        decode(parts, Limits())


def test_the_payload_limit_is_configurable():
    with pytest.raises(ProtocolError, match="payload_bytes = 11"):
        decode([header(COUNTS), PAYLOAD], Limits(payload_bytes=11))


@pytest.mark.parametrize(
    "value", [b"\xdd\x7f\xff\xff\xff", b"\xdf\x7f\xff\xff\xff", b"\x91" * 60000]
)
def test_a_header_that_announces_a_vast_value_allocates_nothing(value):
    tracemalloc.start()
    with pytest.raises(ProtocolError):
        decode([b"\x81\xa7version" + value], Limits())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)
SCAN_KEYS = [*Scan(1, 1, 1).__dataclass_fields__]


@st.composite
def hostile_headers(draw):
    changes = draw(
        st.dictionaries(st.sampled_from(["version", "type", "dtype", "frame"]), VALUES, max_size=1)
    )
    data = bytearray(
        header(
            COUNTS,
            scan=draw(st.dictionaries(st.sampled_from(SCAN_KEYS), VALUES, max_size=2)),
            **changes,
        )
    )
    for place, byte in draw(
        st.lists(st.tuples(st.integers(0, len(data) - 1), st.integers(0, 255)), max_size=2)
    ):
        data[place] = byte
    return bytes(data)


@settings(max_examples=500)
@given(st.binary() | hostile_headers())
def test_no_bytes_crash_the_decoder(first):
    with suppress(ProtocolError):
        message = decode([first, PAYLOAD], Limits())
        assert decode(encode(message), Limits())[:4] == message[:4]


ODD = {
    "text in a Windows code page": (b"\xa45 \xb5m", "5 \\xb5m"),
    "milliseconds in a timestamp": (
        msgpack.packb(msgpack.Timestamp(1_700_000_000_000)),
        "Timestamp(seconds=1700000000000, nanoseconds=0)",
    ),
    "a timestamp of the wrong length": (b"\xd4\xff\x01", "msgpack d4ff01"),
    "a map as a key": (b"\x81\x81\x01\x02\x03", {"{1: 2}": 3}),
    "bad text as a key": (b"\x81\xa1\xb5\x03", {"\\xb5": 3}),
}


@pytest.mark.parametrize(("encoded", "value"), ODD.values(), ids=ODD)
def test_a_value_that_a_strict_decoder_rejects_costs_only_itself(encoded, value):
    first = header(COUNTS, scan={"dose": 20, "meta": {"odd": "?", "kV": 30}, "novel": "?"}, x="?")
    scan = decode([first.replace(b"\xa1?", encoded), PAYLOAD], Limits()).scan
    assert (scan.dose, scan.meta) == (20, {"odd": value, "kV": 30})


@pytest.mark.parametrize("key", [b"\x07", b"\xc0", b"\xa1\xb5", b"\x91\x01", b"\x80"])
def test_an_unknown_key_of_any_type_is_ignored(key):
    first = header(COUNTS, row=2, scan={"?": 1}, **{"?": 1}).replace(b"\xa1?", key)
    assert decode([first, PAYLOAD], Limits())[:4] == ("run", 0, 2, Scan(4, 3, 2))


@pytest.mark.parametrize("meta", [b"\xa2hi", b"\x91\x01", b"\x81\x01" * 200 + b"\x01"])
def test_meta_that_is_no_map_or_too_deep_becomes_text(meta):
    first = header(COUNTS, scan={"meta": "?"}).replace(b"\xa1?", meta)
    message = decode([first, PAYLOAD], Limits())
    assert message.scan.meta
    assert decode(encode(message), Limits()).scan.meta == message.scan.meta
