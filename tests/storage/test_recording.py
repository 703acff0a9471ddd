import io
import struct
import subprocess
import sys
import tracemalloc
import zlib
from contextlib import suppress

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from pbmstream import InputError, read_frames
from pbmstream.protocol.limits import LimitError, Limits
from pbmstream.storage.inspection import recording_facts
from pbmstream.storage.packing import Packer, unpack
from pbmstream.storage.recording import MAGIC, Damage, Record, encode_record, read_records
from support import end_message, header, rows_message, simulate

COUNTS = simulate((6, 5), n=40).frame().counts


def sealed(data):
    return data + struct.pack("<I", zlib.crc32(data))


def recording(messages, version=1):
    """The bytes, and where each record ends."""
    parts = [sealed(MAGIC + struct.pack("<I", version))]
    parts += [
        encode_record(message, 1e9 + index, Packer()) for index, message in enumerate(messages)
    ]
    return b"".join(parts), np.cumsum([len(part) for part in parts])[1:]


def small():
    return recording([rows_message(COUNTS, row) for row in range(6)])


def read(data):
    items = list(read_records(io.BytesIO(data), Limits()))
    records = [item for item in items if isinstance(item, Record)]
    for record in records:
        np.testing.assert_array_equal(record.message.counts[0], COUNTS[record.message.row])
    return [record.message.row for record in records], [
        item for item in items if isinstance(item, Damage)
    ]


@given(st.lists(st.tuples(st.integers(0, 700), st.binary(max_size=70)), min_size=1, max_size=8))
def test_any_payload_is_unpacked_as_it_was(runs):
    payload = b"".join(bytes(zeros) + data for zeros, data in runs)
    assert unpack(Packer().pack(payload), len(payload)) == payload


def test_a_recording_cut_at_any_byte_gives_all_its_whole_records():
    data, ends = small()
    for cut in range(len(data) + 1):
        rows, damage = read(data[:cut])
        assert rows == [*range(np.count_nonzero(ends <= cut))]
        assert bool(damage) == (cut not in (16, *ends))


def test_any_spoilt_byte_costs_one_record_at_most_and_is_reported():
    data, ends = small()
    for place in range(len(data)):
        rows, (damage,) = read(data[:place] + bytes([data[place] ^ 0x5A]) + data[place + 1 :])
        spoilt = np.searchsorted(ends, place, side="right") if place >= 16 else None
        assert rows == [row for row in range(6) if row != spoilt]
        assert damage.offset <= place < damage.offset + damage.length


@settings(max_examples=300)
@given(st.integers(0, 1500), st.integers(0, 400), st.binary(max_size=80) | st.just(b"PBMr" * 9))
def test_the_records_on_both_sides_of_any_damage_are_recovered(start, length, junk):
    data, ends = small()
    start = 16 + start % (len(data) - 16)
    rows, _ = read(data[:start] + junk + data[start + length :])
    untouched = [
        k
        for k, (a, b) in enumerate(zip([16, *ends], ends, strict=False))
        if b <= start or a >= start + length
    ]
    assert set(untouched) <= set(rows)


def forged(head_bytes, packed, payload_bytes):
    sizes = (len(head_bytes), payload_bytes, len(packed))
    return (
        sealed(struct.pack("<4sdIIII", b"PBMr", 0.0, *sizes, zlib.crc32(head_bytes + packed)))
        + head_bytes
        + packed
    )


@settings(max_examples=300)
@given(st.binary(max_size=200), st.binary(max_size=60), st.integers(0, 400), st.booleans())
def test_no_bytes_crash_the_reader(junk, pairs, size, with_preamble):
    body = (
        forged(header(COUNTS), zstandard.compress(pairs), size) + forged(junk, pairs, size) + junk
    )
    data = recording([])[0] * with_preamble + body
    with suppress(InputError):
        items = list(read_records(io.BytesIO(data), Limits()))
        assert items
        assert all(0 <= item.offset < len(data) for item in items)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
