import json
import re
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import pbmstream
from pbmsim.comparison import mse
from pbmstream import estimators, instruments, read_result
from pbmstream.cli import COMMANDS
from rigs import ask_to_stop, running
from support import assert_one_line_error, fetch, outside_data, run_cli, run_process, wait_until


def test_the_public_names_are_these():
    """A name may be added here, and never taken away."""
    public = {
        pbmstream: "BeamModel Detector InputError LostSamples PbmstreamError Result Scan "
        "SendTimeout Sender Subscriber __version__ attach estimators "
        "read_frames read_result reconstruct",
        estimators: "conventional dft_nulling lqm neyman_pmf qm reference_dose "
        "sequential_dose trml",
        instruments: "RowBlock ScanMode TimeTagConverter WaveformConverter survey_waveform",
    }
    for module, names in public.items():
        assert module.__all__ == names.split()
        assert all(getattr(module, name) for name in module.__all__)


@pytest.mark.parametrize(
    "statement",
    ["from pbmstream import Sender, Subscriber, Scan", "import pbmstream.cli as c; c.build_app()"],
)
def test_clients_and_help_do_not_load_numba(statement):
    assert (
        subprocess.run(
            [sys.executable, "-c", f"{statement}; import sys; sys.exit('numba' in sys.modules)"]
        ).returncode
        == 0
    )


def test_help_lists_every_command():
    assert re.findall(r"^  (\w+)  ", run_cli("--help").stdout, re.M) == list(COMMANDS)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("proces a.npy", "No such command"),
        ("serve --lisen x", "--lisen"),
        ("serve --listen 5555", "not an address"),
        ("serve --config absent.toml", "absent.toml"),
        (
            "serve --out file/inside --listen tcp://127.0.0.1:* --publish tcp://127.0.0.1:*",
            "can't write to",
        ),
        ("simulate", "--to ADDR or --out FILE"),
        ("simulate --out a.pbm --example 7", "from 1 to 6"),
        ("simulate --out a.pbm --correlation 1", "correlation"),
        ("simulate --out a.pbm --size 0", "--size"),
        ("simulate --out a.pbm --image absent.png", "absent.png"),
        ("process absent.npy", "absent.npy: no such file"),
        ("process file", "type is unknown"),
        ("process cube.npy --dose 0", "dose must be positive"),
        ("process cube.npy --axes yxz", "order of yxn"),
        ("process cube.npy --method sequential", "must be told"),
        ("process cube.npy --format gif", "format must be"),
        ("process cube.npy --out file", "file"),
        ("process cube.npy --current-pa 1", "--dwell"),
        ("replay file --speed fast", "--speed"),
        ("inspect cube.npy", "`pbmstream process` reads it"),
        ("export cube.npy", "is not a result file"),
        ("serve --http 127.0.0.1:0", "add --monitor"),
        ("process cube.npy --sample-rate 100", "in hertz"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, counts, line, cause):
    (tmp_path / "file").write_text("")
    np.save(tmp_path / "cube.npy", counts)
    done = run_cli(*line.split(), cwd=tmp_path)
    done.stderr = re.sub(r"^note: .*\n", "", done.stderr)
    assert_one_line_error(done, cause)


def test_the_demo_ends_with_a_table_and_a_picture(tmp_path):
    done = run_process("demo", "--size", "200x256", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    errors = {
        name: float(value)
        for name, value in re.findall(r"[│|] (\w[\w ]*?) +[│|] ([\d.]+)", done.stdout)
    }
    assert errors["refined"] < errors["TRML"] < errors["conventional"]
    with Image.open(next(tmp_path.glob("pbmstream-demo/*/comparison.png"))) as picture:
        assert picture.width == 1360


@pytest.mark.slow
def test_the_live_demo_serves_the_page_until_stopped(tmp_path):
    with running("demo", "--live", "--size", 64, cwd=tmp_path) as demo:
        url = wait_until(lambda: re.search(r"http://\S+", demo.stdout.readline()), "the address")[0]
        wait_until(lambda: json.loads(fetch(url + "api/state")[1])["state"] == "live", "rows")
        ask_to_stop(demo)
        demo.communicate()
        assert demo.returncode == 0, demo.log()


def test_the_beams_stripes_go_and_the_specimens_stay(serve, tmp_path):
    rig, image = serve(), outside_data("micrographs/nanowires.png")
    assert (
        run_cli(
            "simulate", "--image", image, "--to", rig.listen, "--truth", tmp_path / "t.npz"
        ).returncode
        == 0
    )
    result = rig.result()
    with np.load(tmp_path / "t.npz") as truth:
        rows, cols, dose = truth["eta"].mean(axis=1), truth["eta"].mean(axis=0), truth["dose"][0]
    assert mse(result.eta.mean(axis=1), rows) < 0.01 * mse(result.total.mean(axis=1) / 20, rows)
    assert mse(result.eta.mean(axis=0), cols) < 0.01 * cols.var()  # the wires stand upright
    assert mse(result.dose, dose) < 0.6


def test_export_writes_each_format_beside_the_result(tmp_path):
    run_cli("simulate", "--out", "a.npz", "--size", "24x32", cwd=tmp_path)
    run_cli("process", "*.npz", "--pixel-size", 1e-9, cwd=tmp_path)
    formats = [
        word for name in ("tiff", "ome-tiff", "hspy", "csv", "png") for word in ("--format", name)
    ]
    assert run_cli("export", "results/a/frame-000000.h5", *formats, cwd=tmp_path).returncode == 0
    found = {path.name.partition(".")[2] for path in tmp_path.glob("results/a/frame-000000.*")}
    assert found == {"h5", "tif", "ome.tif", "hspy", "csv", "png"}
    assert read_result(tmp_path / "results/a/frame-000000.h5").scan.pixel_size_m == 1e-9


@pytest.mark.slow
def test_the_study_runs_every_experiment(tmp_path):
    Image.fromarray(np.add.outer(np.arange(24), np.arange(48)).astype(np.uint8)).save(
        tmp_path / "ramp.png"
    )
    done = run_process("study", "--quick", "--image", "ramp.png", "--out", ".", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    tables = json.loads((tmp_path / "study.json").read_text())
    assert [row["example"] for row in tables["Dose MSE"]] == [1, 2, 3, 4, 5, 6]
    for row in tables["Image MSE against the dose error ε"]:
        assert row["conventional"] == pytest.approx(row["closed form"], rel=0.06)
    drawn = {path.stem for path in tmp_path.glob("*.png")}
    assert drawn == {
        "ramp",
        "dose-error",
        "dose",
        "rounds",
        "examples",
        "wrong-correlation",
        "image-and-beam",
    }


@pytest.mark.slow
def test_the_benchmark_reports_each_figure_beside_its_floor():
    done = run_process("bench", "--quick", "--json", "--size", "8x128", "--subacquisitions", 50)
    report = json.loads(done.stdout)
    figures = {each["name"]: each for each in report["measurements"]}
    assert figures["serve"]["floor_name"] == "bare PUSH/PULL"
    assert (
        figures["reconstruct"]["ratio"]
        == figures["reconstruct"]["value"] / figures["reconstruct"]["floor"]
    )
    assert report["headroom"] == pytest.approx(figures["serve --record"]["value"] / 0.5)
    assert figures["memory for an open frame"]["value"] <= 128
