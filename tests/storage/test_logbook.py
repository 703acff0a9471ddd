import json
import math
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from folders import SCAN, START_S, report, store
from pbmsim.beams import Beam
from pbmstream import reconstruct
from pbmstream.results.result import LAYERS
from pbmstream.storage.logbook import reading, writing
from pbmstream.storage.logbook.database import open_logbook
from pbmstream.storage.logbook.episodes import episodes
from pbmstream.storage.logbook.measurement import read_entry
from pbmstream.storage.results import result_path, write_result
from rigs import running
from support import ROOT, simulate, wait_until

KEPT = ROOT / "tests" / "data"
FRAME_PARTICLES = 20 * 32 * 64
KILLED_IN_A_COMMIT = """
import os, sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("PRAGMA cache_size = 1")
database.execute("DELETE FROM frames")
database.execute("INSERT INTO notes VALUES ('large', zeroblob(1000000))")
os._exit(9)
"""


@pytest.fixture(scope="module")
def steady():
    microscope = simulate(beam=Beam("steady"), **SCAN)
    return reconstruct(microscope.frame().counts, scan=microscope.scan)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def frames_delivered(out, stream="run"):
    """The total and the dose map's sum, in frames."""
    with open_logbook(out) as database:
        total = reading.doses(database)[stream].particles().value
        mapped = reading.dose_map(database, stream).dose.sum()
    return round(total / FRAME_PARTICLES, 1), round(float(mapped) / FRAME_PARTICLES, 1)


def first_rows(result, rows):
    missing = (np.arange(32) >= rows)[:, None] & result.valid
    layers = {name: np.where(missing, np.nan, getattr(result, name)) for name in LAYERS}
    return replace(result, valid=~missing, **layers)


def take_in(out, path):
    with open_logbook(out, write=True) as database:
        writing.add_entries(database, out, [read_entry(out, path)])


def all_episodes(out):
    with open_logbook(out) as database:
        return episodes(database, None, -math.inf, math.inf, 100)[0][::-1]


def test_each_exposure_counts_once_however_many_results_it_has(out, steady):
    store(out, first_rows(steady, 16))
    store(out, steady)  # resumed after a timeout
    store(out, steady)  # processed again
    store(out, replace(steady, frames=2))
    store(out, steady, start_s=START_S + 500)  # a new acquisition under the same name
    _, rows = report(out)
    assert [row["counted"] for row in rows].count("1") == 2
    assert len(rows) == 5
    assert frames_delivered(out) == (2, 2)


def later_rows(result, first):
    missing = (np.arange(32) < first)[:, None] & result.valid
    layers = {name: np.where(missing, np.nan, getattr(result, name)) for name in LAYERS}
    return replace(result, valid=~missing, **layers)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("restart_s", [3, 4])  # queued rows may all arrive in the last instant
def test_the_parts_of_a_rejoined_frame_add_nothing_to_it(out, steady, order, restart_s):
    results = [
        (first_rows(steady, 16), 0, 1),
        (later_rows(steady, 16), restart_s, 4 - restart_s),
        (steady, 0, 4),
    ]
    for result, start_s, seconds in (results[index] for index in order):
        path = store(out, result, start_s=START_S + start_s, seconds=seconds)
        take_in(out, path)
    assert frames_delivered(out) == (1, 1)


def test_a_scan_that_begins_as_an_aborted_one_ends_counts_too(out, steady):
    take_in(out, store(out, first_rows(steady, 16)))
    take_in(out, store(out, steady, start_s=START_S + 1))
    assert frames_delivered(out) == (1.5, 1.5)


