"""A file that is spoiled in several ways at once is read right, or says what is wrong."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from instruments.time_tags import tagger
from instruments.time_tags.tagger import FRAME, START, STOP, SYNC

COLS = 24
FAULTS = ("sync", "disorder", "mid-frame", "rows", "uneven", "count", "no roles", "wiring", "lag")
FAULTS += ("cut", "lost start", "lost stop", "lost frame", "bounce")
SPOILED = given(st.sets(st.sampled_from(FAULTS), max_size=5), st.integers(0, 2**32))


def spoil(faults, rng, path):
    """Write the file. Return the counts that it holds, and the options to read it with."""
    rows, model = int(rng.integers(10, 20)), str(rng.choice(list(tagger.MODELS)))
    frames = tagger.draw(tagger.specimen(rows + 3, COLS, rng.integers(99)), 4, rng.integers(99))
    lengths = [rows] * 4
    lengths[2] += int(rng.choice([-5, -1, 1, 3])) * ("uneven" in faults)
    frames = [frame[:length] for frame, length in zip(frames, lengths, strict=True)]
    lag = rng.uniform(-0.4, 2) * ("lag" in faults)
    frames = tagger.wind(frames) if lag else frames
    recording = tagger.scan(
        frames,
        flyback=int(rng.choice([1000, 6000, 20_000])),
        pause=int(rng.choice([0, 7000, 300_000])),
        frame_marker=rng.choice(["before", "with", "late", "after"]),
        serpentine=bool(lag),
        lag=lag,
    )
    truth = tagger.padded(frames, max(lengths))
    places = [(frame, row) for frame, length in enumerate(lengths) for row in range(length)]
    starts, end = recording.records[recording.where(START), 0], recording.records[-1, 0]
    if "lost start" in faults:
        recording.drop(START, line := rng.integers(rows, 3 * rows))
        truth[places[line]] = -1
    if "lost stop" in faults:
        recording.drop(STOP, rng.integers(3 * rows))
    if "lost frame" in faults:
        recording.drop(FRAME, 1)
    if "bounce" in faults:
        recording.add(rng.choice(recording.records[recording.where(START), 0], 3) + 100, START)
    if "sync" in faults:
        recording.add(np.arange(3, end, rng.choice([500, 2000, 100_000])), SYNC)
    if "cut" in faults:
        row = rng.integers(1, rows)
        recording.records = recording.records[recording.records[:, 0] < starts[row - rows] + 9000]
        truth[-1, row:] = -1
    if "mid-frame" in faults:
        row, inside = rng.integers(1, rows - 1), rng.integers(2)
        recording.begin_at(starts[row] + (9000 if inside else -900))
        truth[0, : row + inside] = -1
    if "disorder" in faults:
        recording.shuffle(rng.choice([20, 300]), rng.integers(99))
    if "wiring" in faults:
        wiring = 100 + rng.permutation([1, 2, 4, 8])
        recording.rewire(dict(zip((START, STOP, FRAME), wiring, strict=False)))
    tags = {"ImgHdr_PixY": rows}
    if "rows" in faults:
        tags["ImgHdr_PixY"] = int(rng.choice([rows - 1, rows + 1, rows // 2, 2 * rows + 1, 100]))
    if "count" in faults:
        tags["TTResult_NumberOfRecords"] = int(rng.choice([0, 500, 10**7]))
    if "no roles" in faults:
        tags |= dict.fromkeys(["ImgHdr_LineStart", "ImgHdr_LineStop", "ImgHdr_Frame"])
    recording.write(path, model, **tags)
    return truth, {"lag_s": lag * 2e-6}


def check(faults, seed, folder):
    truth, options = spoil(faults, np.random.default_rng(seed), folder / "a.ptu")
    got = tagger.read(folder / "a.ptu", **options)
    # With a frame marker lost, frames of unknown length can't always be told apart.
    if "lost frame" in faults and faults & {"uneven", "rows", "mid-frame", "cut"}:
        assert np.array_equal(got.frames, truth) or "frame marker" in got.warnings
    elif {"wiring", "lag"} <= faults and "wrong way round" in got.warnings:
        return  # a lag puts events in the flyback, which then can't be told from a line
    else:
        assert_array_equal(got.frames, truth)
    assert got.scan.dwell_s == pytest.approx(2e-6, rel=1e-4)


@settings(max_examples=25)
@SPOILED
def test_a_spoiled_file_is_read_right_or_says_what_is_wrong(tmp_path, faults, seed):
    check(faults, seed, tmp_path)


@pytest.mark.slow
@settings(max_examples=150)
@SPOILED
def test_many_spoiled_files(tmp_path, faults, seed):
    check(faults, seed, tmp_path)
