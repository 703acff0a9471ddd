"""The exact law of a sub-acquisition's count, for a detector that is not ideal.

A particle's burst is negative binomial, and a tail splits it into fragments in consecutive
sub-acquisitions. Fragments of each size arrive as a Poisson process, so a count is compound
Poisson. The last axis of every array runs over a set of yields, and is the one that vectorises.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import helper, kernel, unsigned

_SMALLEST_SHARE = 1e-4  # of a burst, in a fragment that is followed
_SMALLEST_PAIR = 2e-4  # the product of two fragments' shares, over the largest such product
_NEGLIGIBLE = 1e-9


class Fragments(NamedTuple):
    shares: np.ndarray  # [arrival, j]: of a burst, counted j sub-acquisitions after it came
    weights: np.ndarray  # of the arrival times


@functools.cache
def _gauss_legendre(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    return (places + 1) / 2, weights / 2


@functools.lru_cache(16)
def fragments(tail: float) -> Fragments:
    """With x left of its sub-acquisition: 1 − e^(−x/τ), then e^(−(j−1+x)/τ)(1 − e^(−1/τ))."""
    if tail == 0:
        return Fragments(np.ones((1, 1)), np.ones(1))
    edges = np.unique(np.minimum([0, 3 * tail, 10 * tail, 1], 1))
    rules = zip(
        edges, np.diff(edges), map(_gauss_legendre, (12 if tail < 1 else 4, 5, 2)), strict=False
    )
    left, weights = np.hstack([(start + size * x, size * w) for start, size, (x, w) in rules])
    later = np.arange(math.ceil(-tail * math.log(_SMALLEST_SHARE)))
    rest = np.exp(-(later + left[:, None]) / tail) * -math.expm1(-1 / tail)
    return Fragments(np.column_stack([-np.expm1(-left / tail), rest]), weights)


@helper
def _burst_law(eta: np.ndarray, share: float, excess_variance: float, law: np.ndarray) -> None:
    """Fill law[k, yield] for the electrons in that share of a burst.

    A negative b gives a binomial burst. It is scaled down so that this exists at every yield, and
    the variance is then η/(1 − b·η).
    """
    nodes = unsigned(len(eta))
    ratio, b = np.empty(len(eta)), np.empty(len(eta))
    for node in range(nodes):
        b[node] = excess_variance / (1 - min(excess_variance, 0.0) * eta[node])
        mean = share * eta[node]
        law[0, node] = math.exp(-math.log1p(b[node] * mean) / b[node] if b[node] else -mean)
        ratio[node] = mean / (1 + b[node] * mean)
    for k in range(1, len(law)):
        per_k = 1 / k
        for node in range(nodes):
            value = law[k - 1, node] * ratio[node] * per_k * (1 + b[node] * (k - 1))
            law[k, node] = value if value > 1e-150 else 0.0  # denormals are slow


@kernel
def fragment_rates(
    eta: np.ndarray, excess_variance: float, split: Fragments, counts: int
) -> np.ndarray:
    """[k, yield]: a particle's expected fragments of k electrons; at k = 0, of any size."""
    rates, law = np.zeros((counts, len(eta))), np.empty((counts, len(eta)))
    for arrival, weight in enumerate(split.weights):
        for share in split.shares[arrival]:
            _burst_law(eta, share, excess_variance, law)
            for node in range(len(eta)):
                law[0, node] = 1 - law[0, node]
            for k in range(counts):
                for node in range(unsigned(len(eta))):
                    rates[k, node] += weight * law[k, node]
    return rates


def with_singles(rates: np.ndarray, singles: np.ndarray | float) -> np.ndarray:
    """Add a rate of lone counts, in place."""
    rates[:2] += singles
    return rates


