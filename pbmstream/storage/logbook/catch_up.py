"""Brings a logbook into line with the files in its folder."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from pbmstream.errors import InputError
from pbmstream.storage.logbook.database import Database, note, transaction, tuples
from pbmstream.storage.logbook.entry import Entry
from pbmstream.storage.logbook.episodes import take_in_alarm_log
from pbmstream.storage.logbook.writing import add_entries, remove_paths, trim

_BATCH_S = 0.25  # of reading files, between commits
_FileFacts = tuple[bytes, int, int]  # its path in the folder, its size, and when it was modified


def unread_files(database: Database, out: Path, youngest_s: float = -math.inf) -> deque[Path]:
    """The result files that the logbook lacks, oldest first. Those that have gone are forgotten."""
    query = "SELECT path, bytes, modified_ns FROM frames"
    # In this order, so that a result that another process adds meanwhile does not seem to be gone.
    known = set(tuples(database, query))
    unlisted: list[bytes] = []
    present = set(_result_files(os.fsencode(out), b"", unlisted))
    if gone := [path for path, _, _ in known - present if not path.startswith(tuple(unlisted))]:
        with transaction(database):
            remove_paths(database, gone)
        known = set(tuples(database, query))
    oldest_ns = note(database, "trimmed_until_ns") or -math.inf
    newest_ns = (time.time() - youngest_s) * 1e9
    unread = sorted((ns, path) for path, _, ns in present - known if oldest_ns < ns <= newest_ns)
    return deque(out / os.fsdecode(path) for _, path in unread)


def _result_files(folder: bytes, prefix: bytes, unlisted: list[bytes]) -> list[_FileFacts]:
    """Those in the folder, and in the folders directly inside it."""
    found = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if (name := entry.name).startswith(b"."):
                    continue
                if entry.is_dir():
                    found += [] if prefix else _result_files(entry.path, name + b"/", unlisted)
                elif name.endswith(b".h5") and entry.is_file():
                    status = entry.stat()
                    found.append((prefix + name, status.st_size, status.st_mtime_ns))
    except OSError:  # a folder that can't be listed just now has not lost its results
        unlisted.append(prefix)
    return found


def read_batch(out: Path, paths: deque[Path], skip: Callable[[str], None]) -> list[Entry]:
    """Take the next few files off `paths`, and give their entries."""
    from pbmstream.storage.logbook.measurement import read_entry  # loads the estimators

    entries, until = [], time.monotonic() + _BATCH_S
    while paths and time.monotonic() < until:
        path = paths.popleft()
        try:
            entries.append(read_entry(out, path))
        except InputError as error:
            skip(str(error))
        except Exception as error:  # one odd file must not keep the others out
            skip(f"{path} can't be read ({error!r})")
    return entries


def catch_up(
    database: Database,
    out: Path,
    skip: Callable[[str], None],
    youngest_s: float = -math.inf,
) -> Iterator[int]:
    """Take in all that is new. Before each batch, yield how many files are unread."""
    paths = unread_files(database, out, youngest_s)
    while paths:
        yield len(paths)
        entries = read_batch(out, paths, skip)
        with transaction(database):
            add_entries(database, out, entries)
            trim(database)
    more = True
    while more:
        with transaction(database):
            if more := take_in_alarm_log(database, out):
                trim(database)
