import json
import shutil
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest

from pbmstream import read_result
from pbmstream.results.result import LAYERS
from rigs import running
from support import PATIENCE_S, run_cli, wait_until


def results(folder):
    return {path.relative_to(folder): read_result(path) for path in sorted(folder.glob("*/*.h5"))}


def assert_identical(folder, other):
    ours, theirs = results(folder), results(other)
    assert ours.keys() == theirs.keys()
    for name, result in ours.items():
        for layer in LAYERS:
            np.testing.assert_array_equal(getattr(result, layer), getattr(theirs[name], layer))


def test_inspect_shows_streams_frames_gaps_and_damage(tmp_path):
    flags = ("--size", "16x8", "--frames", 2, "--abort", 26, "--repeat", 0.3, "--stream", "a\x1bb")
    run_cli("simulate", "--out", tmp_path / "a.pbm", *flags)
    with (tmp_path / "a.pbm").open("ab") as file:
        file.write(b"PBMr cut")
    facts = json.loads(run_cli("inspect", tmp_path / "a.pbm", "--json").stdout)
    assert facts["streams"] == {"a\x1bb": 2}
    assert [frame["gaps"] for frame in facts["frames"]] == [[], [[10, 15]]]
    assert facts["frames"][0]["scan"]["dose"] == 20
    assert facts["messages"] == 26 + facts["repeated"] > 26
    assert [(damage["length"], damage["reason"]) for damage in facts["damage"]] == [
        (8, "the file is cut short")
    ]
    text = run_cli("inspect", tmp_path / "a.pbm").stdout
    assert "16 rows of 8 pixels, 200 sub-acquisitions, dwell 2.00 µs, stated dose 20," in text
    assert "frame 1: 6 missing, at row(s) 10-15" in text
    assert "\x1b" not in text


def test_a_rerun_skips_what_is_done_and_one_bad_file_stops_nothing(recording, counts, tmp_path):
    (tmp_path / "bad.npy").write_bytes(b"\x93NUMPY")
    np.save(tmp_path / "cube.npy", counts)
    files, out = (tmp_path / "bad.npy", recording, tmp_path / "cube.npy"), tmp_path / "out"
    done = run_cli("process", *files, "--out", out, "--jobs", 2)
    assert done.returncode == 1
    assert "5 written, 0 skipped, 1 failed" in done.stdout
    assert "bad.npy: it is cut short" in done.stderr.splitlines()[-1]

    (out / "night/frame-000002.h5").unlink()
    np.save(tmp_path / "cube.npy", counts[::-1])
    done = run_cli("process", *files[1:], "--out", out, "--format", "tiff")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "2 written, 3 skipped, 0 failed")
    assert (out / "cube/frame-000000-1.h5").exists()
    assert len(list(out.glob("night/*.tif"))) == 4

    assert (
        "4 written" in run_cli("process", recording, "--out", out, "--method", "sequential").stdout
    )
    assert read_result(out / "night/frame-000003-1.h5").method == "sequential"


def start_cluster(tmp_path, stack, size):
    dask = {"command": [sys.executable, "-m", "dask"], "cwd": tmp_path}
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    address_file = tmp_path / "scheduler.json"
    scheduler = stack.enter_context(
        running("scheduler", *loopback, "--port", 0, "--scheduler-file", address_file, **dask)
    )
    wait_until(
        lambda: address_file.exists() and address_file.read_text().endswith("}"), "the scheduler"
    )
    address = json.loads(address_file.read_text())["address"]
    workers = [
        stack.enter_context(
            running("worker", address, *loopback, "--nthreads", 1, "--no-nanny", **dask)
        )
        for _ in range(size)
    ]
    wait_until(lambda: all("Registered to" in worker.log() for worker in workers), "the workers")
    return address, scheduler, workers


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, stack):
    files = [tmp_path / "a.pbm", tmp_path / "b.npy", tmp_path / "missing.pbm"]
    run_cli(
        "simulate",
        "--out",
        files[0],
        "--size",
        96,
        "--frames",
        40,
        "--stream",
        "a",
        "--subacquisitions",
        50,
    )
    run_cli("simulate", "--out", files[1], "--size", 48, "--frames", 3)
    address, _, workers = start_cluster(tmp_path, stack, 2)
    run = stack.enter_context(
        running("process", *files, "--out", tmp_path / "cluster", "--scheduler", address)
    )
    headings = (line for line in run.stdout if not line.startswith(" "))
    for _ in range(8):
        assert next(headings).startswith("wrote")
    workers[0].kill()
    assert len(list((tmp_path / "cluster").glob("*/*.h5"))) < 43
    assert run.communicate()[0].endswith("1 failed\n")
    assert "missing.pbm: no such file" in run.log()
    assert run_cli("process", *files[:2], "--out", tmp_path / "local").stdout.endswith(
        "43 written, 0 skipped, 0 failed\n"
    )
    assert_identical(tmp_path / "cluster", tmp_path / "local")


@pytest.mark.slow
def test_a_cluster_with_no_worker_left_says_what_it_waits_for(tmp_path, stack):
    run_cli("simulate", "--out", tmp_path / "a.pbm", "--size", 16, "--frames", 300)
    address, _, (worker,) = start_cluster(tmp_path, stack, 1)
    arguments = ("process", "a.pbm", "--scheduler", address)
    first = stack.enter_context(running(*arguments, cwd=tmp_path))
    assert first.stdout.readline().startswith("wrote")
    assert "waiting for a worker" not in first.log()
    worker.kill()
    wait_until(lambda: f"`dask worker {address}`" in first.log(), "the note in mid-run")
    second = stack.enter_context(running(*arguments, cwd=tmp_path))
    wait_until(lambda: f"`dask worker {address}`" in second.log(), "the note at the start")


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_lost_scheduler_is_one_error_after_the_summary(tmp_path, stack, stop):
    run_cli("simulate", "--out", tmp_path / "a.pbm", "--size", 16, "--frames", 300)
    address, scheduler, _ = start_cluster(tmp_path, stack, 1)
    run = stack.enter_context(running("process", "a.pbm", "--scheduler", address, cwd=tmp_path))
    assert run.stdout.readline().startswith("wrote")
    getattr(scheduler, stop)()
    assert run.stdout.read().endswith("0 skipped, 0 failed\n")
    assert run.wait(PATIENCE_S) == 1
    (error,) = (line for line in run.log().splitlines() if line.startswith("pbmstream:"))
    assert f"scheduler at {address} was lost" in error
    assert "Traceback" not in run.log()


@pytest.mark.parametrize("victim", ["worker", "parent"])
@pytest.mark.slow
def test_killing_one_of_the_processes_of_a_job_leaves_none_behind(recording, tmp_path, victim):
    copies = [shutil.copy(recording, tmp_path / f"{k}.pbm") for k in range(300)]
    with running("process", *copies, "--out", tmp_path / "out", "--jobs", 2) as process:
        assert process.stdout.readline()
        children = psutil.Process(process.pid).children()
        worker = next(each for each in children if "spawn_main" in " ".join(each.cmdline()))
        (worker if victim == "worker" else process).kill()
        process.communicate(timeout=PATIENCE_S)
        assert victim == "parent" or "a worker process was killed" in process.log()
    wait_until(lambda: not any(map(is_alive, children)), "the workers to leave")


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
