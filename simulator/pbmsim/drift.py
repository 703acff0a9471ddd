"""A specimen that drifts from one frame to the next."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from pbmsim.beams import Beam
from pbmsim.counts import draw_counts
from pbmsim.microscope import USUAL_DWELL_S


def drifting_frames(
    eta: np.ndarray, shifts: np.ndarray, beam: Beam, subacquisitions: int, seed: int
) -> Iterator[np.ndarray]:
    """Counts for each of `shifts`, in rows and columns. The specimen is mirrored at its borders.

    A seed gives the same beam whatever the shifts.
    """
    beam_rng, rng = np.random.default_rng(seed).spawn(2)
    dose_at = beam.start(beam_rng, eta.size, USUAL_DWELL_S)
    for number, shift in enumerate(shifts):
        moved = np.maximum(ndimage.shift(eta, shift, mode="mirror"), 0)
        dose = dose_at(number * eta.size + np.arange(eta.size, dtype=float))
        yield draw_counts(rng, moved, dose.reshape(eta.shape), subacquisitions)
