"""The logbook's file and tables.

Times are seconds since 1970, and blobs of numbers are little-endian float32. A row is one:

- `streams`: stream, with the range and count of its frame numbers.
- `fields`: stream, frame size, pixel size and stated area, with the sum of its `Tally`s.
- `maps`: field's particles per pixel, summed over `frames`, in blocks of `binning` per side.
- `frames`: result file. `segments` is the mean dose without hum in 16 equal parts of the frame, and
  `extremes` their lowest and then their highest doses. `made_by` is "mask", "old rule" for a row
  from version 1, or "old dose" for a pattern in a result of version 1.
- `beam`: stream's time step (`bin`) of 0.1 s, 5 s or 300 s (`level`), with sums over its `pixels`.
- `episodes`: raising of an alarm, as in its last message. `stream` is empty for the processor.
- `notes`: name, such as how far the alarm log has been read.

It uses a rollback journal, as write-ahead logging does not work on a network share.
Its SQL keeps to what SQLite 3.26 knows, which Python uses on Red Hat Enterprise Linux 8.
"""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from pbmstream.errors import InputError
from pbmstream.storage.paths import LOGBOOK, NewFile

FORMAT_VERSION = 2
BEAM_STEPS_S = (0.1, 5.0, 300.0)
LARGEST_BYTES = 512 << 20
_APPLICATION_ID = int.from_bytes(b"PBMl")
_PAGE_BYTES = 4096
_LOCK_WAIT_S = 5.0

_SCHEMA = """
CREATE TABLE notes (name TEXT PRIMARY KEY, value);
CREATE TABLE streams (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
    lowest_frame INTEGER, highest_frame INTEGER, frame_numbers INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE fields (
    id INTEGER PRIMARY KEY, stream_id INTEGER NOT NULL,
    rows INTEGER NOT NULL, cols INTEGER NOT NULL, pixel_size_m REAL,
    frames INTEGER NOT NULL DEFAULT 0, first_s REAL, last_s REAL, detector TEXT,
    exposed_pixels REAL NOT NULL DEFAULT 0,
    particles REAL NOT NULL DEFAULT 0, variance REAL NOT NULL DEFAULT 0,
    common_std REAL NOT NULL DEFAULT 0, lit_pixels REAL NOT NULL DEFAULT 0,
    doubtful REAL NOT NULL DEFAULT 0, unknown_pixels REAL NOT NULL DEFAULT 0
);
CREATE INDEX fields_by_stream ON fields (stream_id);
CREATE TABLE maps (
    field_id INTEGER PRIMARY KEY, frames INTEGER NOT NULL, binning INTEGER NOT NULL, dose BLOB
);
CREATE TABLE frames (
    id INTEGER PRIMARY KEY AUTOINCREMENT, stream_id INTEGER NOT NULL, field_id INTEGER NOT NULL,
    counted INTEGER NOT NULL, path BLOB NOT NULL UNIQUE, bytes INTEGER, modified_ns INTEGER,
    frame INTEGER, frames INTEGER, integrated INTEGER, digest BLOB,
    started TEXT, ended TEXT, source TEXT, start_s REAL, end_s REAL, dwells REAL, dwell_s REAL,
    mean_dose REAL, mean_dose_std REAL, mean_current_pa REAL, mean_current_std_pa REAL,
    variation REAL, steady_within REAL, drift REAL,
    total_particles REAL, total_particles_low REAL, total_particles_high REAL,
    missing_rows INTEGER, warnings TEXT,
    particles REAL, variance REAL, common_std REAL, lit_pixels REAL, doubtful REAL,
    unknown_pixels REAL, segments BLOB
);
CREATE INDEX frames_by_time ON frames (stream_id, start_s);
CREATE INDEX frames_by_number ON frames (stream_id, frame);
CREATE INDEX frames_by_file ON frames (modified_ns, bytes, path);
CREATE TABLE beam (
    stream_id INTEGER, level INTEGER, bin INTEGER, in_pa INTEGER,
    pixels REAL, time_sum REAL, value_sum REAL, error_sum REAL, lowest REAL, highest REAL,
    PRIMARY KEY (level, stream_id, bin, in_pa)
) WITHOUT ROWID;
CREATE TABLE episodes (
    kind TEXT NOT NULL, stream TEXT NOT NULL, started REAL NOT NULL, last_seen REAL NOT NULL,
    outcome TEXT, first_frame INTEGER, last_frame INTEGER, extreme REAL, message TEXT,
    UNIQUE (stream, kind, started)
);
CREATE INDEX episodes_by_time ON episodes (started)
"""

# A new logbook is made as version 1 and taken through this, as an old one is.
_TO_VERSION_2 = """
ALTER TABLE fields ADD area_m2 REAL;
ALTER TABLE fields ADD unsure REAL NOT NULL DEFAULT 0;
ALTER TABLE fields ADD lit_frames REAL NOT NULL DEFAULT 0;
ALTER TABLE frames ADD unsure REAL NOT NULL DEFAULT 0;
ALTER TABLE frames ADD lit_frames REAL NOT NULL DEFAULT 1;
ALTER TABLE frames ADD made_by TEXT NOT NULL DEFAULT 'old rule';
ALTER TABLE frames ADD extremes BLOB;
ALTER TABLE frames ADD beam_kind TEXT;
ALTER TABLE frames ADD beam_words TEXT;
UPDATE frames SET lit_frames = 0 WHERE lit_pixels = 0;
UPDATE fields SET lit_frames = frames;
PRAGMA user_version = 2
"""

