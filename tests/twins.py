"""Slow, obvious versions of the fast kernels."""

import numpy as np
from scipy import optimize, special, stats


def log_pmf(y, eta, dose):
    """Sum over the number of particles. Returns (len(eta), len(y))."""
    y, eta = np.atleast_1d(y).astype(float), np.atleast_1d(eta)
    most = dose + 12 * np.sqrt(dose) + 30 + min(y.max(), 12 * y.max() / np.log(y.max() + 2) ** 1.5)
    m = np.arange(int(most))[:, None, None]
    electrons = special.xlogy(y, m * eta[:, None]) - m * eta[:, None] - special.gammaln(y + 1)
    return special.logsumexp(stats.poisson.logpmf(m, dose) + electrons, axis=0)


def log_likelihood(pixel, eta, dose):
    values, repeats = np.unique(pixel, return_counts=True)
    return log_pmf(values, eta, dose / len(pixel)) @ repeats


def brute_force_trml(pixel, dose, points=500):
    """Search a grid, and then around each of its local maxima."""
    if not pixel.any():
        return 0.0
    top = pixel.sum() / np.count_nonzero(pixel)
    grid = np.unique(
        [np.geomspace(top / 1e5, 1.01 * top, points), np.linspace(top / points, 1.01 * top, points)]
    )
    values = np.concatenate(
        [log_likelihood(pixel, part, dose) for part in np.array_split(grid, 10)]
    )
    peaks = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:])) + 1
    fits = [
        optimize.minimize_scalar(
            lambda eta: -log_likelihood(pixel, eta, dose)[0],
            bounds=(grid[peak - 1], grid[peak + 1]),
            options={"xatol": 1e-9},
        )
        for peak in peaks[np.argsort(values[peaks])[-4:]]
    ]
    return min(fits, key=lambda fit: fit.fun).x


def ar1_covariance(steps, variance, correlation):
    times = np.cumsum(steps, dtype=float)
    return variance * correlation ** np.abs(times[:, None] - times)
