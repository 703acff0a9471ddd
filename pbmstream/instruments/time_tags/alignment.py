"""What the likeness of neighbouring lines shows: their direction, and a serpentine scan's lag.

If the signal lags the markers by d, a line and the reversed next line match best when one is
shifted by 2d. A slanted feature adds to that shift after even rows, and takes as much from it
after odd rows, so the two are measured apart and averaged.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from pbmstream.instruments.binning import RowBlock
from pbmstream.protocol.scan import Scan

STEPS = 4  # per pixel, in a line's profile
_GROUPS = 32  # of line pairs, which the bootstrap resamples
_RESAMPLES = 64
_FEWEST_GROUPS = 3  # with fewer, the bootstrap gives no error
_FEWEST_COLS = 8  # a shorter line has too little detail to compare
_SMOOTHING_STEPS = 0.6 * STEPS
_NEAR_BEST = 0.1  # of a curve's depth: of minima this close, as on a grating, the least shift wins
_SIGNIFICANT_ERRORS = 3.5
_CLEARER = 0.3  # of the better match's depth: one direction must beat the other by this much
_SMALLEST_LAG_PIXELS = 0.2  # a smaller lag is not corrected
_LONGEST_LAG_PIXELS = 256
_MEASURED_PIXELS = 0.25  # with a larger error, the image has not shown the lag
_PRECISE_PIXELS = 0.05  # with a smaller error, no further lines are read
_STAGES = (32, 32, 64, 128, 256, 512, 1024, 2048, 4096)  # lines read before each judgement
_DIRECTION_STAGES = 6  # after so many, a direction that is still unclear is given up


class Lag(NamedTuple):
    pixels: float
    error: float

    @property
    def significant(self) -> bool:
        return abs(self.pixels) > max(_SIGNIFICANT_ERRORS * self.error, _SMALLEST_LAG_PIXELS)

    @property
    def measured(self) -> bool:
        return self.significant or self.error < _MEASURED_PIXELS


class Alignment(NamedTuple):
    serpentine: bool | None  # None if the image doesn't show it
    lag: Lag
    settled: bool  # further lines would leave the lag as it is


def align(rows: Iterator[RowBlock], scan: Scan, find_lag: bool) -> Alignment:
    """Read rows of `STEPS` sub-acquisitions per pixel, until they have shown enough."""
    # What the beam does at the start of every line would make a serpentine scan look a raster.
    margin = scan.cols // 8
    middles, wholes = LineComparison(scan.cols - 2 * margin), LineComparison(scan.cols)
    serpentine, lag, lag_matters, precise = None, Lag(0.0, np.inf), False, False
    for stage, wanted in enumerate(_STAGES, 1):
        for frame, row, counts in itertools.islice(rows, wanted):
            wanted -= 1
            middles.add(frame, row, counts[0, margin : scan.cols - margin])
            if find_lag and not precise:
                wholes.add(frame, row, counts[0])
        serpentine = middles.is_serpentine()
        lag_matters = find_lag and (scan.serpentine if serpentine is None else serpentine)
        if lag_matters and not precise:
            lag = wholes.lag()
            precise = not wanted and (lag.error < _PRECISE_PIXELS or stage == len(_STAGES))
        direction_done = serpentine is not None or stage >= _DIRECTION_STAGES
        if wanted or (direction_done and (precise or not lag_matters)):
            break
    return Alignment(serpentine, lag, precise or not lag_matters)


class LineComparison:
    """Takes rows as acquired, binned into `STEPS` parts per pixel."""

    def __init__(self, cols: int) -> None:
        self._length, self._reach = cols * STEPS, min(cols // 2, 2 * _LONGEST_LAG_PIXELS) * STEPS
        self._enough_cols = cols >= _FEWEST_COLS
        # The mean squared difference at each shift, by (reversed or not, row parity, group).
        self._curves = np.zeros((2, 2, _GROUPS, 2 * self._reach + 1), np.float32)
        self._pairs = np.zeros((2, _GROUPS))
        self._random = np.random.default_rng(0)
        self._last: tuple[int, int, np.ndarray] | None = None

    def add(self, frame: int, row: int, counts: np.ndarray) -> None:
        profile = gaussian_filter1d(counts.ravel().astype(float), _SMOOTHING_STEPS)
        profile /= max(profile.mean(), 1e-9)  # the beam's wander is no feature
        if self._last and self._last[:2] == (frame, row - 1):
            parity = row % 2
            # At random once each group has a pair, so that no period in the image lines up with it.
            earlier = int(self._pairs[parity].sum())
            group = earlier if earlier < _GROUPS else self._random.integers(_GROUPS)
            both = np.stack([profile, profile[::-1]])
            self._curves[:, parity, group] += self._differences(self._last[2] - 1, both - 1)
            self._pairs[parity, group] += 1
        self._last = frame, row, profile

    def _differences(self, line: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The mean of (line[x + s] − other[x])² over the overlap, for each shift s."""
        length, size = self._length, fft.next_fast_len(self._length + self._reach, real=True)
        shifts = np.arange(-self._reach, self._reach + 1)
        products = fft.irfft(fft.rfft(line, size) * fft.rfft(others, size).conj(), size)[:, shifts]
        squares = np.zeros((3, length + 1))
        np.cumsum(np.vstack([line, others]) ** 2, axis=1, out=squares[:, 1:])
        ahead, behind = np.maximum(shifts, 0), np.maximum(-shifts, 0)
        of_line = squares[0, length - behind] - squares[0, ahead]
        of_others = squares[1:, length - ahead] - squares[1:, behind]
        return (of_line + of_others - 2 * products) / (length - np.abs(shifts))

    def _resampled(self) -> np.ndarray | None:
        """Mean curves by (resample, reversed or not, parity); the first is of the data itself."""
        groups = int(np.count_nonzero(self._pairs, axis=1).min())
        if groups < _FEWEST_GROUPS or not self._enough_cols:
            return None
        draws = np.random.default_rng(0).multinomial(groups, [1 / groups] * groups, _RESAMPLES)
        weights = np.vstack([np.ones(groups), draws])
        sums = np.einsum("rg,dpgs->rdps", weights, self._curves[:, :, :groups])
        return sums / (weights @ self._pairs[:, :groups].T)[:, None, :, None]

    def is_serpentine(self) -> bool | None:
        """None unless neighbouring lines are far more alike one way round than the other."""
        if (curves := self._resampled()) is None:
            return None
        best = curves.min(axis=-1).mean(axis=-1)
        depth = curves.mean(axis=(1, 2, 3)) - best.T  # (reversed or not, resample)
        gain = depth[1] - depth[0]
        if abs(gain[0]) < max(
            (_SIGNIFICANT_ERRORS + 1) * gain[1:].std(), _CLEARER * depth[:, 0].max()
        ):
            return None
        return bool(gain[0] > 0) if gain[0] else None

    def lag(self) -> Lag:
        if (curves := self._resampled()) is None:
            return Lag(0.0, np.inf)
        shifts = np.array([[self._best_shift(curve) for curve in each[1]] for each in curves])
        lags = shifts.mean(axis=1) / (2 * STEPS)
        if not np.isfinite(lags).all() or not _rise_from(curves[:, 1], shifts[0] + self._reach):
            return Lag(0.0, np.inf)
        # From a quantile, as the odd resample finds another minimum altogether.
        return Lag(float(lags[0]), float(np.quantile(np.abs(lags[1:] - lags[0]), 0.87) / 1.5))

    def _best_shift(self, curve: np.ndarray) -> float:
        low = np.flatnonzero(curve <= curve.min() + _NEAR_BEST * (curve.mean() - curve.min()))
        if len(low) in (0, len(curve)):
            return np.nan
        valleys = np.split(low, np.flatnonzero(np.diff(low) > 1) + 1)
        valley = min(valleys, key=lambda each: np.abs(each - self._reach).min())
        at = int(valley[np.argmin(curve[valley])])
        if at in (0, len(curve) - 1):
            return float(at - self._reach)
        before, here, after = curve[at - 1 : at + 2]
        bend = before - 2 * here + after
        return at - self._reach + (0.5 * (before - after) / bend if bend > 0 else 0.0)


