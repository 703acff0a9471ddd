"""How far the dose reads low from counted pulses, and how sure that is.

`python tools/fit_dose_bias.py` fits the coefficients to simulated traces.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.instruments.waveforms.counted.height_law import HeightFit

# Pulses within about one width of each other merge. In one sub-acquisition the model expects
# that; across a boundary it loses a particle. Sub-acquisitions this long make that rare.
WIDTHS_A_SUBACQUISITION = 4
_MOST_CORRECTED = 0.25
_LEAST_STD = 0.005
_LOSS_COEFFICIENTS = (0.58, 0.69)  # of `loss_terms`
# Allowances, and not fits: the simulated traces are covered without them, but a real detector's
# pulses follow no simple law. Each is a share of the effect that `dose_bias` names.
_LOSS_ERROR = 0.5
_SPARSE_ERROR = 0.08
_SPREAD_ERROR = 0.17
_CLIPPING_ERROR = 0.3


class Counting(NamedTuple):
    """The conditions under which a frame's pulses were counted."""

    heights: HeightFit
    occupied: float  # the share of the time that pulses fill
    widths: float  # a sub-acquisition's length, in pulse widths
    restored: float  # the share of the pulses' area that was rebuilt after clipping
    per_pixel: float  # the mean number of pulses in a pixel

    def loss_terms(self) -> np.ndarray:
        """Particles are lost as single pulses merge, and as heights are blurred."""
        singles, spread = self.heights.singles, self.heights.spread
        merged = self.occupied * math.sqrt(WIDTHS_A_SUBACQUISITION / self.widths)
        # On a bright specimen the learned law takes the blur for excess variance and allows for it.
        blurred = min(singles, 0.6) ** 2 * spread**3 * self.heights.dim
        return np.array([merged * singles, blurred])


def dose_bias(counting: Counting) -> tuple[float, float]:
    """The factor that corrects the dose, and the relative error of the corrected dose.

    Each error grows with the share of single pulses, as more of the dose is then inferred.
    """
    loss, singles = float(counting.loss_terms() @ _LOSS_COEFFICIENTS), counting.heights.singles
    std = math.hypot(
        _LEAST_STD,
        _LOSS_ERROR * loss,
        _SPARSE_ERROR * singles**2 / max(counting.per_pixel, 0.8),
        _SPREAD_ERROR * counting.heights.spread * singles,
        _CLIPPING_ERROR * counting.restored * singles,
    )
    return 1 / (1 - min(loss, _MOST_CORRECTED)), min(std, 1.0)