def test_a_corrected_dwell_corrects_an_imported_frames_times(out, steady):
    for dwell_s in (2.0, 2e-6):
        result = replace(steady, scan=replace(steady.scan, dwell_s=dwell_s), started="", ended="")
        path = write_result(result, result_path(out, "run", 0))
        take_in(out, path)
    with open_logbook(out) as database:
        (first_s,) = database.execute("SELECT first_s FROM fields").fetchone()
        table = reading.beam_table(database, "run", first_s - 5000, first_s - 400)[0]
    assert first_s == pytest.approx(path.stat().st_mtime - 32 * 64 * 2e-6, abs=1e-3, rel=0)
    assert len(table) == 0


def test_a_partial_result_that_is_completed_in_place_counts_once(out, steady):
    store(out, steady, frame=0)
    path = store(out, first_rows(steady, 8), frame=1)
    report(out)
    path.unlink()
    store(out, steady, frame=1)
    with open_logbook(out, write=True) as database:
        assert not writing.add_entries(database, out, [read_entry(out, path)])
        assert reading.streams(database)[0]["lost_frames"] == 0
    assert frames_delivered(out) == (2, 2)


@pytest.mark.parametrize("few", [0, 500])
def test_the_logbook_follows_the_files(out, steady, monkeypatch, few):
    monkeypatch.setattr(writing, "_FEW_FRAMES", few)
    paths = [store(out, steady, frame=number) for number in range(4)]
    (out / "run" / "other.h5").write_text("not a result")
    done, rows = report(out)
    assert len(rows) == 4
    assert "left out" in done.stderr
    paths[1].unlink()
    done, rows = report(out)
    assert [row["frame"] for row in rows] == ["0", "2", "3"]
    assert "1 frame number(s) have no result" in done.stdout
    assert frames_delivered(out)[0] == 3
    with open_logbook(out) as database:
        assert reading.doses(database)["run"].particles().high > 4 * FRAME_PARTICLES
    assert report(out, "--rebuild")[1] == rows
    assert frames_delivered(out) == (3, 3)


def test_a_full_logbook_drops_its_oldest_rows_and_keeps_the_total(out, steady, monkeypatch):
    for name, most in (("MOST_FRAMES", 3), ("MOST_BINS", 12), ("MOST_MAPS", 1)):
        monkeypatch.setattr(writing, name, most)
    for number in range(6):
        path = store(out, steady, "run" if number else "old", number)
        os.utime(path, (START_S + number,) * 2)
    for _ in range(2):
        done, rows = report(out)
        assert [row["frame"] for row in rows] == ["3", "4", "5"]
        assert "the logbook is full" in done.stdout
        assert frames_delivered(out) == (5, 5)
    with open_logbook(out) as database:
        assert database.execute("SELECT count(*) FROM beam WHERE level = 0").fetchone()[0] <= 12
        assert reading.dose_map(database, "old") is None
        table, _, step_s = reading.beam_table(database, "run", START_S, START_S + 60)
    assert (len(table), step_s) == (5, 5)  # a coarser scale stands in


def test_a_folder_of_the_first_release_is_taken_in(out):
    (out / "kept").mkdir(parents=True)
    shutil.copy(KEPT / "version1" / "result.h5", out / "kept" / "frame-000001.h5")
    stopped = "late (still raised when the processor stopped)"
    lines = [("raised", "late", 10), ("cleared", "late", 14), ("raised", "late", 20)]
    with (out / "alarms.jsonl").open("w") as file:
        for state, message, time in [*lines, ("cleared", stopped, 9000)]:
            alarm = {"kind": "backlog", "stream": None, "state": state, "message": message}
            print(json.dumps(alarm | {"time": START_S + time}), file=file)
        file.write('{"kind": "half a li')
    (row,) = report(out)[1]
    assert (row["stream"], row["started"], row["missing_rows"]) == ("kept ü", "", "1")
    assert float(row["total_particles_low"]) < float(row["total_particles"])
    extents = [episode["extent"] for episode in all_episodes(out)]
    assert extents == ["for 4.0 s, cleared", "still raised when the processor stopped"]


