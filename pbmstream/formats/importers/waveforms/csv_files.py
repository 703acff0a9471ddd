"""An oscilloscope's CSV: some lines of settings and headings, and then a line for each sample."""

import csv
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel, held_channel
from pbmstream.text_files import read_text

_MEMORY_A_BYTE = 12  # the text, its lines and their numbers
_PROBED_LINES = 200
_SLOWEST_HZ = 1e3  # a slower rate shows that the times are in some unit that is not stated
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_TIME_HEADING = re.compile(r"(?i)time|second|x-axis|^(in s|t)\b|[(\[][muµμnp]?s[)\]]")
_STATED = re.compile(
    rf"(?i)(sampl\w* ?(?:interval|period|rate)|tinc|increment)\W*?(?:ch\d:)?\s*({_NUMBER})\s*(?!\w)"
)
_SPELLINGS = {"−": "-", "∞": "inf", "\xa0": " ", "\u202f": " "}  # PicoScope writes ∞ out of range


def csv_channels(path: Path, options: ImportOptions) -> list[Channel]:
    needed = path.stat().st_size * _MEMORY_A_BYTE
    options.limits.check("memory_bytes", needed, "the memory in bytes that reading it takes")
    text = read_text(path, fallback="cp1252")
    for written, meant in _SPELLINGS.items():
        text = text.replace(written, meant)
    early = text[: 1 << 16].split("\n")[:-1][-_PROBED_LINES:]
    common = (mark for mark in ";\t|," if sum(mark in line for line in early) > len(early) / 4)
    mark = next(common, " ")
    if mark != ",":
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    lines = text.split("\n")
    rows = [_cells(line, mark) for line in lines[: 4 * _PROBED_LINES]]
    # Some makers write their settings beside the first samples, in columns of their own.
    kinds = Counter(tuple(k for k, cell in enumerate(row) if _is_number(cell)) for row in rows)
    if not (columns := next((kind for kind, _ in kinds.most_common() if kind), ())):
        raise InputError("it holds no columns of numbers")
    begun = [len(row) > columns[-1] and all(_is_number(row[k]) for k in columns) for row in rows]
    first = begun.index(True)
    table, notes = _numbers(lines, first, mark, columns)
    if not len(table):
        raise InputError("it holds no whole row of numbers")
    above = [row for row in rows[:first] if any(row) and not _is_number(row[0])][-2:]
    above = [row for row in above if len(row) > columns[-1] and all(row[k] for k in columns[1:])]
    headings = [" ".join(row[k] for row in above).strip() for k in columns]
    rate = _stated_rate(rows[: first + 20], first)
    named = any(map(_TIME_HEADING.search, headings))
    channels: list[tuple[str, np.ndarray]] = []
    for place, (heading, values) in enumerate(zip(headings, table.T, strict=True)):
        rises = values[-1] > values[0] and (values[1:] >= values[:-1]).all()
        if _TIME_HEADING.search(heading) or (rises and place < 2 and not (channels or named)):
            rate = _rate(values * _scale(heading, "s"), notes) or rate
        else:
            name = above[0][columns[place]] if above else f"column {columns[place] + 1}"
            channels.append((name, values * _scale(heading, "V")))
    last = rows[first - 1] if first else []  # it may be a sample with a bad cell
    if len(last) > columns[-1] and any(_is_number(last[k]) and "." in last[k] for k in columns):
        notes.append(f"its samples are taken to begin at line {first + 1}")
    if not channels:
        raise InputError("it has a column of times, and none of samples")
    return [held_channel(name, volts, rate)._replace(notes=(*notes,)) for name, volts in channels]


def _cells(line: str, mark: str) -> list[str]:
    with suppress(csv.Error):
        cells = line.split() if mark == " " else next(csv.reader([line], delimiter=mark), [])
        return [cell.strip() for cell in cells]
    return []


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(rf"(?i){_NUMBER}|[-+]?(inf(inity)?|nan)", cell))


def _numbers(
    lines: list[str], first: int, mark: str, columns: tuple[int, ...]
) -> tuple[np.ndarray, list[str]]:
    """(samples, columns), and any notes. An empty cell is a lost sample."""
    with suppress(ValueError):
        delimiter = mark.strip(" ") or None
        return np.loadtxt(lines[first:], delimiter=delimiter, usecols=columns, ndmin=2), []
    table, bad = [], 0
    for number, line in enumerate(lines[first:], first + 1):
        if not any(cells := _cells(line, mark)) or line.startswith("#"):
            continue
        try:
            table.append([float(cells[k] or "nan") for k in columns])
        except (ValueError, IndexError):
            bad = bad or number
            continue
        if bad:
            raise InputError(f"line {bad} is no row of numbers: {lines[bad - 1]!r:.60}")
    return np.array(table), [f"from line {bad} on it holds no samples"] * bool(bad)


def _scale(heading: str, unit: str) -> float:
    found = re.search(rf"(?:^|[\s(\[/_])([muµμnp]?){unit}(?:$|[\s)\]])", heading)
    return _PREFIXES[found[1]] if found else 1.0


def _rate(times: np.ndarray, notes: list[str]) -> float | None:
    steps = np.diff(times := times[np.isfinite(times)])
    if not len(steps) or not (steps > 0).any():
        return None
    # Times are rounded as they are written, so a single step says little.
    step, rounding = float(np.mean(steps)), 1e-4 * np.abs(times).max()
    if not np.abs(steps - step).max() < max(0.9 * step, rounding):
        step = float(np.median(steps[steps > 0]))
        notes.append("its times are uneven, so it lacks samples or is a sequence of segments")
    return float(f"{1 / step:.7g}") if 1 / step > _SLOWEST_HZ else None


def _stated_rate(rows: list[list[str]], first: int) -> float | None:
    """Rigol writes the interval under its name, and other makers beside it."""
    under = [" ".join(pair) for pair in zip(*rows[:first][-2:], strict=False)]
    found = _STATED.search("\n".join([*map(" ".join, rows), *under]))
    if not found or not (value := float(found[2])) > 0:
        return None
    rate = value if found[1].lower().endswith("rate") else float(f"{1 / value:.7g}")
    return rate if rate > _SLOWEST_HZ else None
