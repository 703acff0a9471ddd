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
_CHECKED_FILES = 1000  # of a large folder, unless something is found to have changed


def unread_files(database: Database, out: Path, youngest_s: float = -math.inf) -> deque[Path]:
    """The result files that the logbook lacks, oldest first. Those that have gone are forgotten."""
    root = os.fsencode(out) + b"/"
    # In this order, so that a result that another process adds meanwhile does not seem to be gone.
    known = _known_paths(database)
    unlisted: list[bytes] = []
    present = set(_result_files(root, b"", unlisted))
    gone = [path for path in known - present if not path.startswith(tuple(unlisted))]
    every = max(1, len(known) // _CHECKED_FILES)
    if gone or _replaced(database, root, every, present):
        gone += _replaced(database, root, 1, present)
        with transaction(database):
            remove_paths(database, gone)
        known = _known_paths(database)
    oldest_ns = note(database, "trimmed_until_ns") or -math.inf
    newest_ns = (time.time() - youngest_s) * 1e9
    dated = sorted((found[1], path) for path in present - known if (found := _status(root + path)))
    return deque(out / os.fsdecode(path) for ns, path in dated if oldest_ns < ns <= newest_ns)


def _known_paths(database: Database) -> set[bytes]:
    return {path for (path,) in tuples(database, "SELECT path FROM frames")}


def _replaced(database: Database, root: bytes, every: int, present: set[bytes]) -> list[bytes]:
    """Files that are not the ones that were read. Asking about each would take most of a report."""
    query = "SELECT path, bytes, modified_ns FROM frames WHERE id % ? = 0"
    return [
        path
        for path, size, ns in tuples(database, query, every).fetchall()
        if path in present and _status(root + path) != (size, ns)
    ]


def _status(path: bytes) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _result_files(root: bytes, prefix: bytes, unlisted: list[bytes]) -> list[bytes]:
    """The result files in the folder, and in the folders directly inside it."""
    try:
        names = [name for name in os.listdir(root + prefix) if not name.startswith(b".")]
    except OSError:  # a folder that can't be listed just now has not lost its results
        unlisted.append(prefix)
        return []
    folders = set() if prefix else {name for name in names if os.path.isdir(root + name)}
    found = [prefix + name for name in names if name.endswith(b".h5") and name not in folders]
    for name in folders:
        found += _result_files(root, name + b"/", unlisted)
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
