import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pbmstream import InputError, read_frames, read_result, reconstruct
from pbmstream.estimators.laws.detector import Detector
from pbmstream.protocol.limits import Limits
from pbmstream.results.result import LAYERS
from pbmstream.results.summary import summarise
from pbmstream.results.tally import Tally
from pbmstream.storage.paths import new_file, stream_folder
from pbmstream.storage.results import write_result
from support import ROOT, assert_same_final, run_cli

KEPT = ROOT / "tests" / "data" / "version1"


def test_a_result_is_read_back_whole(tmp_path, result):
    again = read_result(write_result(result, tmp_path / "frame.h5"))
    for name in (*LAYERS, "valid"):
        np.testing.assert_array_equal(getattr(again, name), getattr(result, name))
    for name in ("beam", "warnings", "scan", "method", "stream", "frame"):
        assert getattr(again, name) == getattr(result, name)
    assert again.warnings


def test_times_source_detector_and_shifts_are_read_back(tmp_path, result):
    described = {
        "detector": Detector(0.2, 1.5, 0.1, tail_std=0.01, origin="learned"),
        "scale_std": 0.02,
        "frames_tally": Tally(1, 2, 3, 4, 5, 6),
        "started": "2026-03-01T14:10:00.250+01:00",
        "ended": "2026-03-01T14:10:01.000+01:00",
        "source": "顕微鏡.npz",
    }
    arrays = {"shifts": np.ones((2, 2), "f4"), "frames_per_pixel": np.full((8, 12), 2, "u2")}
    again = read_result(write_result(replace(result, **described, **arrays), tmp_path / "a.h5"))
    assert {name: getattr(again, name) for name in described} == described
    for name, array in arrays.items():
        np.testing.assert_array_equal(getattr(again, name), array, strict=True)


def test_the_file_has_the_documented_layout(tmp_path, result):
    with h5py.File(write_result(result, tmp_path / "frame.h5")) as file:
        assert {name: file[name].dtype for name in LAYERS} == dict.fromkeys(LAYERS, np.float32)
        assert file["valid"].dtype == bool
        assert json.loads(file.attrs["scan"])["dwell_s"] == 2e-6
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        np.testing.assert_array_equal(data[data.attrs["signal"]], result.eta)
        assert data["x"][1] == 2.5e-9


def test_version_1_files_still_open():
    expected = json.loads((KEPT / "expected.json").read_text(encoding="utf-8"))
    frames = list(read_frames(KEPT / "recording.pbm"))
    assert [hashlib.sha256(frame.counts.tobytes()).hexdigest() for frame in frames] == expected[
        "counts"
    ]
    assert [np.flatnonzero(~frame.valid_rows).tolist() for frame in frames] == [[], [2]]
    result = read_result(KEPT / "result.h5")
    assert {
        k: hashlib.sha256(getattr(result, k).tobytes()).hexdigest() for k in expected["layers"]
    } == expected["layers"]
    assert result.scan == frames[1].scan
    assert (result.stream, result.frame, result.scan.meta) == ("kept ü", 1, {"operator": "Zoë"})
    assert result.warnings[0].startswith("missing rows")
    assert (result.started, result.scale_std, result.detector.origin) == ("", 0, "assumed")


def test_other_files_and_later_versions_are_named(tmp_path, result):
    path = write_result(result, tmp_path / "frame.h5")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="not a whole pbmstream result"):
        read_result(tmp_path / "cut.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="upgrade"):
        read_result(path)


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_taken_name_gets_a_suffix(tmp_path, result, monkeypatch, hard_links):
    def refuse(*_):
        raise PermissionError("as on a FAT disk")

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "frame-000000.h5").write_text("earlier")
    names = [write_result(result, tmp_path / "frame-000000.h5").name for _ in range(2)]
    assert names == ["frame-000000-1.h5", "frame-000000-2.h5"]
    assert (tmp_path / "frame-000000.h5").read_text(encoding="utf-8") == "earlier"
    assert_same_final(read_result(tmp_path / names[0]), result)
    assert len(list(tmp_path.iterdir())) == 3


def test_a_failed_write_leaves_nothing(tmp_path):
    def write():
        with new_file(tmp_path / "a.h5") as target:
            target.temporary.write_text("half")
            raise OSError("full")

    with pytest.raises(OSError, match="full"):
        write()
    assert list(tmp_path.iterdir()) == []


@given(st.text(min_size=1, max_size=300), st.text(min_size=1, max_size=5))
@example("..", ".")
@example("../../etc", "/abs")
@example("C:\\Windows", "a:b")
@example("NUL.txt", "com1")
@example("a.", "a%2E")
@example("alarms.jsonl", " ")
def test_no_stream_name_leads_outside_the_output_folder(name, other):
    for text in (name, other):
        folder = stream_folder(Path("out"), text)
        windows = PureWindowsPath("out", folder.name)
        assert folder.parts == windows.parts == ("out", folder.name)
        assert not set(folder.name) & set('<>:"/\\|?*')
        assert folder.name.isprintable()
        assert folder.name == folder.name.strip(". ")
        assert folder.name.split(".")[0].lower() not in ("nul", "com1")
        assert folder.name != "alarms.jsonl"
        assert len(folder.name.encode()) <= 100
    assert (stream_folder(Path(), name) == stream_folder(Path(), other)) == (name == other)


def test_ordinary_stream_names_are_kept():
    assert stream_folder(Path("out"), "Probe 7_größe-2.5").name == "Probe 7_größe-2.5"


def test_a_result_says_whether_its_dose_was_measured(tmp_path, result):
    blank = reconstruct(np.zeros((4, 4, 9), np.uint8), 20)
    paths = [write_result(each, tmp_path / "frame.h5") for each in (result, blank)]
    assert [read_result(path).measured for path in paths] == [True, False]
    assert "the dose was not measured" in run_cli("inspect", paths[1]).stdout


def test_declared_sizes_are_checked_before_reading(tmp_path, result):
    path = write_result(result, tmp_path / "frame.h5")
    with pytest.raises(InputError, match="frame_pixels = 50"):
        read_result(path, Limits(frame_pixels=50))
    with h5py.File(path, "r+") as file:
        del file["total"]
        file.create_dataset("total", (60000, 60000), "f4", chunks=True)
    with pytest.raises(InputError, match=r"60000×60000.*frame_pixels"):
        read_result(path)
    with h5py.File(path, "r+") as file:
        del file["total"]
        file["total"] = h5py.ExternalLink(write_result(result, tmp_path / "other.h5"), "total")
    with pytest.raises(InputError, match="points elsewhere"):
        read_result(path)


def test_a_result_of_version_2_still_opens():
    kept = KEPT.with_name("result2")
    expected = json.loads((kept / "expected.json").read_text(encoding="utf-8"))
    result = read_result(kept / "result.h5")
    layers = {
        k: hashlib.sha256(getattr(result, k).tobytes()).hexdigest() for k in expected["layers"]
    }
    kinds, particles = [each.kind for each in result.findings], summarise(result)["total_particles"]
    assert {"layers": layers, "kinds": kinds, "particles": round(particles)} == expected
