"""The quick ways to TRML against the exact search and brute force, over the benchmark's map."""

import numba
import numpy as np
import pytest

from pbmsim.bench.settings_map import MAP
from pbmsim.counts import draw_counts
from pbmstream import estimators
from pbmstream.estimators.counts.histograms import reduce_counts
from pbmstream.estimators.laws.ideal.global_search import highest_maximum
from pbmstream.estimators.laws.ideal.tables import tables
from twins import brute_force_trml, log_likelihood


@numba.njit
def exact_search(histograms, series, log_mu):
    eta = np.zeros(len(histograms.totals))
    for pixel in np.flatnonzero(histograms.totals):
        eta[pixel] = highest_maximum(histograms, series, pixel, log_mu)
    return eta


def draw(yields, dose, n, pixels):
    rng = np.random.default_rng(n)
    return draw_counts(rng, rng.uniform(*yields, (1, pixels)), np.array(float(dose)), n)


@pytest.mark.slow
@pytest.mark.parametrize(("yields", "dose", "n"), MAP)
def test_trml_is_the_exact_searchs_maximum(yields, dose, n):
    counts = draw(yields, dose, n, 10000)
    expected = exact_search(reduce_counts(counts), tables().exact_series, np.log(dose / n))
    np.testing.assert_allclose(estimators.trml(counts, dose)[0], expected, rtol=2e-5)


@pytest.mark.parametrize(
    ("yields", "dose", "n"), [((8, 30), 20, 200), ((1, 5), 20, 10), ((8, 30), 3, 10)]
)
def test_where_the_quick_bound_fails_trml_is_still_the_highest_maximum(yields, dose, n):
    counts = draw(yields, dose, n, 256)
    for pixel, eta in zip(counts[0, :12], estimators.trml(counts, dose)[0], strict=False):
        if pixel.any():
            ours, best = log_likelihood(pixel, [eta, brute_force_trml(pixel, dose, 150)], dose)
            assert ours > best - 1e-6
