"""A measured beam current, from a .npy or CSV file, for the simulator to play back."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from pbmstream.errors import InputError, about
from pbmstream.text_files import read_text

_CURRENT_HEADING = re.compile(r"current(?!_std)|^i\b|\b[munpµ]?a\b|amp", re.IGNORECASE)
_UNIT = r"[(\[-]|[munpµ]?A$"
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|```")  # but not a spreadsheet's error, as #DIV/0!
_DEEPEST_UNDERSHOOT = 0.1  # of the mean: a meter's noise about zero while the beam is off
_LONGEST_PREAMBLE = 100  # lines of titles and headings


@dataclass(frozen=True, eq=False)
class BeamTrace:
    times: np.ndarray  # rising from 0 to 1
    shares: np.ndarray  # the current over its mean in time

    def at(self, progress: np.ndarray) -> np.ndarray:
        """It starts again beyond 1."""
        return np.interp(progress % 1, self.times, self.shares)


def read_beam_trace(path: Path) -> BeamTrace:
    """One column is the current, in any unit and of either sign. Two are time and current."""
    text = None if path.suffix.lower() == ".npy" else read_text(path)
    with about(path):
        return _normalised(*(_from_array(path) if text is None else _from_table(text)))


def _from_array(path: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        array = np.squeeze(np.load(path, mmap_mode="r"))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"it can't be read as a NumPy array ({error})") from None
    if array.dtype.kind in "uif" and array.ndim == 1:
        return np.arange(float(len(array))), array.astype(float)
    if array.dtype.kind in "uif" and array.ndim == 2 and 2 in array.shape:
        times, currents = (array.T if array.shape[1] == 2 else array).astype(float)
        return times, currents
    raise InputError(
        f"a beam trace is N currents, or N×2 times and currents, not {array.dtype} {array.shape}"
    )


def _from_table(text: str) -> tuple[np.ndarray, np.ndarray]:
    lines = {
        number: line
        for number, line in enumerate(text.replace("−", "-").split("\n"), 1)
        if line.strip(" \t,;\xa0") and not _COMMENT.match(line)
    }
    last = next(reversed(lines.values()), "")
    delimiter = next((mark for mark in ";\t|," if mark in last), " ")
    table = csv.reader(
        (line.strip() for line in lines.values()), delimiter=delimiter, skipinitialspace=True
    )
    try:
        rows = [(number, _trimmed(cells)) for number, cells in zip(lines, table, strict=False)]
    except csv.Error as error:
        raise InputError(f"it is not a CSV table ({error})") from None
    first = next(
        (i for i, (_, cells) in enumerate(rows[:_LONGEST_PREAMBLE]) if _mostly_numbers(cells)), None
    )
    if first is None:
        raise InputError("it holds no numbers")
    while first and _is_bad_sample(rows[:first]):
        first -= 1
    headings = rows[first - 1][1] if first else []
    width = max(len(cells) for _, cells in rows[first : first + _LONGEST_PREAMBLE])
    if width == 1 and (len(headings) > 1 or "time" in "".join(headings).lower()):
        raise InputError("its column of currents is empty")
    column = _current_column(headings, width)
    timed = [i for i, name in enumerate(headings) if name.lower().startswith("time")]
    time_column = timed[0] if timed else 1 - column if width == 2 else None
    times, currents = [], []
    for number, cells in rows[first:]:
        if len(cells) != width or (current := _number(cells[column])) is None:
            raise InputError(
                f"line {number} has no current in column {column + 1}: {lines[number]!r:.60}"
            )
        if (time := number if time_column is None else _time(cells[time_column])) is None:
            raise InputError(
                f"line {number}: give times in seconds or as ISO 8601, not {lines[number]!r:.60}"
            )
        times.append(time)
        currents.append(current)
    spaced = np.arange(float(len(times))) if time_column is None else np.array(times, float)
    return spaced, np.array(currents)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells] or [""]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _is_bad_sample(rows: list[tuple[int, list[str]]]) -> bool:
    """Whether the last of the rows that precede the first sound one is a sample, and no heading."""
    *earlier, last = (cells for _, cells in rows)
    if len(last) > 1 and any(_time(cell) is not None for cell in last):
        return bool(earlier) or not any(map(_CURRENT_HEADING.search, last))
    under_heading = (
        bool(earlier) and len(last) == 1 and any(map(_CURRENT_HEADING.search, earlier[-1]))
    )
    return _time(last[0]) is not None or (under_heading and not re.match(_UNIT, last[0]))


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(_time(cell) is not None for cell in cells) > len(cells)


def _current_column(headings: list[str], width: int) -> int:
    if len(headings) == 1 and width > 1:
        raise InputError("its rows have more columns than headings: write decimals with a point")
    named = [
        i
        for i, name in enumerate(headings[:width])
        if _CURRENT_HEADING.search(name) and "time" not in name.lower()
    ]
    if any(_CURRENT_HEADING.search(name) for name in headings[width:]):
        raise InputError("its column of currents is empty")
    if len(named) == 1:
        return named[0]
    if width > 2:
        raise InputError(f"it has {width} columns: head just one of them 'current'")
    return width - 1


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        return float(cell.replace(",", "."))
    return None


def _time(cell: str) -> float | None:
    if (seconds := _number(cell)) is not None:
        return seconds
    with suppress(ValueError):
        return datetime.fromisoformat(cell).timestamp()
    return None


def _normalised(times: np.ndarray, currents: np.ndarray) -> BeamTrace:
    if len(currents) < 2:
        raise InputError("a beam trace needs at least two samples")
    if not (finite := np.isfinite(times + currents)).all():
        raise InputError(f"sample {np.argmin(finite) + 1} is NaN or infinite")
    if (np.diff(times) < 0).any() or times[-1] == times[0]:
        raise InputError("of two columns the first is the time, which must rise, and it doesn't")
    times = (times - times[0]) / (times[-1] - times[0])
    mean = np.trapezoid(currents, times)
    if mean == 0 or (currents / mean).min() < -_DEEPEST_UNDERSHOOT:
        raise InputError("the current is zero or changes its sign: is the meter's offset removed?")
    return BeamTrace(times, np.maximum(currents / mean, 0))
