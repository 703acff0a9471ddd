"""Folders, units, names of exports, Ctrl-C and locales, as users expect them of any command."""

import json
import os
import re
import shutil

import numpy as np
import pytest
import tifffile

from pbmstream import read_result
from pbmstream.batch.local import pool_size
from pbmstream.storage.results import write_result
from rigs import press_ctrl_c, running
from support import PATIENCE_S, WINDOWS, assert_one_line_error, run_cli, run_process, simulate


@pytest.fixture
def two_days(tmp_path):
    for seed, day in enumerate(("monday", "tuesday")):
        (tmp_path / day).mkdir()
        np.savez(tmp_path / day / "scan.npz", simulate(seed=seed).frame().counts)
    return lambda *words: run_cli(*words, cwd=tmp_path)


def assert_each_tiff_is_its_results(folder):
    for path in folder.glob("*.h5"):
        np.testing.assert_array_equal(
            tifffile.imread(path.with_suffix(".tif")), read_result(path).eta
        )


@pytest.mark.parametrize("meanwhile", ["nothing", "exported again", "edited", "result deleted"])
def test_an_export_has_its_own_results_name(tmp_path, two_days, meanwhile):
    folder = tmp_path / "results/scan"
    two_days("process", "monday/scan.npz", "--format", "tif")
    original = (folder / "frame-000000.tif").read_bytes()
    if meanwhile == "edited":
        (folder / "frame-000000.tif").write_bytes(original := original + b"edited")
    if meanwhile == "result deleted":
        (folder / "frame-000000.h5").unlink()
    elif meanwhile != "nothing":
        two_days("export", "results")
    two_days("process", "tuesday/scan.npz")
    two_days("process", "tuesday/scan.npz", "--format", "TIFF")
    assert_each_tiff_is_its_results(folder)
    assert (folder / "frame-000000.tif").read_bytes() == original
    names = {"frame-000000.tif", "frame-000000-1.tif"} | (
        {"frame-000000.2.tif"} if meanwhile == "edited" else set()
    )
    assert {path.name for path in folder.glob("*.tif")} == names


def test_each_command_takes_a_whole_output_folder(tmp_path, recording, two_days):
    (tmp_path / "out/night").mkdir(parents=True)
    shutil.copy(recording, tmp_path / "out/night/recording-000000.pbm")
    for litter in ("alarms.jsonl", "logbook.sqlite", "night/._recording-000000.pbm"):
        (tmp_path / "out" / litter).write_text("x")
    flags = ("--out", "out", "--format", "tiff,hspy,ome-tiff")
    assert two_days("process", "out", *flags).stdout.endswith("4 written, 0 skipped, 0 failed\n")
    for suffix in ("tif", "hspy", "ome.tif"):
        shutil.copy(tmp_path / f"out/night/frame-000001.{suffix}", tmp_path / f"out/best.{suffix}")
    assert two_days("process", ".", *flags).stdout.endswith("2 written, 4 skipped, 0 failed\n")

    (tmp_path / "out/scan/frame-000007.h5").write_text("cut")
    shown = two_days("inspect", "out", "--json")
    assert len([json.loads(line) for line in shown.stdout.splitlines()]) == 7
    exported = two_days("export", "out", "--out", "pictures")
    assert len(list(tmp_path.glob("pictures/*/*.tif"))) == 6
    for done, summary in ((shown, "7 of 8 shown"), (exported, "6 of 7 exported")):
        assert done.returncode == 1
        assert "frame-000007.h5" in done.stderr
        assert summary in done.stderr
    assert_one_line_error(two_days("export", "monday"), "monday: this folder holds no result")


def test_streams_of_one_name_are_exported_apart(tmp_path, result):
    for day in ("monday", "tuesday"):
        write_result(result, tmp_path / day / "scan/frame-000000.h5")
    run_cli("export", "monday", "tuesday", "--out", "out", cwd=tmp_path)
    assert len(list(tmp_path.glob("out/*day/scan/frame-000000.tif"))) == 2