@pytest.mark.parametrize("stated", [200, 2**32 - 1])
@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.slow
def test_a_record_that_would_inflate_without_bound_is_refused_under_a_memory_cap(
    tmp_path, stated, sized
):
    blocks = 40_000  # of 128 KiB each, run-length coded: 5 GB in all
    frame_head = b"\xc0\x38" + struct.pack("<Q", blocks << 17) if sized else b"\x00\x38"
    bomb = (
        b"\x28\xb5\x2f\xfd" + frame_head + b"\x02\x00\x10\x00" * (blocks - 1) + b"\x03\x00\x10\x00"
    )
    good = encode_record(rows_message(COUNTS, 0), 0.0, Packer())
    (tmp_path / "bomb.pbm").write_bytes(
        recording([])[0]
        + forged(header(COUNTS), bomb, stated)
        + forged(header(COUNTS), bomb, 100_000)
        + good
    )
    script = """if True:
        import resource, sys, psutil, pbmstream
        list(pbmstream.read_frames(sys.argv[1]))
        cap = psutil.Process().memory_info().vms + (200 << 20)
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        print([int(frame.valid_rows.sum()) for frame in pbmstream.read_frames(sys.argv[2])])
    """
    (tmp_path / "good.pbm").write_bytes(small()[0])
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "good.pbm", tmp_path / "bomb.pbm"],
        capture_output=True,
        text=True,
    )
    assert done.stdout == "[1]\n", done.stderr
    assert "can't be read" in done.stderr


def test_a_recording_of_example_1_is_five_times_smaller_than_its_counts():
    counts = simulate((64, 256)).frame().counts
    assert 5 * len(recording([rows_message(counts, row) for row in range(64)])[0]) < counts.nbytes


def test_other_files_and_later_versions_are_named(tmp_path):
    with pytest.raises(InputError, match="not a pbmstream recording"):
        read(b"P4\n2 2\n a portable bitmap, which shares the suffix")
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        read(recording([], version=2)[0])
    with pytest.raises(InputError, match=r"absent\.pbm: No such file"):
        list(read_frames(tmp_path / "absent.pbm"))


def test_frames_come_with_their_gaps_and_a_warning_of_damage(tmp_path):
    wide = COUNTS.astype(np.uint16) * 100
    messages = [
        rows_message(COUNTS, 0, 2),
        rows_message(COUNTS, 2),
        rows_message(wide, 3, 3),
        end_message(),
    ]
    data, ends = recording(messages)
    (tmp_path / "a.pbm").write_bytes(data[: ends[1] - 1] + data[ends[1] :])
    with pytest.warns(UserWarning, match="fails its checksum"):
        (frame,) = read_frames(tmp_path / "a.pbm")
    assert frame.valid_rows.tolist() == [True, True, False, True, True, True]
    np.testing.assert_array_equal(frame.counts, [*COUNTS[:2], 0 * COUNTS[2], *wide[3:]])


def test_reading_takes_no_more_memory_for_a_longer_file(tmp_path, counts):
    peaks = []
    for frames in (1, 5, 100):
        path = tmp_path / f"{frames}.pbm"
        path.write_bytes(
            recording([rows_message(counts, 0, 32, frame=k) for k in range(frames)])[0]
        )
        tracemalloc.start()
        assert sum(1 for _ in read_frames(path)) == frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize(
    "limits", [Limits(payload_bytes=10), Limits(frame_pixels=10), Limits(memory_bytes=10)]
)
def test_rows_over_a_limit_are_not_taken_for_damage(tmp_path, limits):
    (path := tmp_path / "run.pbm").write_bytes(small()[0])
    with pytest.raises(LimitError, match=r"over the limit .* under \[limits\]"):
        next(recording_facts(path, limits, 10))


def test_a_message_that_only_speaks_of_a_limit_is_damage(tmp_path):
    odd = [header(COUNTS, dtype="is over the limit"), COUNTS[0].tobytes()]
    (path := tmp_path / "run.pbm").write_bytes(recording([odd, rows_message(COUNTS, 0)])[0])
    kinds = [kind for kind, _ in recording_facts(path, Limits(), 10)]
    assert kinds == ["damage", "frame", "summary"]