@kernel
def compound_poisson(rates: np.ndarray) -> np.ndarray:
    """P[y, yield] from a sub-acquisition's rates, by Panjer's recursion y·P(y) = Σ k·r_k·P(y − k).

    Its terms are positive, so it is exact far into the tail, where an inverse FFT gives noise.
    """
    law, nodes = np.zeros(rates.shape), unsigned(rates.shape[1])
    for node in range(nodes):
        law[0, node] = math.exp(-rates[0, node])
    sums = np.empty(rates.shape[1])
    for y in range(1, len(law)):
        sums[:] = 0
        for k in range(1, y + 1):
            weight = k / y
            for node in range(nodes):
                sums[node] += weight * rates[k, node] * law[y - k, node]
        for node in range(nodes):
            law[y, node] = sums[node] if abs(sums[node]) > 1e-150 else 0.0
    return law


@kernel
def split_rates(
    eta: np.ndarray, excess_variance: float, split: Fragments, counts: int, n: int
) -> np.ndarray:
    """[a, c, yield]: a particle's mean pairs of fragments, of a and later c, within one pixel."""
    rates, law = np.zeros((counts, counts, len(eta))), np.empty((counts, len(eta)))
    binomial, smallest, nodes = np.empty(counts), 0.0, unsigned(len(eta))
    for shares in split.shares:
        smallest = max(smallest, _SMALLEST_PAIR * shares[0] * shares[1])
    for arrival, weight in enumerate(split.weights):
        shares = split.shares[arrival]
        for early in range(len(shares)):
            for late in range(early + 1, min(len(shares), early + n)):
                if shares[early] * shares[late] < smallest:
                    break
                both = shares[early] + shares[late]
                _burst_law(eta, both, excess_variance, law)
                p = shares[early] / both
                binomial[:] = 0
                binomial[0] = weight * (1 - (late - early) / n)
                for size in range(1, counts):
                    for a in range(size, 0, -1):
                        binomial[a] = p * binomial[a - 1] + (1 - p) * binomial[a]
                    binomial[0] *= 1 - p
                    for a in range(1, size):
                        chance = binomial[a]
                        if chance > _NEGLIGIBLE:
                            for node in range(nodes):
                                rates[a, size - a, node] += chance * law[size, node]
    return rates


def lag_covariances(law: np.ndarray, splits: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """[f, g, yield]: the sum of cov(f(y), g(y')) over a pixel's other sub-acquisitions, over μ.

    `functions` is [f, y, yield], and its last y stands for all greater ones. A split particle moves
    the mean of f by Δf(a) = E f(y + a) − E f(y), and the sum is Σ splits[a, c]·Δf(a)·Δg(c), both
    ways round. That leaves out two split particles at once, which is of the order of μ·τ smaller.
    """
    later = _later_covariances(law, splits, functions)
    return later + later.transpose(1, 0, 2)


@kernel
def _later_covariances(law: np.ndarray, splits: np.ndarray, functions: np.ndarray) -> np.ndarray:
    count, counts, nodes = len(functions), len(law), unsigned(law.shape[1])
    moved, partial = np.zeros(functions.shape), np.empty(law.shape)
    for y in range(counts):
        likeliest = 0.0
        for node in range(nodes):
            likeliest = max(likeliest, law[y, node])
        if likeliest < _NEGLIGIBLE:
            continue
        for f in range(count):
            for a in range(1, counts):
                shifted = min(y + a, counts - 1)
                for node in range(nodes):
                    change = functions[f, shifted, node] - functions[f, y, node]
                    moved[f, a, node] += law[y, node] * change
    sums = np.zeros((count, count, law.shape[1]))
    for f in range(count):
        partial[:] = 0
        for a in range(1, counts):
            for c in range(1, counts - a):
                for node in range(nodes):
                    partial[c, node] += splits[a, c, node] * moved[f, a, node]
        for g in range(count):
            for c in range(1, counts):
                for node in range(nodes):
                    sums[f, g, node] += partial[c, node] * moved[g, c, node]
    return sums
