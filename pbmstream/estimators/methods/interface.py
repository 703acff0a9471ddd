"""The seam between the pipeline and a method: a live step, and a refinement at the frame's end."""

from typing import NamedTuple, Protocol

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms, concatenate
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.estimate import add_scale_error
from pbmstream.estimators.jit import kernel

UNMEASURED_SPREAD = 0.5  # the relative error given to a nominal dose that counts can't confirm


class FrameCounts(NamedTuple):
    """All that is kept of a frame's counts, in acquisition order."""

    histograms: Histograms
    lags: np.ndarray  # `lag_sums`, for each row
    profile: np.ndarray  # of the dwell
    steps: np.ndarray  # the dwells from each pixel's predecessor to it
    cols: int

    def only(self, kept: np.ndarray) -> "FrameCounts":
        """The pixels that a mask keeps. The beam wanders on across the gaps between them."""
        times = np.cumsum(self.steps, dtype=float)[kept]
        steps = np.diff(times, prepend=times[0] - 1).astype(self.steps.dtype)
        return self._replace(histograms=self.histograms.only(kept), steps=steps)


def joined_counts(group: list[FrameCounts]) -> FrameCounts:
    """Frames of one size as if they were one, each following the last with no pause."""
    histograms, lags, profiles, steps, cols = zip(*group, strict=True)
    return FrameCounts(
        concatenate(histograms),
        np.concatenate(lags),
        np.sum(profiles, axis=0),
        np.concatenate(steps),
        cols[0],
    )


class LiveRows(NamedTuple):
    """In acquisition order. The dose is NaN while nothing is known of it."""

    eta: np.ndarray  # these three have one value per pixel
    dose: np.ndarray
    dose_std: np.ndarray
    # And these, one per row:
    measured: np.ndarray  # false while counts say nothing of the dose, and the nominal is shown
    silent_pixels: np.ndarray  # since the last count, at the row's end
    scale_std: np.ndarray  # the relative error of the dose's scale, which is part of `dose_std`
    scale: np.ndarray  # dose/scale is on one footing through a stream, whatever law is taken up


def live_rows(output: np.ndarray, flags: np.ndarray) -> LiveRows:
    """From (η, dose, dose_std) and (measured, silent pixels), under a law that does not change."""
    rows = flags.shape[1]
    return LiveRows(
        output[0], output[1], output[2], flags[0], flags[1], np.zeros(rows), np.ones(rows)
    )


def rescale_rows(rows: LiveRows, factor: float, scale_std: float, has_nominal: bool) -> None:
    """Correct, in place, rows from a filter that was told the nominal dose over `factor`."""
    rows.scale_std.fill(scale_std)
    if factor != 1:
        eta, dose, dose_std = (layer.reshape(len(rows.measured), -1) for layer in rows[:3])
        # With no nominal dose, an unmeasured row's η holds plain counts.
        factors = np.where(rows.measured | has_nominal, factor, 1.0)[:, None]
        dose *= factors
        eta /= factors
        dose_std *= factors
    if scale_std:
        add_scale_error(rows.dose, rows.dose_std, scale_std)


class LiveFilter(Protocol):
    """Runs forward over a stream's rows. Its output does not depend on how they are grouped."""

    def step(self, histograms: Histograms, lags: np.ndarray, gap: float) -> LiveRows:
        """Take consecutive rows, the first of which starts `gap` dwells after the last pixel."""

    def recalibrate(self, calibration: Calibration) -> None:
        """Read the next rows with another dose factor and scale error, and keep what is known."""


@kernel
def hold_nominal(
    histograms: Histograms, nominal: float, first: int, last: int, output: np.ndarray
) -> None:
    """Fill (η, dose, dose_std) where counts say nothing of the dose. With no nominal, η is Y."""
    totals = histograms.totals
    for pixel in range(first, last):
        output[0, pixel] = totals[pixel] / nominal if nominal > 0 else totals[pixel]
        output[1, pixel], output[2, pixel] = nominal, UNMEASURED_SPREAD * nominal