Database = sqlite3.Connection
_Value = TypeVar("_Value")


class NoLogbook(InputError):
    """The folder has no logbook yet."""


@contextmanager
def open_logbook(out: Path, write: bool = False) -> Iterator[Database]:
    """With `write`, a missing logbook is made. Without, the block sees one state of it."""
    path = out / LOGBOOK
    if not (write or path.is_file()):
        raise NoLogbook(f"{out} has no logbook")
    # Even a reader asks for write access, with which it undoes what a killed writer left half done.
    uri = path.absolute().as_uri().replace("file://", "file:////" if _is_share(path) else "file://")
    uri += "?mode=rwc" if write else "?mode=rw"
    with closing(sqlite3.connect(uri, _LOCK_WAIT_S, isolation_level=None, uri=True)) as database:
        _prepare(database, path, write)
        if _version(database) < FORMAT_VERSION:  # a reader leaves the file as it is
            with temporary_logbook() as copy:
                database.backup(copy)
                _migrate(copy)
                yield copy
            return
        if not write:
            database.execute("PRAGMA query_only = ON")
            database.execute("BEGIN")
        yield database


def _is_share(path: Path) -> bool:
    """SQLite wants a Windows share's server in the URI's path, and not as its host."""
    return path.absolute().drive.startswith("\\\\")


@contextmanager
def temporary_logbook() -> Iterator[Database]:
    """A logbook for a folder that can't or shouldn't be written to."""
    with closing(sqlite3.connect("", isolation_level=None)) as database:
        _prepare(database, Path(LOGBOOK), True)
        yield database


def _prepare(database: Database, path: Path, write: bool) -> None:
    database.row_factory = sqlite3.Row
    database.execute("PRAGMA trusted_schema = OFF")
    if write:
        database.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        database.execute(f"PRAGMA max_page_count = {LARGEST_BYTES // _PAGE_BYTES}")
    if _is_empty(database):
        if not write:
            raise NoLogbook(f"{path} is empty")
        with transaction(database):
            if _is_empty(database):  # or another process was quicker
                for statement in _SCHEMA.split(";"):
                    database.execute(statement)
                database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                database.execute("PRAGMA user_version = 1")
    if scalar(database, "PRAGMA application_id") != _APPLICATION_ID:
        raise InputError(f"{path} is another program's database: move it away")
    if (version := _version(database)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has logbook format {version}, and this pbmstream reads up to "
            f"{FORMAT_VERSION}: upgrade it"
        )
    if write and version < FORMAT_VERSION:
        _migrate(database)


def _version(database: Database) -> int:
    return scalar(database, "PRAGMA user_version")


def _migrate(database: Database) -> None:
    with transaction(database):
        if _version(database) < FORMAT_VERSION:  # or another process was quicker
            for statement in _TO_VERSION_2.split(";"):
                database.execute(statement)


def _is_empty(database: Database) -> bool:
    return not scalar(database, "SELECT count(*) FROM sqlite_master")


@contextmanager
def transaction(database: Database) -> Iterator[None]:
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield


def scalar(database: Database, query: str, *values: Any) -> Any:
    row = database.execute(query, values).fetchone()
    return None if row is None else row[0]


def tuples(database: Database, query: str, *values: Any) -> sqlite3.Cursor:
    """Plain tuples, which are quicker than named rows where there are many."""
    cursor = database.cursor()
    cursor.row_factory = None
    return cursor.execute(query, values)


def note(database: Database, name: str) -> Any:
    return scalar(database, "SELECT value FROM notes WHERE name = ?", name)


def set_note(database: Database, name: str, value: Any) -> None:
    database.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", (name, value))


def error_code(error: Exception) -> int:
    """SQLite's primary result code, or 0 for any other error."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def with_repair(out: Path, write: Callable[[], _Value], say: Callable[[str], None]) -> _Value:
    """Call `write`, and once more if the logbook was damaged or read-only and could be replaced."""
    try:
        return write()
    except sqlite3.Error as error:
        code = error_code(error)
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            say(f"the logbook is damaged, and is being rebuilt; it is kept as {_set_aside(out)}")
        elif code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN) and _take_over(out):
            say("the logbook was read-only or another user's, and has been replaced")
        else:
            raise
    return write()


def _take_over(out: Path) -> bool:
    """Whoever may write the folder may replace a file in it. Return whether that worked."""
    if not (out / LOGBOOK).is_file():
        return False
    copy = NewFile(out / LOGBOOK).temporary
    try:
        copy.touch()
        if not copy_logbook(out, copy):
            _set_aside(out)
        remove(out)
        copy.replace(out / LOGBOOK)
    except OSError:
        with suppress(OSError):
            copy.unlink()
        return False
    return True


def copy_logbook(out: Path, target: Path) -> bool:
    """Return whether it could be read. If not, `target` is left empty, as a new logbook is."""
    with suppress(sqlite3.Error, InputError), closing(sqlite3.connect(target)) as copy:
        with open_logbook(out) as original:
            original.backup(copy)
        return True
    return False


def _set_aside(out: Path) -> Path:
    """Make way for a new logbook. The last damaged one is kept, in case it is wanted."""
    os.replace(out / LOGBOOK, kept := out / f"{LOGBOOK}.damaged")
    remove(out)
    return kept


def remove(out: Path) -> None:
    for name in (f"{LOGBOOK}-journal", LOGBOOK):
        (out / name).unlink(missing_ok=True)