def _rise_from(curves: np.ndarray, minima: np.ndarray) -> bool:
    """Whether curves by (resample, parity) rise on both sides of their minima, beyond noise.

    Lines that merely begin dark give a curve that falls, and then stays flat.
    """
    rises = np.zeros((2, len(curves)))
    for parity, at in enumerate(np.rint(minima).astype(int)):
        curve = curves[:, parity]
        if not 0 < at < curve.shape[1] - 1:
            return False
        rises += np.array([curve[:, :at].mean(axis=1), curve[:, at + 1 :].mean(axis=1)])
        rises -= curve[:, at]
    return bool((rises[:, 0] > (_SIGNIFICANT_ERRORS + 0.5) * rises[:, 1:].std(axis=1)).all())


def begins_at_top(first: np.ndarray, second: np.ndarray, first_row: int) -> bool:
    """Whether a short first frame matches the next one's top rows far better than its last ones.

    Both are (rows, cols) with NaN in missing rows, and `first` has been placed from `first_row`.
    """
    lines = first[first_row:]
    at_bottom = np.mean((lines - second[first_row:]) ** 2, axis=1)
    at_top = np.mean((lines - second[: len(lines)]) ** 2, axis=1)
    gain = (at_bottom - at_top)[np.isfinite(at_bottom + at_top)]
    # A specimen's edges make the gain large in a few rows, so noise is judged from the losses.
    noise = np.sqrt(2 * np.sum(np.minimum(gain, 0) ** 2))
    return len(gain) >= 2 * _FEWEST_GROUPS and bool(gain.sum() > 2 * _SIGNIFICANT_ERRORS * noise)
