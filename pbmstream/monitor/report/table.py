"""A run as CSV: one row for each result file."""

import csv
import re
import string
from collections.abc import Sequence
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
_BATCH_ROWS = 2048
_PLAIN = (string.ascii_letters + string.digits + "_ .:+/-").encode()  # these need no quotes
_ODD_START = re.compile(r"\n[ +-]")


def write_table(database: Database, stream: str | None, file: TextIO) -> None:
    query = (
        f"SELECT frame || '', started, ended, {_numbers_as_text()}, source, warnings, path "
        "FROM frames WHERE stream_id = ? ORDER BY {}, id"
    )
    csv.writer(file).writerow(COLUMNS)
    chosen = "SELECT id, name FROM streams WHERE ? IS NULL OR name = ? ORDER BY name"
    for stream_id, name in tuples(database, chosen, stream, stream).fetchall():
        timed = scalar(database, "SELECT started FROM frames WHERE stream_id = ?", stream_id)
        rows = tuples(database, query.format("start_s" if timed else "frame"), stream_id)
        first = _cell(name)
        while batch := rows.fetchmany(_BATCH_ROWS):
            frames, started, ended, values, sources, warnings, paths = zip(*batch, strict=True)
            names = b"\0".join(paths).decode(errors="backslashreplace").split("\0")
            texts = [_cells(each) for each in (started, ended, sources, warnings, names)]
            columns = ([first] * len(batch), frames, *texts[:2], values, *texts[2:])
            file.write("\r\n".join(map(",".join, zip(*columns, strict=True))) + "\r\n")


def _cells(texts: Sequence[str]) -> Sequence[str]:
    """One look at a whole column spares one at each of its cells."""
    joined = "\n".join(texts)
    plain = not joined.encode(errors="replace").translate(None, _PLAIN + b"\n")
    if plain and joined.count("\n") < len(texts) and not _ODD_START.search("\n" + joined):
        return texts
    return [_cell(text) for text in texts]


def _numbers_as_text() -> str:
    """SQLite writes numbers faster than Python does, and fastest with one call for the row."""
    forms = {name: "%d" if name in _WHOLE else f"%.{_DIGITS}g" for name in _NUMBERS}
    at_once = f"printf('{','.join(forms.values())}', {', '.join(forms)})"
    cells = (
        f"CASE WHEN {name} IS NULL THEN '' ELSE printf('{forms[name]}', {name}) END"
        for name in forms
    )
    one_by_one = " || ',' || ".join(cells)
    return f"CASE WHEN {' + '.join(forms)} IS NULL THEN {one_by_one} ELSE {at_once} END"


def _cell(text: str) -> str:
    text = as_text_cell(text)
    return '"' + text.replace('"', '""') + '"' if set(text) & set('",;') else text
