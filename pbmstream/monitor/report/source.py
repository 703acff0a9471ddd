"""A logbook that is up to date with a folder, whatever state the folder's own is in."""

import os
import sqlite3
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pbmstream.errors import InputError
from pbmstream.storage.logbook.catch_up import catch_up, read_batch, unread_files
from pbmstream.storage.logbook.database import (
    Database,
    open_logbook,
    remove,
    temporary_logbook,
    transaction,
    tuples,
    with_repair,
)
from pbmstream.storage.logbook.episodes import take_in_alarm_log
from pbmstream.storage.logbook.writing import add_entries
from pbmstream.storage.paths import ALARM_LOG, LOGBOOK

_MANY_FILES = 200


@contextmanager
def current_logbook(out: Path, rebuild: bool, say: Callable[[str], None]) -> Iterator[Database]:
    """A folder that is not an output folder, or can't be written, gets a temporary logbook."""
    if not out.is_dir():
        problem = "it is a file" if out.exists() else "no such folder"
        raise InputError(f"{out}: {problem}; give the output folder of `serve` or `process`")
    with ExitStack() as stack:
        database = None
        if _is_output_folder(out):
            try:
                if rebuild:
                    remove(out)
                database = with_repair(out, lambda: _own_logbook(stack, out, say), say)
            except (sqlite3.Error, OSError, InputError) as error:
                say(f"the logbook can't be used ({error}), so the result files are read instead")
        if database is None:
            database = stack.enter_context(temporary_logbook())
            _catch_up(database, out, say)
        database.execute("BEGIN")  # so that all parts of a report describe one moment
        yield database


def _is_output_folder(out: Path) -> bool:
    kept = (out / LOGBOOK).exists() or (out / ALARM_LOG).exists()
    return kept or next(out.glob("*/*.h5"), None) is not None


def _own_logbook(stack: ExitStack, out: Path, say: Callable[[str], None]) -> Database:
    with ExitStack() as attempt:
        database = attempt.enter_context(open_logbook(out, write=True))
        _catch_up(database, out, say)
        stack.push(attempt.pop_all())
        return database


def _catch_up(database: Database, out: Path, say: Callable[[str], None]) -> None:
    for batch, unread in enumerate(catch_up(database, out, lambda text: say(f"left out: {text}"))):
        if batch == 0 and unread >= _MANY_FILES:
            say(f"reading {unread} result files that are not in the logbook yet")


@contextmanager
def logbook_of_span(
    whole: Database, out: Path, from_s: float, until_s: float, say: Callable[[str], None]
) -> Iterator[Database]:
    """Of the frames that started in a span. A logbook holds only sums of the dose, so the span's
    files are read again.
    """
    query = "SELECT path FROM frames WHERE start_s < ? OR start_s >= ?"
    outside = {out / os.fsdecode(path) for (path,) in tuples(whole, query, from_s, until_s)}
    with temporary_logbook() as database:
        paths = deque(path for path in unread_files(database, out) if path not in outside)
        if len(paths) >= _MANY_FILES:
            say(f"reading the {len(paths)} result files of this span")
        while paths:
            entries = read_batch(out, paths, lambda text: None)  # `whole` has named those
            with transaction(database):
                inside = (e for e in entries if from_s <= e.columns["start_s"] < until_s)
                add_entries(database, out, inside)
        with transaction(database):
            while take_in_alarm_log(database, out):
                pass
            query = "DELETE FROM episodes WHERE last_seen < ? OR started >= ?"
            database.execute(query, (from_s, until_s))
        yield database
