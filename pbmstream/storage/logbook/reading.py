"""Questions that the page, the report and the processor ask of a logbook."""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from pbmstream.results.tally import FieldOfView, StreamDose, Tally
from pbmstream.storage.logbook.database import BEAM_STEPS_S, Database, note, scalar, tuples

_STREAM = "(SELECT id FROM streams WHERE name = ?)"
_LOST = "coalesce(highest_frame - lowest_frame - frame_numbers + 1, 0) AS lost_frames"
_MOST_BINS_READ = 40_000
_LISTED = (
    "id, frame, frames, integrated, counted, started, start_s, source, mean_dose, mean_current_pa, "
    "total_particles, total_particles_low, total_particles_high, missing_rows, warnings"
)


class DoseMap(NamedTuple):
    dose: np.ndarray  # particles per pixel, summed over `frames` and binned
    view: FieldOfView
    frames: int

    def in_best_unit(self) -> tuple[np.ndarray, str]:
        if size := self.view.pixel_size_m:
            return self.dose.astype(float) / (1e4 * size**2), "particles/cm²"
        return self.dose, "particles per pixel"


def streams(database: Database) -> list[dict[str, Any]]:
    """Each stream's name, frames, first and last times, and detector; the latest stream first."""
    rows = database.execute(
        f"""SELECT name, sum(frames) AS frames, {_LOST}, min(first_s) AS first_s,
            max(last_s) AS last_s,
            (SELECT detector FROM fields WHERE stream_id = streams.id AND detector IS NOT NULL
             ORDER BY last_s DESC LIMIT 1) AS detector
        FROM streams JOIN fields ON stream_id = streams.id GROUP BY name ORDER BY 5 DESC"""
    )
    return [dict(row) for row in rows]


def doses(database: Database, stream: str | None = None) -> dict[str, StreamDose]:
    """Every stream's dose, or only one's. A frame number that was skipped widens its interval."""
    query = f"SELECT name, {_LOST}, fields.* FROM streams JOIN fields ON stream_id = streams.id"
    rows = (
        database.execute(query)
        if stream is None
        else database.execute(f"{query} WHERE name = ?", (stream,))
    )
    found: dict[str, StreamDose] = {}
    for row in rows:
        tally = Tally(*(row[name] for name in Tally._fields))
        view = FieldOfView(*(row[name] for name in FieldOfView._fields))
        if row["name"] not in found:
            tally = tally.plus(Tally(unknown_pixels=row["lost_frames"] * view.rows * view.cols))
        found.setdefault(row["name"], StreamDose()).add(view, tally, row["exposed_pixels"])
    return found


def dose_map(database: Database, stream: str) -> DoseMap | None:
    """The summed dose of the stream's latest field of view."""
    row = database.execute(
        "SELECT rows, cols, pixel_size_m, maps.* FROM fields JOIN maps ON field_id = id "
        f"WHERE stream_id = {_STREAM} AND lit_pixels > 0 ORDER BY last_s DESC LIMIT 1",
        (stream,),
    ).fetchone()
    if row is None or row["rows"] * row["cols"] == 1:  # as with no scan
        return None
    dose = np.frombuffer(row["dose"], "<f4").reshape(math.ceil(row["rows"] / row["binning"]), -1)
    return DoseMap(dose, FieldOfView(*row[:3]), row["frames"])


def beam_table(
    database: Database, stream: str, from_s: float, until_s: float
) -> tuple[np.ndarray, bool, float]:
    """The beam's bins in a span, whether they are in pA, and their width in seconds.

    The columns are pixels; the sums over them of time, value and error; and the lowest and highest
    row. The unit is that of the span's last frame.
    """
    latest = f"FROM frames WHERE stream_id = {_STREAM} AND start_s <= ? ORDER BY start_s DESC"
    in_pa = bool(scalar(database, f"SELECT dwell_s {latest} LIMIT 1", stream, until_s))
    for level, step_s in enumerate(BEAM_STEPS_S):
        kept = from_s >= (note(database, f"beam_{level}_from_s") or -math.inf)
        if kept and until_s - from_s <= _MOST_BINS_READ * step_s:
            break
    rows = tuples(
        database,
        "SELECT pixels, time_sum, value_sum, error_sum, lowest, highest FROM beam "
        f"WHERE level = ? AND stream_id = {_STREAM} AND bin BETWEEN ? AND ? AND in_pa = ? "
        "ORDER BY bin",
        *(level, stream, from_s // step_s, until_s // step_s, in_pa),
    )
    return np.array(rows.fetchall(), float).reshape(-1, 6), in_pa, step_s


def frame_list(
    database: Database, stream: str, offset: int, count: int
) -> tuple[list[dict[str, Any]], int]:
    """A page of the stream's results, latest first, and how many it has in all."""
    rows = database.execute(
        f"SELECT {_LISTED} FROM frames WHERE stream_id = {_STREAM} "
        "ORDER BY start_s DESC, id DESC LIMIT ? OFFSET ?",
        (stream, count, offset),
    )
    total = scalar(database, f"SELECT count(*) FROM frames WHERE stream_id = {_STREAM}", stream)
    return [dict(row) for row in rows], total


def find_frame(
    database: Database, stream: str, frame: int | None, near_s: float | None
) -> int | None:
    """The place in `frame_list` of the result with that number, or begun by that time, or both.

    Of several with one number, it is the nearest in time, or else the latest.
    """
    rows = f"frames WHERE stream_id = {_STREAM}"
    if frame is None:
        later = scalar(database, f"SELECT count(*) FROM {rows} AND start_s > ?", stream, near_s)
        total = scalar(database, f"SELECT count(*) FROM {rows}", stream)
        return min(later, total - 1) if total else None
    found = database.execute(
        f"SELECT start_s, id FROM {rows} AND frame = ? "
        "ORDER BY counted DESC, abs(start_s - ?), +start_s DESC LIMIT 1",
        (stream, frame, near_s),
    ).fetchone()
    query = f"SELECT count(*) FROM {rows} AND (start_s, id) > (?, ?)"
    return None if found is None else scalar(database, query, stream, *found)


def result_file(database: Database, frame_id: int) -> str | None:
    """A result's path within the output folder."""
    path = scalar(database, "SELECT path FROM frames WHERE id = ?", frame_id)
    return None if path is None else os.fsdecode(path)
