"""Adds results to the logbook, takes them out, and keeps it within its size."""

import os
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pbmstream.errors import InputError
from pbmstream.results.tally import Tally
from pbmstream.storage.logbook.database import BEAM_STEPS_S, Database, scalar, set_note
from pbmstream.storage.logbook.entry import Entry

MOST_FRAMES = 250_000
MOST_BINS = 200_000  # at each time scale
MOST_EPISODES = 50_000
MOST_FIELDS, MOST_MAPS = 10_000, 200
_FEW_FRAMES = 500  # a stream this short is simply read again when it loses a result

_ADD_TALLY = ", ".join(f"{name} = {name} + ?" for name in Tally._fields)
_ADD_BIN = """
INSERT INTO beam VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (level, stream_id, bin, in_pa) DO UPDATE SET
    pixels = pixels + excluded.pixels, time_sum = time_sum + excluded.time_sum,
    value_sum = value_sum + excluded.value_sum, error_sum = error_sum + excluded.error_sum,
    lowest = min(lowest, excluded.lowest), highest = max(highest, excluded.highest)
"""
_ADD_NUMBER = """
UPDATE streams SET frame_numbers = frame_numbers + 1,
    lowest_frame = min(coalesce(lowest_frame, :frame), :frame),
    highest_frame = max(coalesce(highest_frame, :frame), :frame)
WHERE id = :stream_id AND NOT EXISTS
    (SELECT 1 FROM frames WHERE stream_id = :stream_id AND frame = :frame AND counted)
"""
_COUNT_NUMBERS = """
UPDATE streams SET (lowest_frame, highest_frame, frame_numbers) =
    (SELECT min(frame), max(frame), count(DISTINCT frame) FROM frames
     WHERE stream_id = streams.id AND counted)
WHERE id = ?
"""
# A rerun of `process`, a restart or a resumed frame gives one exposure several results, whose
# times overlap. One that only begins as another ends is a new scan, and so are other whole counts.
_SAME_EXPOSURE = """
SELECT * FROM frames INDEXED BY frames_by_number
WHERE stream_id = :stream_id AND frame = :frame AND counted AND CASE
    WHEN started = '' OR :started = '' THEN digest = :digest
    WHEN start_s = :start_s THEN 1
    WHEN missing_rows = 0 AND :missing_rows = 0 AND digest != :digest THEN 0
    ELSE end_s = :end_s OR (start_s < :end_s AND :start_s < end_s) END
"""
_TAKE_BIN = """
UPDATE beam SET pixels = pixels - ?5, time_sum = time_sum - ?6, value_sum = value_sum - ?7,
    error_sum = error_sum - ?8
WHERE stream_id = ?1 AND level = ?2 AND bin = ?3 AND in_pa = ?4
"""
_DROP_EMPTY_BIN = """
DELETE FROM beam WHERE stream_id = ? AND level = ? AND bin = ? AND in_pa = ? AND pixels <= 0
"""
# An imported frame's start is worked out from its dwell, which a rerun may have corrected.
_FIND_START = """
UPDATE fields SET first_s = coalesce(
    (SELECT min(start_s) FROM frames
     WHERE stream_id = fields.stream_id AND field_id = fields.id AND counted), last_s)
WHERE id = :field_id AND first_s = :start_s
"""


def add_entries(database: Database, out: Path, entries: Iterable[Entry]) -> bool:
    """Return whether one took the name of an earlier file, so that others may have gone too."""
    replaced = False
    for entry in entries:
        columns = entry.columns
        known = database.execute("SELECT * FROM frames WHERE path = ?", (columns["path"],))
        if row := known.fetchone():
            if (row["bytes"], row["modified_ns"]) == (columns["bytes"], columns["modified_ns"]):
                continue
            if row["counted"] and row["missing_rows"] and row["digest"] == columns["digest"]:
                entry = _in_place_of_partial(database, row, entry)
            else:
                remove_paths(database, [columns["path"]])
                replaced = True
        _add(database, out, entry)
    return replaced


def _in_place_of_partial(database: Database, row: sqlite3.Row, entry: Entry) -> Entry:
    """A frame was completed and written over its first rows, which the map already holds."""
    database.execute("DELETE FROM frames WHERE id = ?", (row["id"],))
    _add_tally(database, row["field_id"], _tally_of(row), -1)
    database.execute("UPDATE maps SET frames = frames - 1 WHERE field_id = ?", (row["field_id"],))
    database.execute(
        "UPDATE streams SET frame_numbers = frame_numbers - 1 WHERE id = :stream_id AND NOT EXISTS "
        "(SELECT 1 FROM frames WHERE stream_id = :stream_id AND frame = :frame AND counted)",
        dict(row),
    )
    dose_map = entry.dose_map.copy()
    dose_map[: round((entry.view.rows - row["missing_rows"]) / entry.binning)] = 0
    return entry._replace(dose_map=dose_map)


