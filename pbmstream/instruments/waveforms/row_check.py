"""Whether a frame's neighbouring rows belong together, or would in another scan mode.

A specimen may have any pattern, so what its rows show counts only if its columns don't show it too.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from pbmstream.instruments.waveforms.readout import Fault
from pbmstream.protocol.line_order import LineOrder

_BINS = 64  # along a row
_FEWEST = 16  # rows and columns
_SURE = 6.0  # standard errors
_ALSO = 2.0  # A pattern is the specimen's if the columns show it by this many standard errors.
_LEAST_GAIN = 0.02  # of the squared difference between neighbours
_REPEATS, _FIELDS = (2, 3, 4, 5, 8, 16, 32), (2, 3, 4, 8)
_MOST_EXTRA = 16  # lines
_DARK = 0.25  # of the other rows' signal
_LOOK_EVERY = 1 << 20  # pixels, once two frames have passed


class RowCheck:
    """Takes each line's signal in each pixel, in the order acquired."""

    def __init__(self, lines: int, cols: int, order: LineOrder, serpentine: bool) -> None:
        self._rows, self._serpentine = order.rows(lines), serpentine
        self._image = np.zeros((lines // order.repeats, cols), np.float32)
        self._frame, self._lines, self._next_look = -1, 0, 0
        self._before: tuple[int, np.ndarray] | None = None
        self._fault: Fault | None = None

    def add(self, frame: int, line: int, values: np.ndarray, zero: float) -> Fault | None:
        """Add a line, and return any fault if it is the frame's last.

        `values` has the shape (cols, n), and each value equals `zero` when there is no beam.
        """
        if frame != self._frame:
            self._frame, self._lines, self._image[:] = frame, 0, 0
        last = line == len(self._rows) - 1
        if frame < self._next_look or min(self._image.shape) < _FEWEST:
            return self._fault if last else None
        signal = np.einsum("ij->i", values, dtype=np.float32) - zero * values.shape[1]
        self._image[self._rows[line]] += signal[::-1] if self._serpentine and line % 2 else signal
        self._lines += 1
        if not last or self._lines < len(self._rows):
            return None
        before = self._before[1] if self._before and self._before[0] == frame - 1 else None
        self._before = frame, (rows := _detail(self._image))
        cause = _likely_cause(self._image, rows, before, self._serpentine)
        if before is not None:
            self._next_look = frame + _LOOK_EVERY // self._image.size
        text = f"neighbouring rows of {{frames}} don't belong together: {cause}."
        self._fault = Fault("scan mode", text) if cause else None
        return self._fault


def _detail(image: np.ndarray) -> np.ndarray:
    """Each row in a few bins, without the slow part that the beam's own changes give it."""
    edges = np.unique(np.arange(_BINS) * image.shape[1] // _BINS)
    binned = np.add.reduceat(image, edges, axis=1) / np.diff(edges, append=image.shape[1])
    return binned - ndimage.uniform_filter1d(binned, len(edges) // 4 | 1, axis=1)


def _apart(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.square(rows - others).mean(axis=1)


def _closer(rival: np.ndarray, assumed: np.ndarray) -> float:
    """By how many standard errors the rival's pairs of rows are more alike."""
    gains = assumed[: len(rival)] - rival[: len(assumed)]
    if len(gains) < 4 or not gains.mean() > _LEAST_GAIN * assumed.mean():
        return 0.0
    return float(gains.mean() / max(gains.std(ddof=1), 1e-6 * gains.mean()) * np.sqrt(len(gains)))


def _repeated(rows: np.ndarray, repeats: int) -> float:
    """Score, in standard errors, how much more rows differ between groups than within one."""
    steps = _apart(rows[1:], rows[:-1])
    groups = steps[: len(steps) // repeats * repeats].reshape(-1, repeats)
    if len(groups) < _FEWEST // 2 - 1:
        return 0.0
    border = int(groups.mean(axis=0).argmax())
    return _closer(np.delete(groups, border, axis=1).mean(axis=1), groups[:, border])


def _interlaced(rows: np.ndarray, fields: int) -> float:
    """Score, in standard errors, how much better rows match a field apart than close by."""
    lag = -(-len(rows) // fields)
    if lag < 4:
        return 0.0
    rival = _apart(rows[lag:], rows[:-lag])
    nears = (_apart(rows[k:], rows[:-k]) for k in range(1, min(lag // 2, 4) + 1))
    # At both rows of each pair, as a brighter part of the specimen is noisier.
    return min(_closer(rival, (near[lag:] + near[:-lag]) / 2) for near in nears)


def _likely_cause(
    image: np.ndarray, rows: np.ndarray, before: np.ndarray | None, serpentine: bool
) -> str | None:
    def shown(test: Callable[[np.ndarray, int], float], numbers: tuple[int, ...]) -> int | None:
        sure = [number for number in numbers if test(rows, number) > _SURE]
        columns = _detail(image.T) if sure else rows
        return next((number for number in sure if test(columns, number) < _ALSO), None)

    even, odd = image[::2].mean(), image[1::2].mean()
    if serpentine and min(even, odd) < _DARK * max(even, odd):
        return (
            "every other one is dark, as if it were a flyback. Give --scan-edge rising or falling"
        )
    if _closer(_apart(rows[1:], rows[:-1, ::-1]), _apart(rows[1:], rows[:-1])) > _SURE:
        advice = "The lines are not serpentine" if serpentine else "Give --serpentine"
        return f"every other one seems mirrored. {advice}"
    if fields := shown(_interlaced, _FIELDS):
        return f"the picture appears {fields} times, as if interlaced. Give --interlace {fields}"
    if repeats := shown(_repeated, _REPEATS):
        return f"lines seem to be repeated {repeats} times or more. Give --line-repeats"
    if before is not None:
        lags = range(1, min(_MOST_EXTRA, len(rows) // 4) + 1)
        shifted = min((_apart(rows[k:], before[:-k]) for k in lags), key=np.mean)
        if _closer(shifted, _apart(rows, before)[len(rows) - len(shifted) :]) > _SURE:
            return (
                f"the picture rolls by {len(rows) - len(shifted)} rows a frame. Unless the "
                "specimen drifts so fast, each frame has that many lines more. Give --extra-lines"
            )
    return None
