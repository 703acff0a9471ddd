import struct
import sys
from contextlib import closing

import numpy as np
import ptufile
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pbmstream import InputError, PbmstreamError, Scan, read_result
from pbmstream.formats.importers import ImportOptions, open_source
from pbmstream.instruments import TimeTagConverter
from support import assert_one_line_error, outside_data, run_cli

pytestmark = pytest.mark.sweep

SCAN = Scan(4, 6, 5)
COUNTS = np.random.default_rng(0).poisson(0.7, (2, 4, 6, 5))
START, STOP, FRAME = 1, 2, 4


def tags(counts=COUNTS, jitter=40, flyback=90, dwell=103, markers=START | STOP | FRAME):
    """Records for those counts on channel 1, with others on channel 0 and in the flyback."""
    rng, records, now = np.random.default_rng(1), [], 1000
    for frame in counts:
        for row in frame:
            ticks = dwell * len(row) + int(rng.integers(jitter + 1))
            records += [(now, -1, START), (now + ticks, -1, STOP), (now + 5, 0, 0)]
            records += [(now + ticks + flyback // 2, 1, 0)] * (flyback > 0)
            for index, count in enumerate(row.ravel()):
                first, last = (-(-k * ticks // row.size) for k in (index, index + 1))
                records += [(now + int(t), 1, 0) for t in rng.integers(first, last, count)]
            now += ticks + flyback
        records.append((now, -1, FRAME))
    records = np.array(sorted(records, key=lambda record: record[0]))
    records[:, 2] &= markers
    return records


def convert(records, cuts=(), **options):
    converter = TimeTagConverter(SCAN, **{"channels": [1]} | options)
    blocks = [b for chunk in np.split(records, sorted(cuts)) for b in converter.feed(*chunk.T)]
    frames = np.full(COUNTS.shape, -1)
    for frame, row, counts in blocks + converter.finish():
        frames[frame, row] = counts[0]
    return frames, converter


CUTS = st.lists(st.integers(0, 250), max_size=12) | st.just(range(250))


@given(CUTS)
def test_jittered_lines_with_flyback_are_binned_wherever_the_chunks_are_cut(cuts):
    frames, converter = convert(tags(), cuts)
    np.testing.assert_array_equal(frames, COUNTS)
    assert converter.unplaced == 8


@given(CUTS)
def test_start_markers_alone_will_do(cuts):
    with_flyback = convert(
        tags(jitter=0, markers=START), cuts, line_stop=0, frame_change=0, line_ticks=618
    )
    back_to_back = convert(tags(jitter=0, flyback=0, markers=START | FRAME), cuts, line_stop=0)
    np.testing.assert_array_equal(with_flyback[0], COUNTS)
    np.testing.assert_array_equal(back_to_back[0], COUNTS)


def test_every_channel_counts_unless_some_are_chosen():
    assert convert(tags(), channels=None)[0].sum() == COUNTS.sum() + 8


def test_picosecond_ticks_lose_no_precision():
    records = tags(dwell=10**12 + 3)
    records[:, 0] += 2**62
    np.testing.assert_array_equal(convert(records)[0], COUNTS)


def test_a_lost_marker_does_not_shift_the_rows_after_it():
    records, expected = tags(jitter=0), COUNTS.copy()
    lost = [np.flatnonzero(records[:, 2] == START)[1], np.flatnonzero(records[:, 2] == STOP)[6]]
    expected[0, 1] = -1
    np.testing.assert_array_equal(convert(np.delete(records, lost, axis=0))[0], expected)


@pytest.mark.parametrize(
    ("shape", "options", "lost"),
    [
        ({"markers": START}, {"line_stop": 0, "line_ticks": 618}, [(START, 2)]),
        ({"markers": START, "flyback": 0}, {"line_stop": 0}, [(START, 2)]),
        ({}, {}, [(STOP, 1), (START, 2)]),
    ],
)
def test_the_line_period_shows_where_markers_were_lost(shape, options, lost):
    records, expected = tags(jitter=0, **shape), COUNTS.copy()
    places = [np.flatnonzero(records[:, 2] == marker)[line] for marker, line in lost]
    expected[0, 2] = -1
    frames, _ = convert(np.delete(records, places, axis=0), **options)
    np.testing.assert_array_equal(frames, expected)


@pytest.mark.parametrize(("marker", "line"), [(START, 0), (START, 2), (STOP, 2)])
def test_a_marker_that_bounces_is_one_marker(marker, line):
    records = tags()
    echo = records[records[:, 2] == marker][line] + (1, 0, 0)
    at = np.searchsorted(records[:, 0], echo[0])
    np.testing.assert_array_equal(convert(np.insert(records, at, echo, axis=0))[0], COUNTS)


def test_a_pause_of_whole_lines_between_frames_is_no_loss():
    records = tags(jitter=0, markers=START | STOP)
    records[np.flatnonzero(records[:, 2] == START)[4] :, 0] += 2 * 708
    records[records[:, 0] == 1000 + 4 * 708, 0] += 2 * 708
    np.testing.assert_array_equal(convert(records, frame_change=0)[0], COUNTS)


@given(CUTS)
def test_records_a_little_out_of_order_are_waited_for(cuts):
    records = tags()
    delays = np.random.default_rng(0).integers(0, 60, len(records))
    shuffled = records[np.argsort(records[:, 0] + delays)]
    np.testing.assert_array_equal(convert(shuffled, cuts, disorder_ticks=60)[0], COUNTS)
    np.testing.assert_array_equal(convert(shuffled)[0], COUNTS)


def test_an_event_for_a_row_that_has_gone_is_an_error():
    converter = TimeTagConverter(SCAN)
    assert len(converter.feed([0, 600], [-1, -1], [START, STOP])) == 1
    with pytest.raises(InputError, match="pass disorder_ticks"):
        converter.feed([595], [0], [0])


def test_a_frame_marker_ends_a_short_frame():
    frames, _ = convert(tags([COUNTS[0, :2], COUNTS[1]]))
    np.testing.assert_array_equal(frames[1], COUNTS[1])
    assert (frames[0, 2:] == -1).all()


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (tags(markers=0), "no line markers"),
        (tags()[::-1], "run backwards"),
        (tags() / 1e9, "integer"),
        (tags(0 * COUNTS, jitter=0, dwell=3), "too few for 5"),
    ],
)
def test_tags_that_cannot_be_binned_are_named(records, cause):
    with pytest.raises(InputError, match=cause):
        convert(records)


def binned(path, **options):
    with closing(open_source(path, ImportOptions(**options))) as source:
        rows = np.concatenate([block.counts for block in source.blocks()])
    return rows.reshape(-1, source.scan.rows, *rows.shape[1:]), source.scan


@pytest.mark.parametrize("n", [None, 1, 200])
def test_a_real_t3_file_sums_to_ptufiles_own_image(n):
    path = outside_data("ptu/ptu_stack_FLIM_z1.ptu")
    frames, scan = binned(path, subacquisitions=n)
    np.testing.assert_array_equal(frames.sum(-1), ptufile.imread(path).sum(axis=(-1, -2)))
    assert frames.sum() == 150_363
    assert (scan.dwell_s, scan.pixel_size_m) == pytest.approx((6.3317e-6, 0.146326e-6), rel=1e-4)


def test_processing_photon_counts_warns_that_they_carry_no_dose_information(tmp_path):
    done = run_cli("process", outside_data("ptu/ptu_stack_FLIM_z1.ptu"), "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("carry no dose information") == 5
    assert sum(read_result(path).total.sum() for path in tmp_path.glob("*/*.h5")) == 150_363


def test_a_real_t2_file_without_markers_is_named(tmp_path):
    done = run_cli("process", outside_data("ptu/hydraharp_v20_t2.ptu"), "--out", tmp_path)
    assert_one_line_error(done, "no line markers")


def write_t2(path, records):
    """A HydraHarp T2 file, with an overflow of its 25-bit clock in the first line."""
    words, wraps = [], 0
    for time, channel, marker in records.tolist():
        time += 2**25 - 1300
        if time >> 25 > wraps:
            words.append(1 << 31 | 63 << 25 | (time >> 25) - wraps)
            wraps = time >> 25
        words.append((1 << 31 | marker << 25 if marker else channel << 25) | time % 2**25)
    whole = {
        "Measurement_Mode": 2,
        "Measurement_SubMode": 3,
        "ImgHdr_Dimensions": 3,
        "ImgHdr_PixX": 6,
    }
    whole |= {"ImgHdr_PixY": 4, "ImgHdr_LineStart": 1, "ImgHdr_LineStop": 2, "ImgHdr_Frame": 3}
    whole |= {"ImgHdr_BiDirect": 1, "TTResultFormat_TTTRRecType": 0x01010204}
    whole |= {"TTResultFormat_BitsPerRecord": 32, "TTResult_NumberOfRecords": len(words)}
    head = b"".join(struct.pack("<32siIq", k.encode(), -1, 0x10000008, v) for k, v in whole.items())
    head += struct.pack("<32siId", b"MeasDesc_GlobalResolution", -1, 0x20000008, 1e-9)
    head += struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)
    path.write_bytes(b"PQTTTR\0\0" + b"1.0.00\0\0" + head + np.array(words, "<u4").tobytes())


def test_a_serpentine_t2_scan_is_read(tmp_path):
    write_t2(tmp_path / "a.PTU", tags())
    frames, scan = binned(tmp_path / "a.PTU", subacquisitions=5, channels=(1,))
    np.testing.assert_array_equal(frames, COUNTS)
    assert scan.serpentine
    assert scan.flyback_pixels == pytest.approx(0.85, abs=0.15)
    with pytest.raises(InputError, match=r"channel 5 has no events; these have: \[0, 1\]"):
        binned(tmp_path / "a.PTU", channels=(5,))


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    write_t2(tmp_path / "a.ptu", tags())
    monkeypatch.setitem(sys.modules, "ptufile", None)
    with pytest.raises(PbmstreamError, match=r'pip install ".\[ptu\]"'):
        binned(tmp_path / "a.ptu")
