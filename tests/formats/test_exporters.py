import csv
import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from rsciio import hspy
from rsciio import tiff as rosetta_tiff

from pbmstream import reconstruct
from pbmstream.formats.exporters import export, export_path
from pbmstream.storage.results import write_result
from support import HOSTILE, run_cli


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


def test_the_layer_yield_is_eta(tmp_path, result):
    path = result.save(tmp_path / "a.tif", "yield")
    np.testing.assert_array_equal(tifffile.imread(path), result.eta)
    assert export_path(tmp_path / "a.h5", "tiff", "yield") == tmp_path / "a.tif"


def test_a_denoised_panel_says_where_to_measure(result):
    (axes,) = [
        each for each in result.plot("denoised").axes if "Denoised" in each.get_title("left")
    ]
    assert axes.get_xlabel().endswith("belong to the undenoised yield")


def test_an_export_that_is_there_already_is_not_said_to_be_written(counts, tmp_path):
    path = reconstruct(counts).save(tmp_path / "frame.h5")
    first, second = (run_cli("export", path).stdout for _ in range(2))
    assert first == f"wrote {tmp_path / 'frame.tif'}\n"
    assert second == f"already done: {tmp_path / 'frame.tif'}\n"
