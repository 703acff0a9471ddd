"""A run as CSV: one row for each result file."""

import csv
import functools
import re
from typing import TextIO

from pbmstream.monitor.beam_log import as_text_cell
from pbmstream.storage.logbook.database import Database, scalar, tuples

_TEXTS = ("started", "ended", "source", "warnings")
_NUMBERS = (
    "frames", "counted", "mean_dose", "mean_dose_std", "mean_current_pa", "mean_current_std_pa",
    "variation", "drift", "total_particles", "total_particles_low", "total_particles_high",
    "missing_rows",
)  # fmt: skip
COLUMNS = ("stream", "frame", *_TEXTS[:2], *_NUMBERS, *_TEXTS[2:], "file")
_WHOLE = ("frames", "counted", "missing_rows")
_DIGITS = 9
_is_plain = re.compile(r"[0-9A-Za-z][0-9A-Za-z_ .:+/-]*|").fullmatch  # needs no quoting of any kind


def write_table(database: Database, stream: str | None, file: TextIO) -> None:
    query = (
        f"SELECT frame, started, ended, {_numbers_as_text()}, source, warnings, path "
        "FROM frames WHERE stream_id = ? ORDER BY {}, id"
    )
    csv.writer(file).writerow(COLUMNS)
    usual = functools.cache(_cell)
    chosen = "SELECT id, name FROM streams WHERE ? IS NULL OR name = ? ORDER BY name"
    for stream_id, name in tuples(database, chosen, stream, stream).fetchall():
        timed = scalar(database, "SELECT started FROM frames WHERE stream_id = ?", stream_id)
        rows = tuples(database, query.format("start_s" if timed else "frame"), stream_id)
        first = _cell(name)
        file.writelines(
            f"{first},{frame},{_cell(started)},{_cell(ended)},{values},{usual(source)},"
            f"{usual(warnings)},{_cell(path.decode(errors='backslashreplace'))}\r\n"
            for frame, started, ended, values, source, warnings, path in rows
        )


def _numbers_as_text() -> str:
    """SQLite writes numbers faster than Python does, and fastest with one call for the row."""
    forms = {name: "%d" if name in _WHOLE else f"%.{_DIGITS}g" for name in _NUMBERS}
    at_once = f"printf('{','.join(forms.values())}', {', '.join(forms)})"
    cells = (f"iif({name} IS NULL, '', printf('{form}', {name}))" for name, form in forms.items())
    one_by_one = " || ',' || ".join(cells)
    return f"iif({' + '.join(forms)} IS NULL, {one_by_one}, {at_once})"


def _cell(text: str) -> str:
    if _is_plain(text):
        return text
    text = as_text_cell(text)
    return '"' + text.replace('"', '""') + '"' if set(text) & set('",;') else text
