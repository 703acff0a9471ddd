"""One analogue row through the live filter, under a known law of the noise."""

import numpy as np

from pbmstream.estimators.analogue.bands import MEAN, SETTLED_MEAN
from pbmstream.estimators.analogue.neighbours import contrast_of
from pbmstream.estimators.analogue.readings import NoiseLaw, leave_out_cliffs, read_noise
from pbmstream.estimators.analogue.separation import pool_readings
from pbmstream.estimators.beam_models import forward_filter
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.jit import helper, kernel

_POOLS_PER_WORKING_DOSE = 16
_CLEAR_FALL, _FALL_SIGMAS = 0.1, 6.0  # of the dose over so many pools: a share, and its sigmas


@kernel
def read_row(
    values: np.ndarray,
    law: NoiseLaw,
    above: np.ndarray,
    above_dose: float,
    typical: float,
    reach: int,
    stepped: bool,
    edges: np.ndarray,
    states: np.ndarray,
    history: Readings,
    sums: np.ndarray,
    out: np.ndarray,
) -> tuple[float, float, float]:
    """Fill (η, dose, its variance) and `sums`, and move `above` on by this row.

    `above` is the earlier rows' signal over their dose, or this row's over any `above_dose`. Return
    how far the noise follows the contrast, in standard deviations: under the right law it does not.
    Also return the row's mean signal and its last dose.
    """
    cols = len(values)
    space = np.empty((7, cols))
    signal, earlier, beside, expected, dose = space[0], space[1], space[2], space[3], space[4]
    score, information = space[5], space[6]
    running = np.zeros((2, cols + 1))  # sums of the signal, and of `above`, up to each column
    for col in range(cols):
        signal[col] = values[col, SETTLED_MEAN]
        running[0, col + 1] = running[0, col] + signal[col]
        running[1, col + 1] = running[1, col] + above[col]
    for col in range(cols):
        first, last = max(col - reach, 0), min(col + reach + 1, cols)
        beside[col] = (running[0, last] - running[0, first] - signal[col]) / max(
            last - first - 1, 1
        )
        first, last = max(col - reach + 1, 0), min(col + reach, cols)
        earlier[col] = (running[1, last] - running[1, first]) / (last - first)
    contrast, centre, total = contrast_of(earlier, typical), 0.0, 1e-300
    for col in range(cols):
        centre, total = (
            centre + contrast[col] * (1 - contrast[col]) ** 2,
            total + (1 - contrast[col]) ** 2,
        )
    contrast -= centre / total
    expected[:] = 0.0
    if not stepped:
        working = forward_filter.predict(states, cols)
        leave_out_cliffs(signal.reshape(1, cols), law, working, expected.reshape(1, cols))
    most, follows, spread = _POOLS_PER_WORKING_DOSE, 0.0, 1e-300
    pools = np.empty((5, most))
    readings = Readings(pools[0], pools[1], np.empty(most, np.float32))
    for low in range(0, len(edges) - 1, most):
        span = edges[low : low + most + 1]
        first, last, count = span[0], span[-1], len(span) - 1
        pools[2][:] = working = forward_filter.predict(states, last - first)
        for col in range(first, last):
            dose[col] = working
            expected[col] += ((above_dose or working) * earlier[col] + beside[col]) / 2
        read_noise(
            values[first:last], law, expected[first:last], dose[first:last], contrast[first:last],
            score[first:last], information[first:last], sums,
        )  # fmt: skip
        pool_readings(score, information, span, pools[2], readings)
        _undo_overshoot(score, information, span, working, pools[0])
        filtered, variance = pools[3][:count], pools[4][:count]
        forward_filter.update(states, history, span, pools[0], pools[1], filtered, variance)
        weight, middle = information[first:last].sum() + 1e-300, 0.0
        for col in range(first, last):
            middle += information[col] * contrast[col] / weight
        for pool in range(count):
            for col in range(span[pool], span[pool + 1]):
                follows += (contrast[col] - middle) * score[col]
                spread += (contrast[col] - middle) ** 2 * information[col]
                out[0, col] = values[col, MEAN] / (law.shot[-1] * filtered[pool])
                out[1, col], out[2, col] = filtered[pool], variance[pool]
                above[col] += (signal[col] / filtered[pool] - above[col]) / reach
    return follows / np.sqrt(spread), values[:, MEAN].sum() / cols, out[1, -1]


@helper
def _undo_overshoot(
    score: np.ndarray, information: np.ndarray, edges: np.ndarray, working: float, out: np.ndarray
) -> None:
    """The noise is linear in 1/λ, so after a fall of the beam the pools' readings go too far.

    The exact reading is biased by its own noise, so it is used only where the fall is clear.
    """
    total, weight = score[edges[0] : edges[-1]].sum(), information[edges[0] : edges[-1]].sum()
    if -total > max(_CLEAR_FALL * working * weight, _FALL_SIGMAS * np.sqrt(weight)):
        for pool in range(len(edges) - 1):
            first, last = edges[pool], edges[pool + 1]
            change = score[first:last].sum() / (information[first:last].sum() + 1e-300)
            if change < 0:
                out[pool] = working / (1 - change / working)