@pytest.mark.parametrize("sample", ["logbook1", "logbook2"])
def test_a_stored_logbook_still_opens(out, sample):
    out.mkdir()
    shutil.copy(KEPT / sample / "logbook.sqlite", out)
    expected = json.loads((KEPT / sample / "expected.json").read_text(encoding="utf-8"))
    with open_logbook(out) as database:
        (stream,) = reading.streams(database)
        name = stream["name"]
        table = reading.beam_table(database, name, stream["first_s"], stream["last_s"])[0]
        found = {
            "stream": name,
            "frames": [row["frame"] for row in reading.frame_list(database, name, 0, 9)[0]],
            "particles": round(reading.doses(database)[name].particles().value),
            "mapped": round(float(reading.dose_map(database, name).dose.sum(dtype=float))),
            "highest_pa": round(table[:, 5].max(), 3),
        }
    assert found | {"episodes": [e["extent"] for e in all_episodes(out)]} == expected


@pytest.mark.parametrize("fault", ["garbage", "cut", "later version", "a folder"])
def test_report_is_right_whatever_is_wrong_with_the_logbook(out, steady, fault):
    store(out, steady)
    rows, path = report(out)[1], out / "logbook.sqlite"
    if fault == "later version":
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 3")
    elif fault == "a folder":
        path.unlink()
        path.mkdir()
    else:
        path.write_bytes(path.read_bytes()[:9000] if fault == "cut" else b"garbage" * 999)
    before = path.is_file() and path.read_bytes()
    done, again = report(out)
    assert again == rows
    assert "logbook" in done.stderr
    assert (before == (path.is_file() and path.read_bytes())) == (fault not in ("garbage", "cut"))


def test_a_writer_killed_in_a_commit_leaves_the_logbook_as_it_was(out, steady):
    store(out, steady)
    report(out)
    with running(
        "-c", KILLED_IN_A_COMMIT, out / "logbook.sqlite", command=[sys.executable]
    ) as killed:
        assert killed.wait() == 9
    assert (out / "logbook.sqlite-journal").exists()
    with open_logbook(out) as database:
        assert reading.frame_list(database, "run", 0, 9)[1] == 1


@pytest.mark.slow
def test_a_killed_processor_loses_no_result_and_little_of_an_episode(serve_process, serve, out):
    rig, microscope = serve_process(), simulate(beam=Beam("steady"))
    for frame in range(3):
        rig.send(microscope.frame().counts, frame=frame, scan={"dose": 15})
        rig.expect("frame", frame=frame)
    wait_until(lambda: [e for e in all_episodes(out) if e["last_frame"] == 2], "the episode")
    rig.send(microscope.frame().counts, frame=3, scan={"dose": 15})
    rig.expect("frame", frame=3)
    rig.process.kill()
    rig.exit_status()
    serve().stop()
    assert frames_delivered(out) == (4, 4)
    (episode,) = all_episodes(out)
    assert (episode["kind"], episode["outcome"]) == ("beam_current", "processor stopped")
    assert episode["first_frame"] == 0 < 2 <= episode["last_frame"]
    assert episode["extreme"] == pytest.approx(1 / 3, abs=0.2)


def test_a_locked_logbook_costs_no_result_and_catches_up(serve, out, counts, monkeypatch):
    monkeypatch.setattr("pbmstream.storage.logbook.database._LOCK_WAIT_S", 0.01)
    rig = serve()
    with closing(sqlite3.connect(out / "logbook.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        for frame in range(3):
            rig.send(counts, frame=frame)
        assert rig.expect("frame", frame=2)["path"]
        assert "locked" in rig.expect("alarm", kind="logbook_failed")["message"]
    rig.stop()
    assert rig.server.status().write_errors == 0
    with open_logbook(out) as database:
        assert reading.frame_list(database, "run", 0, 9)[1] == 3


def test_the_logbook_can_be_switched_off(serve, out, counts):
    rig = serve(logbook=False)
    rig.send(counts)
    rig.expect("frame")
    rig.stop()
    assert not list(out.glob("logbook*"))
