"""What a pool of pixels says about the dose, once its own yield is maximised out."""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.image.trml import solve_range
from pbmstream.estimators.jit import helper, kernel, signed, unsigned
from pbmstream.estimators.laws.ideal.tables import Tables, fill_sensitivity, sensitivity

_CHANCE_PARTICLES = 10
# b removes the bias to first order. On simulated counts at yields from 0.05 to 5, what is left is
# at most this over the square of the bursts in a pool.
_SECOND_ORDER_BIAS = 0.7
_MIXED_YIELD_BIAS = (
    0.005  # a pool takes its pixels to share one yield, and on a micrograph they don't
)


@kernel
def read_dose(
    pools: Histograms,
    tables: Tables,
    edges: np.ndarray,
    working: np.ndarray,
    eta: np.ndarray,
    reading: np.ndarray,
    information: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Turn pools first:last into readings of the dose a pixel, each with its information.

    At the working dose λ₀, a pool of k pixels with TRML η̂ has M = Y/η̂, the score
    s = (M − k·λ₀ − b)/λ₀ and the information J = k·e/λ₀. Its reading is λ₀ + s/J, with variance
    1/J. A pool with no count gives J = 0: it may be vacuum. `eta` is updated in place.
    """
    dose, log_mu = reading, information  # scratch until each pool's own result replaces it
    for index in range(unsigned(first), unsigned(last)):
        dose[index] = working[index] * (edges[index + unsigned(1)] - edges[index])
    solve_range(pools, tables, dose, eta, log_mu, first, last)
    done = first
    while done < last:
        done = _read(
            pools, tables.sensitivity, edges, working, eta, reading, information, done, last
        )
        if done < last:
            fill_sensitivity(tables.sensitivity, eta[done], log_mu[done])


@helper
def _read(
    pools: Histograms,
    table: np.ndarray,
    edges: np.ndarray,
    working: np.ndarray,
    eta: np.ndarray,
    reading: np.ndarray,
    information: np.ndarray,
    first: int,
    last: int,
) -> int:
    """`information` comes in as log μ. Stop at the first pool whose table cell is not filled."""
    _, _, _, totals, bursts, zeros = pools
    for index in range(unsigned(first), unsigned(last)):
        size = edges[index + unsigned(1)] - edges[index]
        particles = totals[index] / eta[index] if totals[index] else 0.0
        # TRML explains one glitch of the detector by hundreds of particles, for which no beam
        # would have left so many sub-acquisitions empty.
        most = 2 * bursts[index] + size * working[index] + _CHANCE_PARTICLES
        if totals[index] == 0 or (particles > most and zeros[index] > bursts[index]):
            reading[index], information[index] = working[index], 0.0
            continue
        efficiency, bias, _, _ = sensitivity(table, eta[index], information[index])
        if math.isnan(efficiency + bias):
            return signed(index)
        surplus = particles - size * working[index] - bias
        reading[index] = working[index] + surplus / (efficiency * size)
        information[index] = efficiency * size / working[index]
    return last


@kernel
def residual_bias(bursts_a_pool: float, pools_a_pixel: float) -> float:
    """The relative error that no averaging removes, to be added to the dose's interval."""
    return _SECOND_ORDER_BIAS / max(bursts_a_pool, 1.0) ** 2 + _MIXED_YIELD_BIAS * (
        1 - pools_a_pixel
    )
