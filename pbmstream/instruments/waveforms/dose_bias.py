"""How far the dose reads low from counted pulses, and how sure that is.

The coefficients are fitted to simulated traces: Gaussian and tailed pulses, Pólya and normal
heights with spreads of 10 to 70%, yields of 0.2 to 8, and up to 12% of the time filled.
"""

import math
from typing import NamedTuple

from pbmstream.instruments.waveforms.height_law import HeightFit

# Pulses within about one width of each other merge. In one sub-acquisition the model expects
# that; across a boundary it loses a particle. Sub-acquisitions this long make that rare.
WIDTHS_A_SUBACQUISITION = 4
_MOST_CORRECTED = 0.25
_LEAST_STD = 0.005


class DoseBias(NamedTuple):
    factor: float  # corrects the dose
    std: float  # relative, of the corrected dose


def dose_bias(
    heights: HeightFit, occupied: float, widths: float, restored: float, per_pixel: float
) -> DoseBias:
    """`occupied` is the share of the time that pulses fill, `widths` a sub-acquisition's length in
    pulse widths, `restored` the share of the pulses' area that was rebuilt after clipping, and
    `per_pixel` the mean number of pulses in a pixel.

    Each error grows with the share of single pulses, as more of the dose is then inferred.
    """
    singles, spread = heights.singles, heights.spread
    merged = occupied * (0.08 + 0.5 * singles) * math.sqrt(WIDTHS_A_SUBACQUISITION / widths)
    # On a bright specimen the learned law takes the blur for excess variance, and allows for it.
    blurred = 0.65 * min(singles, 0.6) ** 2 * spread**3 * heights.dim
    # Pulses must be sparse, and with about one per pixel even true counts read a few percent low.
    sparse = 0.08 * singles**2 / max(per_pixel, 0.8)
    misread = (0.17 * spread * singles, 0.3 * restored * singles)
    std = math.hypot(_LEAST_STD, merged / 2, blurred / 2, sparse, *misread)
    return DoseBias(1 / (1 - min(merged + blurred, _MOST_CORRECTED)), std)
