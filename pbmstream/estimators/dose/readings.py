"""What a pool of pixels says about the dose, once its own yield is maximised out."""

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms, window
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.estimators.laws.interface import CountLaw

_BATCH = 512  # pools whose intermediate values stay in the L1 cache
# The law removes the bias to first order. On simulated counts at yields from 0.05 to 5, what is
# left is at most this over the square of the bursts in a pool.
_SECOND_ORDER_BIAS = 0.7
_MIXED_YIELD_BIAS = 0.005  # a pool takes its pixels to share one yield, and they don't


@kernel
def read_dose(
    pools: Histograms,
    law: CountLaw,
    edges: np.ndarray,
    working: np.ndarray,
    eta: np.ndarray,
    reading: np.ndarray,
    information: np.ndarray,
) -> None:
    """Turn pools into readings of the dose per pixel, each with its information.

    At the working dose λ₀ and its TRML η̂, a pool of k pixels shows a surplus S of particles, which
    the law gives with its efficiency e. The pool's reading is λ₀ + S/(k·e), with the information
    J = k·e/λ₀. A pool with no count gives J = 0: it may be vacuum. `eta` is updated in place.
    """
    dose, log_mu = np.empty(_BATCH), np.empty(_BATCH)
    surplus, efficiency = np.empty(_BATCH), np.empty(_BATCH)
    for first in range(0, len(eta), _BATCH):
        last = min(first + _BATCH, len(eta))
        batch, yields = window(pools, first, last), eta[first:last]
        for slot in range(unsigned(last - first)):
            index = unsigned(first) + slot
            dose[slot] = working[index] * (edges[index + unsigned(1)] - edges[index])
        law.maximise(batch, dose, yields, log_mu)
        law.score_dose(batch, dose, yields, log_mu, surplus, efficiency)
        for slot in range(unsigned(last - first)):
            index = unsigned(first) + slot
            weight = efficiency[slot] * (edges[index + unsigned(1)] - edges[index])
            reading[index] = working[index] + (surplus[slot] / weight if weight else 0.0)
            information[index] = weight / working[index]


@kernel
def residual_bias(bursts_a_pool: float, pools_a_pixel: float) -> float:
    """The relative error that no averaging removes, to be added to the dose's interval."""
    return _SECOND_ORDER_BIAS / max(bursts_a_pool, 1.0) ** 2 + _MIXED_YIELD_BIAS * (
        1 - pools_a_pixel
    )
