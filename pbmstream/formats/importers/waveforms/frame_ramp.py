"""A recorded frame ramp shows which row each line is, which the line signal can't."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pbmstream.findings import Finding, doubt, note
from pbmstream.formats.importers.waveforms.channels import Channel
from pbmstream.instruments.waveforms.lines.mode import ScanMode
from pbmstream.protocol.line_order import LineOrder

MOST_LINES = 1 << 15
_SAMPLES = 64  # read in the middle of each line
_CLEAR = 30  # times its noise: the least range of a ramp
_FLYBACK = 1 / 8  # of the range: a larger step back is part of a flyback
_FEWEST_LEVELS = 8  # a frame's sync signal has two
_MOST_FIELDS = 16
_BENT = 0.003  # of its range: a digitiser itself may bend a ramp so far
_WORSE = 1.3  # times the best misfit: a rival that is no worse may be the truth


class Frames(NamedTuple):
    """What the ramp shows. `first_line` is the place in its frame of the first line given."""

    finding: Finding
    mode: ScanMode | None = None
    first_line: int = 0


def line_level(channel: Channel, middle: float) -> np.ndarray:
    """The mean of a channel in the middle of a line, and its noise."""
    start = int(max(min(middle, channel.length - _SAMPLES), 0))
    samples = np.asarray(channel.read(start, start + _SAMPLES), float)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array([samples.mean(), samples.std()])


def read_frames(
    name: str,
    measured: Sequence[np.ndarray],
    paused: Sequence[bool],
    rows: int,
    mode: ScanMode,
    ended: bool = True,
) -> Frames | None:
    """From each line's `line_level`, and whether a pause came before it.

    None if it is no ramp, or if the lines are too few to tell.
    """
    if len(measured) < _FEWEST_LEVELS or not np.isfinite(measured).all():
        return None
    levels, noise = np.transpose(measured)[0], float(np.median(np.transpose(measured)[1]))
    if not (sweep := _lines_a_sweep(levels, noise, ended)):
        return None
    stated = [mode.order] if mode.flags else []
    orders = stated or _orders(sweep, rows)
    fits = {each: _misfits(levels, each.rows(rows * each.repeats)) for each in orders}
    best = min(fits, key=lambda order: fits[order].min(initial=np.inf), default=None)
    if best is None or not len(fits[best]):
        return None  # it holds no whole frame
    least = float(fits[best].min())
    # A frame with more rows than stated makes as good a ramp, and only the steps tell them apart.
    frame = rows * best.repeats
    plain = (np.arange(max(frame, lines)) % lines for lines in {frame, sweep} - {rows})
    rivals = [_misfits(levels, each) for each in plain]
    unlike = all(each.min(initial=np.inf) > _WORSE * least for each in rivals)
    allowed = noise / np.sqrt(_SAMPLES) * 3 + _BENT * np.ptp(levels)
    from scipy.signal import find_peaks  # slow to import, and few traces have a frame ramp

    padded = np.pad(fits[best], 1, constant_values=np.inf)
    starts = find_peaks(-padded, -(_WORSE * least + allowed), distance=frame)[0] - 1
    if not ended and len(starts) < 2 and len(levels) < 3 * max(frame, sweep):
        return None
    lines = int(np.median(np.diff(starts))) if len(starts) > 1 else frame + int(starts[0])
    if least > allowed or not (unlike or stated or sweep == rows) or lines > 2 * frame:
        text = (
            f"{name} looks like the frame ramp, and sweeps the frame in {sweep} lines, which does "
            f"not fit {rows} rows{f' with {mode.flags}' * bool(stated)}. The image is probably "
            "scrambled, though the current is not affected. Check --size, or state the scan with "
            "--line-repeats, --interlace and --extra-lines."
        )
        return Frames(doubt(text, "frame ramp"))
    # A pause comes between the lines that follow one frame and those that lead the next.
    pauses = [(starts[0] - at) % lines for at in np.flatnonzero(paused)]
    before = min([int(each) for each in pauses if each <= lines - frame], default=lines - frame)
    extra = before, lines - frame - before
    found = replace(mode, repeats=best.repeats, interlace=best.interlace, extra_lines=extra)
    shown = f", as {found.flags} would" if found.flags else ""
    text = f"{name} is the frame ramp, and places the rows in frames of {lines} lines{shown}"
    return Frames(note(text), found, (before - int(starts[0])) % lines)


def _orders(sweep: int, rows: int) -> Iterator[LineOrder]:
    """The line orders (repeats and interlacing) in which one field has about `sweep` lines."""
    for fields in range(1, min(_MOST_FIELDS, rows // 2) + 1):
        for repeats in {sweep * fields // rows, round(sweep * fields / rows)} - {0}:
            yield LineOrder(min(repeats, 1024), fields)


def _misfits(levels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each line as a frame's first: how far the levels are from a ramp over these rows."""
    from scipy.signal import correlate

    template, count = rows - rows.mean(), len(rows)
    if count > len(levels) or not template.any():
        return np.empty(0)
    levels = levels - levels.mean()
    sums, squares = (np.cumsum(np.append(0, each)) for each in (levels, levels**2))
    spread = squares[count:] - squares[:-count] - (sums[count:] - sums[:-count]) ** 2 / count
    explained = correlate(levels, template, "valid") ** 2 / (template @ template)
    misfits = np.sqrt(np.maximum(spread - explained, 0) / count)
    return np.where(explained > spread / 2, misfits, np.ptp(levels))  # a parked ramp fits anything


def _lines_a_sweep(levels: np.ndarray, noise: float, ended: bool) -> int | None:
    """The number of lines from one frame flyback to the next, or None if the signal is no ramp.

    With fewer than two flybacks, it is the longest run if the trace has `ended`, or else 0.
    """
    steps, span = np.diff(levels), float(np.ptp(levels))
    clear = 5 * noise / np.sqrt(_SAMPLES)
    moving = steps[np.abs(steps) > clear]
    if not (span > _CLEAR * noise and len(moving)):
        return None
    steps = steps * (1 if np.median(moving) >= 0 else -1)
    back = steps < -_FLYBACK * span
    # A sweep ends where a flyback does, which may take several lines.
    ends = np.flatnonzero(back & ~np.append(back[1:], False)) + 1
    gentle = steps[~back & (steps < _FLYBACK * span * 2)]
    if gentle.sum() < span / 2 or gentle[gentle < -clear].sum() < -gentle.sum() / 4:
        return None  # a sync signal, or a triangle
    runs = np.diff([0, *ends, len(levels)])
    return int(np.median(runs[1:-1])) if len(runs) > 2 else int(runs.max()) * ended