def test_out_may_name_one_file(tmp_path, two_days):
    done = two_days("process", "monday", "--out", "paper/figure.tif", "--layer", "dose")
    assert done.returncode == 0, done.stderr
    result = read_result(tmp_path / "results/scan/frame-000000.h5")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "paper/figure.tif"), result.dose)
    two_days("export", "results", "--out", "a.ome.TIFF", "--layer", "denoised")
    with tifffile.TiffFile(tmp_path / "a.ome.TIFF") as file:
        np.testing.assert_array_equal(file.asarray(), result.denoised())
        assert "the error bars are those of eta" in file.ome_metadata
    assert_one_line_error(two_days("export", "results", "--out", "b.tif", "--format", "csv"), "csv")
    two_days("process", "tuesday")
    assert_one_line_error(two_days("export", "results", "--out", "b.tif"), "there are 2")


def test_the_layer_applies_to_the_report(tmp_path, result):
    write_result(result, tmp_path / "a.h5")
    for layer in ("eta", "total"):
        run_cli("export", "a.h5", "--format", "png", "--layer", layer, cwd=tmp_path)
    assert (tmp_path / "a.png").read_bytes() != (tmp_path / "a-total.png").read_bytes()


def test_units_give_the_results_of_bare_numbers(two_days):
    bare = "--dwell 2e-6 --pixel-size 3e-9 --current-pa 1.6 --variation 0.1"
    spelled = "--dwell=2µs --pixel-size 3 nm --current-pa 0.0016nA --variation 10%"
    assert "1 written" in two_days("process", "monday", *bare.split()).stdout
    assert "1 skipped" in two_days("process", "monday", *spelled.split()).stdout
    assert_one_line_error(two_days("process", "monday", "--dwell", "3nm"), "--dwell", "not a time")


@pytest.mark.parametrize("command", ["process", "replay", "serve"])
def test_long_help_is_grouped(command):
    groups = re.split(r"^\w[\w ]+:$", run_cli(command, "--help").stdout, flags=re.M)
    assert len(groups) > 3
    assert max(len(re.findall(r"^  --", group, re.M)) for group in groups) <= 12


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_ctrl_c_prints_the_summary_so_far(tmp_path, jobs):
    run_cli("simulate", "--out", "a.npy", "--size", "8x32", "--frames", 300, cwd=tmp_path)
    (tmp_path / "0.npy").write_text("")
    with running("process", ".", "--axes", "fyxn", "--jobs", jobs, cwd=tmp_path) as process:
        assert process.stdout.readline().startswith("wrote")
        press_ctrl_c(process)
        said = process.stdout.read()
        assert process.wait(PATIENCE_S) == 130
        assert "0.npy: it is cut short" in process.log()
        assert "Traceback" not in process.log()
    written = int(re.search(r"(\d+) written, 0 skipped, 1 failed\n$", said)[1])
    on_disk = len(list(tmp_path.glob("results/a/*.h5")))
    assert on_disk - 1 <= written <= on_disk < 300


@pytest.mark.slow
def test_any_text_works_in_an_ascii_locale(tmp_path, counts):
    np.savez(tmp_path / "顕微鏡.npz", **{"Zähler": counts, "other": counts})
    (tmp_path / "a.toml").write_text('out\xa0= "Größe"', encoding="utf-8")
    locale = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    flags = ("--config", "a.toml", "--variable", "Zähler", "--format", "tiff")
    done = run_process("process", ".", *flags, cwd=tmp_path, env=locale)
    # A pipe on Windows has a code page, in which the rest of the name is escaped.
    shown = "wrote Größe" if WINDOWS else "wrote Größe/顕微鏡/frame-000000.h5"
    assert shown in done.stdout, done.stderr
    result = read_result(tmp_path / "Größe/顕微鏡/frame-000000.h5")
    assert (result.stream, result.source) == ("顕微鏡", "顕微鏡.npz")


def test_a_pool_on_windows_has_at_most_61_workers():
    assert [pool_size(128, "win32"), pool_size(8, "win32"), pool_size(128, "linux")] == [61, 8, 128]
