from contextlib import closing

import numpy as np
import pytest

from pbmstream import read_result, reconstruct
from pbmstream.storage.packing import Packer
from pbmstream.storage.recording import RecordingFile, encode_record
from support import assert_same_final, end_message, rows_message, run_cli, simulate

pytestmark = pytest.mark.sweep

NOON = 1.8e9


@pytest.fixture
def frames():
    microscope = simulate((16, 32), n=50)
    return [microscope.frame().counts for _ in range(3)]


def record(path, frames, rows, start_s=0.0, end=False, stream="run"):
    """`rows` are counted through the frames, and arrive ten in a second."""
    messages = [rows_message(frames[k // 16], k % 16, frame=k // 16, stream=stream) for k in rows]
    with closing(RecordingFile(path)) as file:
        for k, parts in enumerate(messages + [end_message(stream)] * end):
            file.append(encode_record(parts, NOON + start_s + k / 10, Packer()))


@pytest.mark.parametrize(
    "parts",
    [
        [range(24), range(24, 48)],
        [range(20), range(20, 26), range(26, 48)],
        [range(26), range(22, 48)],  # rows that were written again after a failed write
        [range(16), range(16, 48)],  # only the group to integrate is split
    ],
)
def test_a_split_frame_is_one_result_whatever_the_order_of_the_files(tmp_path, frames, parts):
    names = [f"{k}.pbm" for k in range(len(parts))]
    for name, rows in zip(names, parts, strict=True):
        record(tmp_path / name, frames, rows, rows.start / 10)
    record(tmp_path / "whole.pbm", frames, range(48))
    done = run_cli("process", *names[::-1], "--integrate", 3, cwd=tmp_path)
    assert done.stdout.endswith("4 written, 0 skipped, 0 failed\n")
    assert "frame 1 carries on from 0.pbm" in done.stderr
    joined = read_result(tmp_path / "results/run/frame-000001.h5")
    assert_same_final(joined, reconstruct(frames[1]))
    assert joined.warnings == []
    again = run_cli("process", "whole.pbm", "--integrate", 3, cwd=tmp_path)
    assert again.stdout.endswith("0 written, 4 skipped, 0 failed\n")


@pytest.mark.parametrize("why", ["a day apart", "ended", "other counts", "other stream"])
def test_parts_of_two_scans_are_kept_apart(tmp_path, frames, why):
    record(tmp_path / "a.pbm", frames, range(8), end=why == "ended")
    first = 6 if why == "other counts" else 8
    later = {"start_s": 86400 if why == "a day apart" else 1}
    later["stream"] = "other" if why == "other stream" else "run"
    record(tmp_path / "b.pbm", frames[1:], range(first, 16), **later)
    run_cli("process", "a.pbm", "b.pbm", cwd=tmp_path)
    rows = [read_result(path).valid[:, 0] for path in tmp_path.glob("results/*/*.h5")]
    found = sorted(np.flatnonzero(valid).tolist() for valid in rows)
    assert found == [list(range(8)), list(range(first, 16))]
