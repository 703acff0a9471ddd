"""A logbook that can't be written is replaced, or else is not believed."""

import json
import os
import sqlite3
import tempfile
from contextlib import closing

import pytest

from folders import report, store
from pbmstream.errors import InputError
from pbmstream.monitor.archive import Archive
from pbmstream.storage.logbook import reading
from pbmstream.storage.logbook.database import FORMAT_VERSION, note, open_logbook, set_note
from rigs import ask_to_stop, free_address, ready_line, running
from support import COMMAND, PATIENCE_S, WINDOWS, fetch, tool, wait_until


@pytest.fixture
def ordinary_user():
    """The command, without root's power to ignore a file's permissions."""
    if WINDOWS or os.geteuid():
        return COMMAND
    powers = "-dac_override,-dac_read_search"
    return [tool("setpriv"), f"--bounding-set={powers}", f"--inh-caps={powers}", *COMMAND]


@pytest.fixture
def out(tmp_path, result):
    """Its logbook has one of its three results."""
    store(out := tmp_path / "out", result)
    report(out)
    with open_logbook(out, write=True) as database:
        set_note(database, "kept", 1)
    for frame in (1, 2):
        store(out, result, frame=frame)
    yield out
    out.chmod(0o755)
    (out / "logbook.sqlite").chmod(0o644)


@pytest.mark.skipif(WINDOWS, reason="Windows has no POSIX permissions")
@pytest.mark.parametrize(
    ("command", "mode"),
    [
        pytest.param("serve", 0o444, marks=pytest.mark.slow),
        pytest.param("serve", 0, marks=pytest.mark.slow),
        ("report", 0o444),
    ],
)
def test_a_logbook_that_another_user_left_is_replaced(
    out, serve_process, ordinary_user, command, mode
):
    def listed():
        with open_logbook(out) as database:
            return reading.frame_list(database, "run", 0, 9)[1]

    (out / "logbook.sqlite").chmod(mode)
    if command == "serve":
        process = serve_process(command=ordinary_user).process
        wait_until(lambda: "has been replaced" in process.log(), "the new logbook")
        wait_until(lambda: listed() == 3, "the older results")
        ask_to_stop(process)
        assert process.wait(PATIENCE_S) == 0
        assert "logbook_failed" not in process.log()
    else:
        with running("report", out, command=ordinary_user) as process:
            assert process.wait(PATIENCE_S) == 0
    assert listed() == 3
    with open_logbook(out) as database:
        assert note(database, "kept") == (1 if mode else None)
    assert not list(out.glob(".*.part"))


@pytest.mark.slow
@pytest.mark.parametrize("has_logbook", [True, False])
def test_the_page_and_the_report_of_a_read_only_folder_are_whole(out, ordinary_user, has_logbook):
    logbook = out / "logbook.sqlite"
    before = logbook.read_bytes()
    logbook.chmod(0o444) if has_logbook else logbook.rename(out / "moved")
    out.chmod(0o555)
    flags = ("--from", free_address(), "--http", "127.0.0.1:0", "--out", out)
    with running("monitor", *flags, command=ordinary_user) as monitor:
        url = f"{ready_line(monitor)[0]}api/results?stream={b'run'.hex()}"
        wait_until(lambda: json.loads(fetch(url)[1]).get("total") == 3, "all three results")
        ask_to_stop(monitor)
        assert monitor.wait(PATIENCE_S) == 0
    table = out.with_name("whole.csv")
    with running("report", out, "--csv", table, command=ordinary_user) as process:
        assert process.wait(PATIENCE_S) == 0
    assert len(table.read_text(encoding="utf-8").splitlines()) == 1 + 3
    if has_logbook:
        assert logbook.read_bytes() == before
    else:
        out.chmod(0o755)
        logbook.touch()


def test_the_page_says_so_if_no_copy_can_be_kept_either_and_then_recovers(out, monkeypatch):
    def set_version(version):
        with closing(sqlite3.connect(out / "logbook.sqlite")) as database:
            database.execute(f"PRAGMA user_version = {version}")

    def answer():
        try:
            return archive.results("run", 0, None, None)["total"]
        except InputError as error:
            return str(error)

    set_version(FORMAT_VERSION + 1)
    monkeypatch.setattr("pbmstream.monitor.archive._LOOK_S", 0.01)
    monkeypatch.setattr("pbmstream.monitor.archive._YOUNGEST_S", -1.0)
    monkeypatch.setattr(tempfile, "tempdir", str(out / "absent"))
    with Archive(out) as archive:
        wait_until(lambda: "nor a copy" in str(answer()), "the problem")
        (out / "absent").mkdir()
        wait_until(lambda: answer() == 3, "the copy")
        set_version(FORMAT_VERSION)
        wait_until(lambda: archive._logbook_folder == out, "the folder's own logbook")
        assert answer() == 3
    assert not list((out / "absent").iterdir())
