import csv
import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image
from rsciio import hspy
from rsciio import tiff as rosetta_tiff

from pbmstream import InputError, read_frames, read_result, reconstruct
from pbmstream.storage.exporters import export
from pbmstream.storage.paths import new_file, stream_folder
from pbmstream.storage.results import write_result
from pbmstream.stream.result import LAYERS
from support import ROOT, assert_same_final, run_cli, simulate

HOSTILE = "=$\\frac{$ <b>&amp;\n\0 顕微鏡"
KEPT = ROOT / "tests" / "data" / "version1"


@pytest.fixture
def result():
    microscope = simulate(
        (8, 12),
        dwell_s=2e-6,
        pixel_size_m=2.5e-9,
        serpentine=True,
        flyback_pixels=3,
        meta={"k": HOSTILE},
    )
    return replace(
        reconstruct(microscope.frame().counts, 50, scan=microscope.scan), stream=HOSTILE, frame=3
    )


def test_a_result_is_read_back_whole(tmp_path, result):
    again = read_result(write_result(result, tmp_path / "frame.h5"))
    for name in (*LAYERS, "valid"):
        np.testing.assert_array_equal(getattr(again, name), getattr(result, name))
    for name in ("beam", "warnings", "scan", "method", "stream", "frame"):
        assert getattr(again, name) == getattr(result, name)
    assert again.warnings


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
    expected = json.loads((KEPT / "expected.json").read_text())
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


def test_other_files_and_later_versions_are_named(tmp_path, result):
    path = write_result(result, tmp_path / "frame.h5")
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="not a whole pbmstream result"):
        read_result(tmp_path / "cut.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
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
    assert (tmp_path / "frame-000000.h5").read_text() == "earlier"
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


@pytest.mark.parametrize(("size", "scale"), [(2.5e-10, 0.00025), (3e-5, 30)])
def test_tiff_has_imagejs_calibration(tmp_path, result, size, scale):
    result = replace(result, scan=replace(result.scan, pixel_size_m=size))
    path = export(result, "tiff", tmp_path / "a.tif")
    with tifffile.TiffFile(path) as file:
        np.testing.assert_array_equal(file.asarray(), result.eta)
        assert file.pages[0].resolution == pytest.approx((1 / scale, 1 / scale))
        assert json.loads(file.imagej_metadata["Info"])["stream"] == HOSTILE
    (signal,) = rosetta_tiff.file_reader(path)
    assert [(axis["scale"], axis["units"]) for axis in signal["axes"]] == [
        (pytest.approx(scale), "µm")
    ] * 2


def test_ome_tiff_has_its_calibration(tmp_path, result):
    with tifffile.TiffFile(export(result, "ome-tiff", tmp_path / "a.ome.tif", "dose")) as file:
        np.testing.assert_array_equal(file.asarray(), result.dose)
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
    assert (image["Pixels"]["PhysicalSizeX"], image["Pixels"]["PhysicalSizeXUnit"]) == (
        pytest.approx(0.0025),
        "µm",
    )
    assert json.loads(image["Description"])["stream"] == HOSTILE


def test_hyperspy_files_have_their_calibration(tmp_path, result):
    (signal,) = hspy.file_reader(export(result, "hspy", tmp_path / "a.hspy"))
    np.testing.assert_array_equal(signal["data"], result.eta)
    axes = [(axis["name"], axis["size"], axis["scale"], axis["units"]) for axis in signal["axes"]]
    assert axes == [("y", 8, pytest.approx(2.5), "nm"), ("x", 12, pytest.approx(2.5), "nm")]


def test_the_beam_table_follows_time(tmp_path, result):
    with export(result, "csv", tmp_path / "a.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert len(lines) == 96
    turn = lines[12]
    assert (turn["row"], turn["col"], float(turn["time_s"])) == (
        "1",
        "11",
        pytest.approx(15 * 2e-6),
    )
    assert float(turn["current_pa"]) == pytest.approx(
        result.dose[1, 11] * 1.602176634e-19 / 2e-6 * 1e12
    )


@pytest.mark.parametrize("blank", [False, True])
def test_the_report_is_drawn_whatever_the_frame_holds(tmp_path, result, blank):
    result = reconstruct(np.zeros((1, 1, 1))) if blank else result
    with Image.open(export(result, "png", tmp_path / "a.png")) as picture:
        assert np.asarray(picture.convert("L")).std() > 20


def test_a_folder_of_results_is_exported_under_each_streams_name(tmp_path, result):
    for name in "ab":
        write_result(result, tmp_path / name / "frame.h5")
    done = run_cli("export", "a", "b", "--layer", "conventional", "--out", "both", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name in "ab":
        image = tifffile.imread(tmp_path / "both" / name / "frame-conventional.tif")
        np.testing.assert_allclose(image, result.total / result.dose.mean(), rtol=1e-6)


def test_a_result_says_whether_its_dose_was_measured(tmp_path, result):
    blank = reconstruct(np.zeros((4, 4, 9), np.uint8), 20)
    paths = [write_result(each, tmp_path / "frame.h5") for each in (result, blank)]
    assert [read_result(path).measured for path in paths] == [True, False]
    assert "the dose was not measured" in run_cli("inspect", paths[1]).stdout
