"""What differs between Linux, macOS and Windows, and between versions of our libraries."""

import json
import os
import re
import runpy
import stat
import subprocess
import sys
import tomllib
from importlib.metadata import version
from types import SimpleNamespace

import numpy as np
import pytest
from packaging.requirements import Requirement

from folders import store
from pbmstream import Scan, Sender, read_result
from pbmstream.storage import paths
from rigs import running
from support import (
    ANY_PORT,
    PATIENCE_S,
    ROOT,
    WINDOWS,
    assert_one_line_error,
    fetch,
    run_cli,
    wait_until,
)

windows_only = pytest.mark.skipif(not WINDOWS, reason="only Windows behaves so")
# Elsewhere, quicker tests cover the same ground.
slow_except_on_windows = (lambda test: test) if WINDOWS else pytest.mark.slow
TEXT = "Größe 2 ± 1 cm²"
LOG_AND_READ_THE_CONSOLE = f"""
import ctypes, logging, msvcrt, os, sys
from pbmstream.logs import logging_to_stderr
os.dup2(os.open("CONOUT$", os.O_RDWR), 2)
sys.stderr = open(2, "w", encoding="utf-8", closefd=False)  # as Python has it in a console
with logging_to_stderr():
    logging.getLogger("pbmstream").warning({TEXT!a})
screen, console = ctypes.create_unicode_buffer(200), ctypes.c_void_p(msvcrt.get_osfhandle(2))
count = ctypes.byref(ctypes.c_ulong())
ctypes.windll.kernel32.ReadConsoleOutputCharacterW(console, screen, 199, 0, count)
print(ascii(screen.value))
"""
READ_A_PIPE_WHILE_SCIPY_LOADS = """
from concurrent.futures import ThreadPoolExecutor
from pbmstream.portable_io import take_stdin
reading = ThreadPoolExecutor().submit(take_stdin().readall)
import scipy.linalg
print("loaded", flush=True)
print(reading.result().hex())
"""


@windows_only
def test_the_log_is_legible_in_a_console():
    with running("-c", LOG_AND_READ_THE_CONSOLE, command=[sys.executable]) as process:
        assert ascii(TEXT)[1:-1] in process.stdout.read(), process.log()


def test_a_pipe_is_read_byte_for_byte_and_holds_up_no_import():
    data, options = bytes(range(256)) + b"\r\n\x1a\n", {"stdin": subprocess.PIPE, "text": False}
    arguments = ("-c", READ_A_PIPE_WHILE_SCIPY_LOADS)
    with running(*arguments, command=[sys.executable], **options) as process:
        assert process.stdout.readline().strip() == b"loaded"
        assert process.communicate(data, PATIENCE_S)[0].strip().decode() == data.hex()


@slow_except_on_windows
def test_the_processors_own_page_opens_a_result(serve_process, tmp_path, result):
    store(tmp_path / "out", result)
    url = serve_process("--monitor", "--http", "127.0.0.1:0").addresses["monitor"] + "api/"
    wait_until(lambda: json.loads(fetch(url + "history")[1]).get("streams"), "the logbook")
    assert json.loads(fetch(url + "result?id=1&denoised=1")[1])["frame"] == 0
    assert fetch(url + "export?id=1&format=csv")[0] == 200


