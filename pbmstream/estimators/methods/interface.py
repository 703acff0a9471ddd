"""The seam between the pipeline and a method: a live step, and a refinement at the frame's end."""

from typing import NamedTuple, Protocol

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.jit import kernel

UNMEASURED_SPREAD = 0.5  # the relative error given to a nominal dose that counts can't confirm


class LiveRows(NamedTuple):
    """In acquisition order. The dose is NaN while nothing is known of it."""

    eta: np.ndarray  # these three have one value a pixel
    dose: np.ndarray
    dose_std: np.ndarray
    # And these two, one a row:
    measured: np.ndarray  # false while counts say nothing of the dose, and the nominal is shown
    silent_pixels: np.ndarray  # since the last count, at the row's end


class LiveFilter(Protocol):
    """Runs forward over a stream's rows. Its output does not depend on how they are grouped."""

    def step(self, histograms: Histograms, gap: float) -> LiveRows:
        """Take consecutive rows, the first of which starts `gap` dwells after the last pixel."""


@kernel
def hold_nominal(
    histograms: Histograms, nominal: float, first: int, last: int, output: np.ndarray
) -> None:
    """Fill (η, dose, dose_std) where counts say nothing of the dose. With no nominal, η is Y."""
    totals = histograms.totals
    for pixel in range(first, last):
        output[0, pixel] = totals[pixel] / nominal if nominal > 0 else totals[pixel]
        output[1, pixel], output[2, pixel] = nominal, UNMEASURED_SPREAD * nominal