def _add(database: Database, out: Path, entry: Entry) -> None:
    stream_id, field_id = _ids(database, entry)
    columns = entry.columns | {"stream_id": stream_id, "field_id": field_id}
    counted = not columns["integrated"]
    twins = database.execute(_SAME_EXPOSURE, columns).fetchall() if counted else []
    counted = counted and all(_rank(columns) >= _rank(twin) for twin in twins)
    replaced = twins if counted else []
    for twin in replaced:
        _uncount(database, out, twin)
    columns["counted"] = counted
    if counted and not twins:
        database.execute(_ADD_NUMBER, columns)
    names = ", ".join(columns)
    marks = ", ".join(f":{name}" for name in columns)
    database.execute(f"INSERT INTO frames ({names}) VALUES ({marks})", columns)
    database.execute(
        "UPDATE fields SET first_s = min(coalesce(first_s, :start_s), :start_s), "
        "last_s = max(coalesce(last_s, :end_s), :end_s) "
        "WHERE id = :field_id AND (:counted OR first_s IS NULL)",
        columns,
    )
    database.executemany(_FIND_START, map(dict, replaced))
    if counted:
        _add_tally(database, field_id, entry.tally, 1)
        database.execute(
            "UPDATE fields SET exposed_pixels = max(exposed_pixels, ?), "
            "detector = coalesce(nullif(?, ''), detector) WHERE id = ?",
            (entry.tally.sure_pixels, entry.detector, field_id),
        )
        _add_map(database, field_id, entry, 1)
        database.executemany(_ADD_BIN, [(stream_id, *each) for each in entry.bins])


def _rank(result: sqlite3.Row | dict[str, Any]) -> tuple[int, int]:
    """Ranks one exposure's results: the one with most rows counts, or else the latest."""
    return -result["missing_rows"], result["modified_ns"]


def _ids(database: Database, entry: Entry) -> tuple[int, int]:
    database.execute("INSERT OR IGNORE INTO streams (name) VALUES (?)", (entry.stream,))
    stream_id = scalar(database, "SELECT id FROM streams WHERE name = ?", entry.stream)
    field_id = scalar(
        database,
        "SELECT id FROM fields WHERE stream_id = ? AND rows = ? AND cols = ? AND pixel_size_m IS ? "
        "AND area_m2 IS ?",
        stream_id,
        *entry.view,
    )
    if field_id is None:
        field_id = database.execute(
            "INSERT INTO fields (stream_id, rows, cols, pixel_size_m, area_m2) "
            "VALUES (?, ?, ?, ?, ?)",
            (stream_id, *entry.view),
        ).lastrowid
    return stream_id, field_id


def _add_tally(database: Database, field_id: int, tally: Tally, sign: int) -> None:
    database.execute(
        f"UPDATE fields SET frames = frames + ?, {_ADD_TALLY} WHERE id = ?",
        (sign, *Tally().plus(tally, sign), field_id),
    )


def _add_map(database: Database, field_id: int, entry: Entry, sign: int) -> None:
    dose, frames = sign * entry.dose_map.ravel(), sign
    if row := database.execute("SELECT * FROM maps WHERE field_id = ?", (field_id,)).fetchone():
        dose, frames = dose + np.frombuffer(row["dose"], "<f4"), frames + row["frames"]
    if frames >= 0:
        database.execute(
            "INSERT OR REPLACE INTO maps VALUES (?, ?, ?, ?)",
            (field_id, frames, entry.binning, dose.astype("<f4").tobytes()),
        )


def _tally_of(row: sqlite3.Row) -> Tally:
    return Tally(*(row[name] for name in Tally._fields))


def _uncount(database: Database, out: Path, row: sqlite3.Row) -> None:
    from pbmstream.storage.logbook.measurement import read_entry  # loads the estimators

    database.execute("UPDATE frames SET counted = 0 WHERE id = ?", (row["id"],))
    _add_tally(database, row["field_id"], _tally_of(row), -1)
    with suppress(InputError, OSError):  # the map then says that it holds one frame more
        entry = read_entry(out, out / os.fsdecode(row["path"]))
        if entry.columns["modified_ns"] == row["modified_ns"]:
            _add_map(database, row["field_id"], entry, -1)
            bins = [(row["stream_id"], *each) for each in entry.bins]
            database.executemany(_TAKE_BIN, [each[:8] for each in bins])
            database.executemany(_DROP_EMPTY_BIN, [each[:4] for each in bins])