def test_wildcards_are_expanded_where_no_shell_does_it(tmp_path, counts, monkeypatch):
    (folder := tmp_path / "run [1]").mkdir()
    for name in "ab":
        np.save(folder / f"{name}.npy", counts[:4])
    monkeypatch.setattr("pbmstream.cli.sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    done = run_cli("process", folder / "*.npy", "--axes", "yxn", "--jobs", 1, cwd=tmp_path)
    assert "2 written" in done.stdout, done.stderr


def test_a_folder_that_leaves_no_room_for_the_results_paths_is_refused_at_the_start(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("pbmstream.server.preflight.LONGEST_INNER_PATH", 300)
    done = run_cli("serve", "--out", tmp_path, "--listen", ANY_PORT, "--publish", ANY_PORT)
    assert_one_line_error(done, "choose a shorter --out")
    assert not list(tmp_path.iterdir())


def test_no_path_in_the_output_folder_is_longer_than_the_start_has_tried(tmp_path):
    temporary = paths.NewFile(paths.stream_folder(tmp_path, "é/" * 100) / "frame.h5").temporary
    assert len(os.fsencode(temporary.relative_to(tmp_path))) <= paths.LONGEST_INNER_PATH


def test_a_partial_result_that_a_viewer_holds_open_costs_no_row(serve, counts):
    rig = serve(acknowledged=ANY_PORT, idle_timeout=0.1)
    with Sender(rig.acknowledged, Scan(*counts.shape), stream="run", acknowledged=True) as sender:
        sender.send(counts[:8])
        with open(rig.expect("frame")["path"], "rb"):
            sender.send(counts[8:])
            assert read_result(rig.expect("frame")["path"]).valid.all()
    rig.stop()
    assert rig.server.status().write_errors == 0


@windows_only
def test_a_report_that_is_open_in_a_spreadsheet_is_kept_and_the_cause_named(tmp_path, result):
    store(tmp_path / "out", result)
    assert run_cli("report", "out", "--csv", "a.csv", cwd=tmp_path).returncode == 0
    with (tmp_path / "a.csv").open("rb") as held:
        done = run_cli("report", "out", "--csv", "a.csv", cwd=tmp_path)
        assert held.read().startswith(b"stream,")
    assert_one_line_error(done, "a.csv", "open in another program")


@pytest.mark.skipif(WINDOWS, reason="Windows can't flush a folder")
@pytest.mark.parametrize("record", [False, True])
def test_each_new_folder_is_flushed_into_its_parent(serve, tmp_path, counts, monkeypatch, record):
    flushed = set()

    def note_folder(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            names = os.listdir(descriptor)
            flushed.update((os.fstat(descriptor).st_ino, name) for name in names)

    monkeypatch.setattr(paths, "sync_file", note_folder)
    rig = serve(record=record, acknowledged=ANY_PORT, logbook=False)
    rig.send(counts)
    rig.expect("frame")
    rig.stop()
    for path in (rig.out, rig.out / ".journal", rig.out / "run", *rig.out.glob("run/*")):
        assert (path.parent.stat().st_ino, path.name) in flushed


@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_gets_its_full_flush_or_else_fsync(monkeypatch, is_supported):
    calls = []

    def fcntl(descriptor, request):
        calls.append(request)
        if not is_supported:
            raise OSError("not on this network share")

    monkeypatch.setattr(paths, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    paths.sync_file(3)
    assert calls == (["full"] if is_supported else ["full", "fsync"])


def sources_with(pattern):
    files = (ROOT / "pbmstream").rglob("*.py")
    return [path.name for path in files if re.search(pattern, path.read_text(encoding="utf-8"))]


def test_every_flush_goes_through_the_one_that_knows_macos():
    assert sources_with(r"os\.f(data)?sync\(") == ["paths.py"]


def test_the_sql_has_none_of_the_usual_additions_since_sqlite_3_26():
    newer = (
        r"ON CONFLICT\s+DO UPDATE|\b(iif|IIF|unixepoch)\(|RETURNING|NULLS (FIRST|LAST)|\) FILTER"
        r"|sqlite_schema|MATERIALIZED|DROP COLUMN|\) STRICT|(RIGHT|FULL) (OUTER )?JOIN"
    )
    assert sources_with(newer) == []


def test_the_declared_ranges_leave_out_a_numpy_that_crashes_and_a_numba_that_is_untried():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    allowed = {each.name: each.specifier for each in map(Requirement, project["dependencies"])}
    assert "2.2.1" not in allowed["numpy"]
    assert "1.0" not in allowed["numba"]
    assert [name for name in allowed if version(name) not in allowed[name]] == []
    pins = runpy.run_path(str(ROOT / "tools/check_lowest_versions.py"))["lowest_versions"]()
    assert allowed.keys() <= {Requirement(pin).name for pin in pins}
