"""A run as one thing: its table, its stack, its beam, a span of it, and beside another."""

import csv
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from pbmstream import read_result
from pbmstream.storage.results import result_path, write_result
from support import run_cli

FRAME_S = 32 * 48 * 2e-6


def done(*arguments, cwd):
    ran = run_cli(*arguments, cwd=cwd)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


@pytest.fixture
def run(tmp_path):
    """Three frames of 1.6 pA, which steps up by 30% at the start of the last."""
    beam = "--beam step --variation 30% --event-pixel 3072 --current-pa 1.6"
    done(*f"simulate --out a.npy --size 32x48 --frames 3 {beam}".split(), cwd=tmp_path)
    (tmp_path / "lab.toml").write_text('dwell = "2us"\npixel_size = "3nm"')
    return done("process", "a.npy", "--config", "lab.toml", cwd=tmp_path)


def results(folder):
    return [read_result(path) for path in sorted(folder.glob("results/a/*.h5"))]


def test_process_takes_the_scan_from_its_configuration_and_ends_with_a_table(run, tmp_path):
    assert {(r.scan.dwell_s, r.scan.pixel_size_m) for r in results(tmp_path)} == {(2e-6, 3e-9)}
    current, error = re.search(r"\na +3 +0 +([\d.]+) ± ([\d.]+) pA", run).groups()
    assert float(current) == pytest.approx(1.6 * 1.1, abs=1.5 * float(error))
    assert max(map(len, run.splitlines())) <= 120
    done("process", "a.npy", "--config", "lab.toml", "--dwell", "1us", "--out", "b", cwd=tmp_path)
    assert read_result(tmp_path / "b/a/frame-000000.h5").scan.dwell_s == 1e-6


@pytest.mark.usefixtures("run")
def test_a_stack_holds_each_exposure_once_and_in_order(tmp_path):
    frames = results(tmp_path)
    done("process", "a.npy", "--config", "lab.toml", "--integrate", 3, cwd=tmp_path)
    ran = run_cli("export", "results/a", "--stack", "run.tif", cwd=tmp_path)
    assert "1 result(s)" in ran.stderr
    with tifffile.TiffFile(tmp_path / "run.tif") as file:
        assert np.array_equal(file.asarray(), [each.eta for each in frames])
        assert file.series[0].axes == "TYX"
        assert file.imagej_metadata["finterval"] == pytest.approx(FRAME_S)
        assert file.pages[0].get_resolution()[0] == pytest.approx(1e3 / 3)


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize(("step", "lines"), [("1ms", 10), ("2us", 3 * 32 * 48), ("1h", 1)])
def test_the_beam_of_a_run_is_one_table_at_any_step(tmp_path, step, lines):
    done("export", "results/a", "--beam", "beam.csv", "--step", step, cwd=tmp_path)
    with (tmp_path / "beam.csv").open() as file:
        rows = list(csv.DictReader(file))
    times, current, pixels = (
        np.array([row[name] for row in rows], float) for name in ("time_s", "current_pa", "pixels")
    )
    assert (len(rows), pixels.sum()) == (lines, 3 * 32 * 48)
    truth = np.mean([r.dose * r.scan.picoamps_per_dose for r in results(tmp_path)])
    assert np.average(current, weights=pixels) == pytest.approx(truth, rel=1e-5)
    if lines > 1:
        late = times > 2 * FRAME_S
        assert current[late].mean() / current[~late].mean() == pytest.approx(1.3, abs=0.08)


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("export results/a results/b --stack s.tif", "a run is one stream"),
        ("export results/b --beam s.csv", "has no dwell"),
        ("export results/a --stack s.png", "must end in .tif"),
        ("export results/a --beam s.csv --step 0", "--step goes with"),
        ("report results/a --compare results/b --html s.html", "both or neither a dwell"),
        ("report results --since yesterday", "takes a date like"),
        ("report results --until 2001-01-01", "until 2001-01-01 holds no results"),
        ("process a.npy --flyback 5us", "needs --dwell"),
    ],
)
def test_what_can_not_be_done_is_refused_with_its_cause(tmp_path, arguments, cause):
    shutil.copy(tmp_path / "a.npy", tmp_path / "b.npy")
    done("process", "b.npy", cwd=tmp_path)
    ran = run_cli(*arguments.split(), cwd=tmp_path)
    assert (ran.returncode, cause in ran.stderr) == (1, True), ran.stderr
    assert not list(tmp_path.glob("s.*"))


@pytest.mark.usefixtures("run")
def test_a_report_covers_only_its_span_of_dates(tmp_path):
    for day, result in enumerate(results(tmp_path), 1):
        noon = f"2026-03-0{day}T12:00:00"
        times = {"started": noon + "+00:00", "ended": noon + ".003+00:00"}
        write_result(replace(result, **times), result_path(tmp_path / "days", "a", result.frame))
    for span, frames, current in (
        ("--until 2026-03-02T23:00Z", 2, 1.6),
        ("--since 2026-03-03T00:00Z", 1, 2.08),
        ("--since 2026-02-01 --until 2026-03-04", 3, 1.76),
    ):
        text = done("report", "days", *span.split(), cwd=tmp_path)
        assert re.search(r"frames: +(\d+)", text)[1] == str(frames)
        charge = float(re.search(r"([\d.]+) pC", text)[1])
        assert charge == pytest.approx(current * frames * FRAME_S, rel=0.04)


def test_two_runs_lie_side_by_side(tmp_path):
    for name in ("steady", "ar1"):
        simulate = f"simulate --out {name}.pbm --stream <b>{name} --size 128 --beam {name}"
        done(*simulate.split(), cwd=tmp_path)
        done("process", f"{name}.pbm", "--out", name, cwd=tmp_path)
    text = done("report", "steady", "--compare", "ar1", "--html", "both.html", cwd=tmp_path)
    found = re.search(r"Allan deviation, 3.0 ms +under ([\d.]+)% +([\d.]+)%", text)
    steady, wandering = found.groups()
    assert 1 < float(steady) / (100 / (1500 * 20) ** 0.5) < 2  # over the particles' own shot noise
    assert float(steady) < float(wandering) / 3
    page = (tmp_path / "both.html").read_text(encoding="utf-8")
    assert "<th>&lt;b&gt;ar1 in ar1</th>" in page
    assert page.count('<polyline class="other"') == 1


def test_a_time_with_a_unit_means_the_same_as_its_count_of_steps(tmp_path):
    scan = ["simulate", "--size", 16, "--subacquisitions", 128, "--dwell", "128ns"]
    for name, flags in (
        ("a", "--tail 2ns --dead-time 1 ns --flyback 256ns"),
        ("b", "--tail 2 --dead-time 1 --flyback 2"),
    ):
        done(*scan, "--out", f"{name}.npy", *flags.split(), cwd=tmp_path)
    assert np.array_equal(np.load(tmp_path / "a.npy"), np.load(tmp_path / "b.npy"))


def test_help_starts_with_the_usual_flags_and_leaves_out_those_for_testing():
    text = run_cli("simulate", "--help").stdout
    assert re.findall(r"^(\S.*):$", text, re.M)[0] == "Usual options"
    assert "--reorder" not in text