def remove_paths(database: Database, paths: Iterable[bytes]) -> None:
    """Forget results whose files have gone. Some others may go too, to be read again."""
    streams = set()
    for path in paths:
        for row in database.execute("SELECT * FROM frames WHERE path = ?", (path,)).fetchall():
            streams.add(row["stream_id"])
            database.execute(
                "DELETE FROM frames WHERE stream_id = ? AND frame = ? AND (id = ? OR NOT counted)",
                (row["stream_id"], row["frame"], row["id"]),
            )
            if row["counted"]:
                _add_tally(database, row["field_id"], _tally_of(row), -1)
    for stream_id in streams:
        left, first_s, last_s = database.execute(
            "SELECT count(*), min(start_s), max(end_s) FROM frames WHERE stream_id = ?",
            (stream_id,),
        ).fetchone()
        if left <= _FEW_FRAMES:
            _forget_stream(database, stream_id)
            continue
        database.execute(_COUNT_NUMBERS, (stream_id,))
        database.execute(
            "UPDATE fields SET first_s = max(first_s, ?), last_s = min(last_s, ?) "
            "WHERE stream_id = ?",
            (first_s, last_s, stream_id),
        )
        for level, step_s in enumerate(BEAM_STEPS_S):
            database.execute(
                "DELETE FROM beam WHERE level = ? AND stream_id = ? AND bin NOT BETWEEN ? AND ?",
                (level, stream_id, first_s // step_s, last_s // step_s),
            )


def _forget_stream(database: Database, stream_id: int) -> None:
    fields = "SELECT id FROM fields WHERE stream_id = ?"
    database.execute(f"DELETE FROM maps WHERE field_id IN ({fields})", (stream_id,))
    for table in ("fields", "frames", "beam"):
        database.execute(f"DELETE FROM {table} WHERE stream_id = ?", (stream_id,))
    database.execute("DELETE FROM streams WHERE id = ?", (stream_id,))


def trim(database: Database) -> None:
    """Drop the oldest of whatever there is too much of. A stream's totals outlast its frames."""

    def newest_dropped(column: str, rows: str, most: int) -> float | None:
        if scalar(database, f"SELECT count(*) FROM {rows}") <= most:
            return None
        query = f"SELECT {column} FROM {rows} ORDER BY 1 DESC LIMIT 1 OFFSET ?"
        return scalar(database, query, most)

    if (newest := newest_dropped("modified_ns", "frames", MOST_FRAMES)) is not None:
        database.execute("DELETE FROM frames WHERE modified_ns <= ?", (newest,))
        set_note(database, "trimmed_until_ns", newest)
    for level, step_s in enumerate(BEAM_STEPS_S):
        rows = f"beam WHERE level = {level}"
        if (newest := newest_dropped("bin", rows, MOST_BINS)) is not None:
            database.execute(f"DELETE FROM {rows} AND bin <= ?", (newest,))
            set_note(database, f"beam_{level}_from_s", (newest + 1) * step_s)
    if (newest := newest_dropped("started", "episodes", MOST_EPISODES)) is not None:
        database.execute("DELETE FROM episodes WHERE started <= ?", (newest,))
    latest_first = "FROM fields ORDER BY last_s DESC LIMIT"
    old = database.execute(f"SELECT id, stream_id {latest_first} -1 OFFSET ?", (MOST_FIELDS,))
    for field_id, stream_id in old.fetchall():
        database.execute("DELETE FROM fields WHERE id = ?", (field_id,))
        if not scalar(database, "SELECT count(*) FROM fields WHERE stream_id = ?", stream_id):
            # Its name stays for as long as a frame refers to it.
            database.execute(
                "DELETE FROM streams WHERE id = :id "
                "AND NOT EXISTS (SELECT 1 FROM frames WHERE stream_id = :id)",
                {"id": stream_id},
            )
    if scalar(database, "SELECT count(*) FROM maps") > MOST_MAPS:
        database.execute(
            f"DELETE FROM maps WHERE field_id NOT IN (SELECT id {latest_first} ?)", (MOST_MAPS,)
        )
