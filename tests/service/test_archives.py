import json
import shutil
import sys
from contextlib import suppress

import numpy as np
import psutil
import pytest

from pbmstream import read_result
from pbmstream.service import pacing
from pbmstream.service.link import Link
from pbmstream.service.replay import FramePicks, file_messages, replay
from pbmstream.storage.importers import ImportOptions
from pbmstream.stream.limits import Limits
from pbmstream.stream.result import LAYERS
from rigs import running
from support import PATIENCE_S, assert_one_line_error, run_cli, wait_until


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "night.pbm"
    flags = ("--size", "16x64", "--frames", 4, "--stream", "night", "--rate", 1024)
    assert run_cli("simulate", "--out", path, *flags).returncode == 0
    return path


def results(folder):
    return {path.relative_to(folder): read_result(path) for path in sorted(folder.glob("*/*.h5"))}


def assert_identical(folder, other):
    ours, theirs = results(folder), results(other)
    assert ours.keys() == theirs.keys()
    for name, result in ours.items():
        for layer in LAYERS:
            np.testing.assert_array_equal(getattr(result, layer), getattr(theirs[name], layer))


@pytest.mark.parametrize(
    ("speed", "picks", "seconds"), [(1, None, 4), (8, None, 0.5), (1, "0,3", 2)]
)
def test_replay_keeps_the_recorded_pace(serve, recording, monkeypatch, speed, picks, seconds):
    waits = []
    monkeypatch.setattr(pacing.Pacer, "wait", lambda _, delay: waits.append(delay))
    with Link(serve().listen) as link:
        replay(
            [file_messages([recording], ImportOptions(), Limits(), FramePicks(picks), True)],
            link,
            speed,
            None,
        )
    assert sum(waits) == pytest.approx(seconds - 1 / 16 / speed, abs=1e-3)


def test_the_pacer_does_not_let_delays_add_up(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds + 0.3

    monkeypatch.setattr(pacing, "time", clock := Clock())
    pacer = pacing.Pacer()
    for _ in range(10):
        pacer.wait(1.0)
    assert clock.now == pytest.approx(10.3)


def test_replay_picks_frames_and_numbers_each_pass_on(serve, recording):
    rig = serve()
    flags = ("--speed", "max", "--frames", "1-2", "--passes", 2, "--stream", "again")
    assert run_cli("replay", recording, "--to", rig.listen, *flags).returncode == 0
    frames = [rig.result(stream="again") for _ in range(4)]
    assert [result.frame for result in frames] == [1, 2, 3, 4]
    np.testing.assert_array_equal(frames[0].eta, frames[2].eta)
    assert_one_line_error(
        run_cli("replay", recording, "--to", rig.listen, "--frames", "9"), "no rows to send"
    )


def test_replay_loops_until_stopped(serve, recording):
    rig = serve()
    with running("replay", recording, "--to", rig.listen, "--speed", 20, "--loop"):
        assert rig.expect("frame", frame=9)["missing_rows"] == 0


def test_replay_sends_an_imported_file(serve, counts, tmp_path):
    rig = serve()
    np.save(tmp_path / "cube.npy", counts.transpose(2, 0, 1))
    assert (
        run_cli(
            "replay", tmp_path / "cube.npy", "--to", rig.listen, "--dose", 21, "--dwell", 1e-6
        ).returncode
        == 0
    )
    result = rig.result(stream="cube")
    assert (result.scan.dose, result.scan.dwell_s) == (21, 1e-6)
    np.testing.assert_array_equal(result.total, counts.sum(-1))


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
    dask = {"command": [sys.executable, "-m", "dask"], "cwd": tmp_path}
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    address_file = tmp_path / "scheduler.json"
    stack.enter_context(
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
        for _ in range(2)
    ]
    wait_until(lambda: all("Registered to" in worker.log() for worker in workers), "the workers")

    run = stack.enter_context(
        running("process", *files, "--out", tmp_path / "cluster", "--scheduler", address)
    )
    for _ in range(8):
        assert run.stdout.readline().startswith("wrote")
    workers[0].kill()
    assert len(list((tmp_path / "cluster").glob("*/*.h5"))) < 43
    assert run.communicate()[0].endswith("1 failed\n")
    assert "missing.pbm: no such file" in run.log()
    assert run_cli("process", *files[:2], "--out", tmp_path / "local").stdout.endswith(
        "43 written, 0 skipped, 0 failed\n"
    )
    assert_identical(tmp_path / "cluster", tmp_path / "local")


@pytest.mark.parametrize("victim", ["worker", "parent"])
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
