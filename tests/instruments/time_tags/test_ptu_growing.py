"""A .ptu file that is read while it is written."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from instruments.time_tags.tagger import START, collect, draw, read, scan, specimen, wind
from pbmstream import InputError
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.ptu import source as ptu
from support import outside_data

pytestmark = pytest.mark.sweep

COUNTS = draw(specimen(24, 48), frames=4)


class Writer:
    """Each wait adds a piece, which ends anywhere within a tag or a record."""

    def __init__(self, finished, path, pieces=20, reserve=False):
        self.data, self.path, self.reserve = finished.read_bytes(), path, reserve
        self.written, self.step = 0, len(self.data) // pieces | 1

    def __call__(self):
        if self.written >= len(self.data):
            return False
        self.written += 301 if self.written < 1500 else self.step
        if self.reserve:
            self.path.write_bytes(self.data[: self.written // 4 * 4].ljust(len(self.data), b"\0"))
        else:
            self.path.write_bytes(self.data[: self.written])
        return True

    def follow(self):
        return ptu.PtuSource(self.path, ImportOptions(), wait=self)


def mid_frame():
    recording = scan(COUNTS)
    return recording.begin_at(recording.time_of(START, 9) + 7000)


FILES = {
    "plain": lambda path: scan(COUNTS).write(path, TTResult_NumberOfRecords=0),
    "mid-frame": lambda path: mid_frame().write(path, "picoharp-t2"),
    "wrong rows": lambda path: scan(COUNTS).shuffle(500).write(path, ImgHdr_PixY=20),
    "lagging": lambda path: scan(wind(COUNTS), serpentine=True, lag=1.2).write(path),
    "real": lambda path: outside_data("ptu/ptu_stack_FLIM_z1.ptu"),
}


@pytest.mark.parametrize(("name", "reserve"), [*((name, False) for name in FILES), ("plain", True)])
def test_a_followed_file_gives_the_counts_of_the_finished_one(tmp_path, caplog, name, reserve):
    finished = FILES[name](tmp_path / "finished.ptu")
    writer = Writer(finished, tmp_path / "a.ptu", reserve=reserve)
    source = writer.follow()
    assert writer.written < 0.8 * len(writer.data)
    assert_array_equal(collect(source).frames, read(finished, None).frames)
    assert not caplog.text


def test_rows_go_before_a_long_frame_ends_and_a_wrong_guess_is_owned_up_to(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(ptu, "PATIENCE_S", -1)
    writer = Writer(mid_frame().write(tmp_path / "finished.ptu"), tmp_path / "a.ptu")
    blocks = writer.follow().blocks()
    next(blocks)
    assert writer.written < 0.15 * len(writer.data)
    assert len(list(blocks)) == 4 * 24 - 10 - 1
    assert "Run `pbmstream process`" in caplog.text


def test_the_last_row_goes_when_the_writer_stalls(tmp_path, monkeypatch):
    monkeypatch.setattr(ptu, "STALL_S", -1)
    path, rows, seen_at_wait = scan(COUNTS).write(tmp_path / "a.ptu"), [], []
    source = ptu.PtuSource(path, ImportOptions(), wait=lambda: seen_at_wait.append(len(rows)))
    for block in source.blocks():
        rows.append(block.counts)
    assert seen_at_wait == [96]
    assert np.sum(rows) == np.sum(COUNTS)


def test_a_stall_just_after_a_stop_marker_loses_no_lagging_event(tmp_path, monkeypatch):
    monkeypatch.setattr(ptu, "STALL_S", -1)
    data = scan(COUNTS, lag=1.5).write(tmp_path / "finished.ptu").read_bytes()
    stops = np.flatnonzero(np.frombuffer(data, "<u4") >> 25 == 66)
    path, ends = tmp_path / "a.ptu", iter([4 * stops[60] + 4, len(data)])

    def wait():
        return bool((end := next(ends, 0)) and path.write_bytes(data[:end]))

    source = ptu.PtuSource(path, ImportOptions(subacquisitions=8, lag_s=3e-6), wait=wait)
    assert_array_equal(collect(source).frames, COUNTS)


def test_a_file_that_is_begun_again_is_named(tmp_path):
    path = scan(COUNTS).write(tmp_path / "a.ptu")
    source = ptu.PtuSource(path, ImportOptions(), wait=lambda: scan(COUNTS[:1]).write(path))
    with pytest.raises(InputError, match="became shorter"):
        list(source.blocks())
