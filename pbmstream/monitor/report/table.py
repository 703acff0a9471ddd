"""A run as CSV: one row for each result file."""

import csv
import functools
from typing import TextIO

from pbmstream.monitor.beam_log import as_text_cell
from pbmstream.storage.logbook.database import Database, tuples

_TEXTS = ("started", "ended", "source", "warnings")
_NUMBERS = (
    "frames", "counted", "mean_dose", "mean_dose_std", "mean_current_pa", "mean_current_std_pa",
    "variation", "drift", "total_particles", "total_particles_low", "total_particles_high",
    "missing_rows",
)  # fmt: skip
COLUMNS = ("stream", "frame", *_TEXTS[:2], *_NUMBERS, *_TEXTS[2:], "file")
_WHOLE = ("frames", "counted", "missing_rows")
_DIGITS = 9


def write_table(database: Database, stream: str | None, file: TextIO) -> None:
    # SQLite writes numbers several times faster than Python does.
    numbers = " || ',' || ".join(
        name if name in _WHOLE else f"iif({name} IS NULL, '', printf('%.{_DIGITS}g', {name}))"
        for name in _NUMBERS
    )
    rows = tuples(
        database,
        f"SELECT name, frame, started, ended, {numbers}, source, warnings, path "
        "FROM frames JOIN streams ON stream_id = streams.id WHERE ? IS NULL OR name = ? "
        "ORDER BY name, integrated, iif(started = '', 0, start_s), source, frame, length(path)",
        stream,
        stream,
    )
    csv.writer(file).writerow(COLUMNS)
    usual = functools.cache(_cell)
    file.writelines(
        f"{usual(name)},{frame},{_cell(started)},{_cell(ended)},{values},{usual(source)},"
        f"{usual(warnings)},{_cell(path.decode(errors='backslashreplace'))}\r\n"
        for name, frame, started, ended, values, source, warnings, path in rows
    )


def _cell(text: str) -> str:
    text = as_text_cell(text)
    return (
        '"' + text.replace('"', '""') + '"' if '"' in text or "," in text or ";" in text else text
    )
