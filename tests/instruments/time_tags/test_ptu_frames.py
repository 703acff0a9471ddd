"""Which row each line is, and which way it runs."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from instruments.time_tags.tagger import (
    DWELL_NS,
    FRAME,
    START,
    STOP,
    draw,
    padded,
    read,
    scan,
    specimen,
    wind,
)
from pbmstream import InputError, read_result
from support import run_cli

pytestmark = pytest.mark.sweep

COUNTS = draw(specimen(12, 16), frames=4)
PERIOD = 16 * DWELL_NS + 4000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.ptu"


@pytest.mark.parametrize("frame_marker", ["before", "with", "late", "after"])
@pytest.mark.parametrize(("row", "into_line"), [(0, -500), (1, -500), (4, 9000), (11, -500)])
def test_a_recording_that_begins_mid_frame_has_its_rows_in_place(
    path, frame_marker, row, into_line
):
    recording = scan(COUNTS, frame_marker=frame_marker)
    got = read(recording.begin_at(recording.time_of(START, row) + into_line).write(path))
    first = row + (into_line > 0)
    assert_array_equal(got.frames, padded([COUNTS[0][first:], *COUNTS[1:]], 12, first))
    assert not got.warnings


@pytest.mark.parametrize("frame_marker", ["before", "after"])
@pytest.mark.parametrize("stated", [3, 6, 11, 13, 24, 500])
def test_the_frame_markers_outrank_the_stated_rows(path, frame_marker, stated):
    got = read(scan(COUNTS, frame_marker=frame_marker).write(path, ImgHdr_PixY=stated))
    assert_array_equal(got.frames, COUNTS)
    assert f"frames of 12 lines, where {stated} are stated" in got.warnings


@pytest.mark.parametrize(
    "lengths", [(20, 21, 20, 20), (20, 19, 20), (20, 4, 20, 33), (19, 20, 21, 18), (15, 20, 20)]
)
def test_frames_of_different_lengths_lose_no_line(path, lengths):
    frames = [frame[:n] for frame, n in zip(draw(specimen(33, 32), 4), lengths, strict=False)]
    got = read(scan(frames).write(path, ImgHdr_PixY=20))
    assert_array_equal(got.frames, padded(frames, max(lengths)))
    assert "frame markers show" in got.warnings


@pytest.mark.parametrize(("lengths", "stated"), [((6, 12, 6), 6), ((12, 1, 1, 1, 12), 12)])
def test_a_long_frame_is_not_taken_for_several_short_ones(path, lengths, stated):
    frames = [COUNTS[index % 4][:length] for index, length in enumerate(lengths)]
    got = read(scan(frames, pause=90_000 * (stated == 6)).write(path, ImgHdr_PixY=stated))
    assert_array_equal(got.frames, padded(frames, 12))


@pytest.mark.parametrize("begin", [0, 90_000])
def test_one_marker_may_both_start_and_stop_the_lines(path, begin):
    recording = scan(COUNTS, pause=9000).rewire({STOP: START}).begin_at(begin)
    first = 3 if begin else 0
    got = read(recording.write(path, ImgHdr_LineStop=1))
    assert_array_equal(got.frames, padded([COUNTS[0][first:], *COUNTS[1:]], 12, first))
    assert not got.warnings


def test_markers_that_always_ring_and_a_last_stop_that_is_lost_cost_nothing(path):
    recording = scan(COUNTS).drop(STOP, -1)
    starts = recording.records[recording.where(START), 0]
    recording.add(np.concatenate([starts + 50, starts + 100]), START)
    assert_array_equal(read(recording.write(path)).frames, COUNTS)


def test_a_lone_short_frame_says_how_it_was_placed(path):
    got = read(scan([COUNTS[0][5:]]).write(path, ImgHdr_PixY=12))
    assert_array_equal(got.frames, padded([COUNTS[0][5:]], 12, 5))
    assert "give --size" in got.warnings
    assert_array_equal(read(path, size=(7, 16)).frames[0], COUNTS[0][5:])


def test_a_recording_that_lasts_one_frame_may_straddle_two(path):
    halves = [COUNTS[0][6:], COUNTS[1][:6]]
    got = read(scan(halves).drop(FRAME, -1).write(path, ImgHdr_PixY=12))
    assert_array_equal(got.frames, padded(halves, 12, 6))


def test_dark_counts_before_the_first_line_show_that_it_is_row_0(path):
    recording = scan([COUNTS[0][:9]])
    recording.records[:, 0] += 10 * PERIOD
    got = read(recording.add([5000.0], 0).write(path, ImgHdr_PixY=12))
    assert_array_equal(got.frames[0], COUNTS[0][:9])


@pytest.mark.parametrize("lost", [[0], [1], [1, 2], [3]])
@pytest.mark.parametrize("pause", [0, 2 * PERIOD, 50_000])
def test_a_lost_frame_marker_does_not_join_two_frames(path, lost, pause):
    assert_array_equal(read(scan(COUNTS, pause=pause).drop(FRAME, lost).write(path)).frames, COUNTS)


@pytest.mark.parametrize("lost", [[1], [14], [24], [24, 25], [23], list(range(15, 22))])
def test_lines_that_lose_both_markers_are_missing_and_shift_no_other(path, lost):
    expected = np.concatenate(COUNTS)
    expected[lost] = -1
    got = read(scan(COUNTS).drop(START, lost).drop(STOP, lost).write(path))
    assert_array_equal(np.concatenate(got.frames), expected)


@pytest.mark.parametrize("source", [START, STOP])
@pytest.mark.parametrize("offset", [50, 9000, 20_000, 33_000, 35_000])
def test_a_stray_marker_moves_no_count(path, source, offset):
    recording = scan(COUNTS)
    recording.add([recording.time_of(START, 17) + offset], source)
    assert_array_equal(read(recording.write(path)).frames, COUNTS)


def test_a_scanner_that_waits_mid_frame_has_lost_no_lines(path):
    recording = scan(COUNTS)
    recording.records[recording.where(START)[17] :, 0] += 2 * PERIOD
    assert_array_equal(read(recording.write(path)).frames, COUNTS)


@pytest.mark.parametrize(("stated", "first"), [(12, 5), (16, 0), (11, 5)])
@pytest.mark.parametrize("pause", [90_000, 2 * PERIOD])
def test_pauses_stand_in_for_frame_markers(path, stated, first, pause):
    frames = [COUNTS[0][first:], *COUNTS[1:]]
    got = read(scan(frames, pause=pause, frame_marker=None).write(path, ImgHdr_PixY=stated))
    assert_array_equal(got.frames, padded(frames, 12, first))


def test_what_cannot_be_known_without_a_marker_is_named(path):
    assert "rolled" in read(scan(COUNTS, frame_marker=None).begin_at(90_000).write(path)).warnings
    assert "give --dwell" in read(scan(COUNTS).drop(STOP).write(path)).warnings
    assert_array_equal(read(path, scan_fields={"dwell_s": 2e-6}).frames, COUNTS)
    gap = scan(COUNTS, frame_marker=None).drop(START, slice(3, 9)).drop(STOP, slice(3, 9))
    got, expected = read(gap.write(path)), np.concatenate(COUNTS)
    expected[3:9] = -1
    assert_array_equal(np.concatenate(got.frames), expected)
    assert "fits nearly as well, from row 9 of frame 0 on" in got.warnings


@pytest.mark.parametrize("first_wait", [1, 2])
def test_a_scanner_that_waits_every_other_line_shifts_no_row(path, first_wait):
    recording = scan(COUNTS, frame_marker=None)
    for start in recording.where(START)[first_wait + 16 :: 2]:
        recording.records[start:, 0] += PERIOD // 2
    assert_array_equal(read(recording.write(path)).frames, COUNTS)


@pytest.mark.parametrize("factor", [0.5, 1.25, 1.7])
def test_a_scan_that_changes_speed_is_binned_and_named(path, factor):
    recording = scan(COUNTS)
    later, since = slice(recording.where(START)[24], None), recording.time_of(START, 24)
    recording.records[later, 0] = since + (recording.records[later, 0] - since) * factor
    got = read(recording.write(path, "multiharp-t2"))
    assert_array_equal(got.frames, COUNTS)
    assert f"24 of 48 lines last from {factor}" in got.warnings


def lag_of(got):
    return got.scan.meta.get("lag_s", 0) * 1e9 / DWELL_NS


def slanted(rows, cols):
    y, x = np.mgrid[:rows, :cols]
    return np.where((x + 1.37 * y) % 23 < 9, 2.5, 0.3)


def smooth(rows, cols):
    y, x = np.mgrid[:rows, :cols]
    return 0.3 + 4 * np.exp(-((x - 0.3 * cols) ** 2 + (y - 0.5 * rows) ** 2) / 150)


@pytest.mark.parametrize("image", [specimen(48, 48), slanted(48, 48), smooth(48, 48)])
@pytest.mark.parametrize("lag", [0, 0.5, -1.3, 4])
def test_serpentine_lag_is_estimated(path, image, lag):
    frames = wind(draw(image))
    got = read(scan(frames, serpentine=True, lag=lag, flyback=10_000).write(path))
    assert lag_of(got) == pytest.approx(lag, abs=0.2)
    assert ("corrected a lag" in got.notes) == bool(lag)
    assert not got.warnings


@pytest.mark.parametrize("serpentine", [True, False])
@pytest.mark.parametrize("lag", [2.5, -1])
def test_a_stated_lag_restores_every_count(path, serpentine, lag):
    frames = wind(COUNTS) if serpentine else COUNTS
    scan(frames, serpentine=serpentine, lag=lag, flyback=1000).write(path)
    assert_array_equal(read(path, lag_s=lag * 2e-6).frames, frames)
    assert lag_of(read(path, lag_s=0)) == 0
    with pytest.raises(InputError, match="longer than a line"):
        read(path, lag_s=2)


@pytest.mark.parametrize("lag", [0, 0.5])
def test_a_featureless_image_gets_no_invented_lag(path, lag):
    frames = draw(np.ones((48, 48)))
    got = read(scan(frames, serpentine=True, lag=lag).write(path))
    assert lag_of(got) == 0
    assert got.scan.serpentine
    assert "State it with --lag" in got.warnings


@pytest.mark.parametrize("serpentine", [True, False])
def test_the_image_outranks_the_header_on_the_lines_direction(path, serpentine):
    frames = draw(specimen(48, 48))
    got = read(scan(wind(frames) if serpentine else frames, serpentine=not serpentine).write(path))
    assert got.scan.serpentine == serpentine
    assert "against its header" in got.warnings


def test_process_corrects_a_stated_lag_and_keeps_the_warnings(path, tmp_path):
    scan(wind(COUNTS[:2]), serpentine=True, lag=1.5).write(path, ImgHdr_PixY=11)
    done = run_cli("process", path, "--out", tmp_path, "--lag", "3us", "--markers", "1,2,3")
    assert "corrected a lag of 1.50 pixels" in done.stdout + done.stderr
    result = read_result(tmp_path / "a" / "frame-000001.h5")
    assert_array_equal(result.total, COUNTS[1].sum(axis=-1))
    assert any("frames of 12 lines" in warning for warning in result.warnings)
