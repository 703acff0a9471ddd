"""The tabulated law against its generating function, drawn counts and brute force."""

import numpy as np
import pytest
from scipy import optimize

from pbmsim.detectors import DetectorFaults, SimulatedDetector
from pbmstream import Detector, estimators
from pbmstream.estimators.counts import lags
from pbmstream.estimators.counts.histograms import flattened, reduce_counts
from pbmstream.estimators.image.trml import solve_trml
from pbmstream.estimators.laws.conditions import Conditions
from pbmstream.estimators.laws.interface import law_for
from pbmstream.estimators.laws.tabulated import probabilities as exact

CASES = [(0.3, 0, 0), (1e-9, 0.01, 0), (1e-9, 0, 0.1), (0.5, 0.01, 0.2), (0.2, 0, 2.7)]


def by_inverse_fft(eta, mu, b, dark, tail, size=256):
    z = np.exp(2j * np.pi * np.arange(size) / size)
    left, shares = (np.arange(400) + 0.5) / 400, np.ones((1, 1))
    if tail:
        later = np.exp(-(np.arange(int(12 * tail) + 2)[:, None] + left) / tail)
        shares = np.vstack([1 - np.exp(-left / tail), later * (1 - np.exp(-1 / tail))])
    # log1p keeps its precision at a tiny b only for real arguments.
    x = eta * shares[..., None] * (1 - z)
    bursts = np.exp(-x) if b < 1e-6 else (1 + b * x) ** (-1 / b)
    log_g = mu * (bursts - 1).mean(axis=1).sum(axis=0) + dark * (z - 1)
    return np.fft.fft(np.exp(log_g)).real / size


def panjer(eta, mu, b, dark, tail, counts=64):
    rates = exact.fragment_rates(np.atleast_1d(eta), b, exact.fragments(tail), counts)
    return exact.compound_poisson(exact.with_singles(mu * rates, dark))


def draw(eta, dose, b, dark, tail, pixels, n=200):
    detector = SimulatedDetector(
        DetectorFaults(b, dark * n, tail), np.random.default_rng(0), n, 0, 0
    )
    return detector.count_row(np.resize(eta, pixels).astype(float), np.full(pixels, dose))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("eta", "mu"), [(0.4, 0.1), (4.0, 0.1), (3.0, 1.0)])
def test_the_probabilities_are_those_of_the_generating_function(eta, mu, case):
    expected = by_inverse_fft(eta, mu, *case)[:64]
    np.testing.assert_allclose(panjer(eta, mu, *case)[:, 0], expected, rtol=3e-3, atol=1e-9)


def test_a_negative_excess_variance_narrows_the_bursts_and_keeps_their_mean():
    law = exact.fragment_rates(np.array([4.0]), -0.05, exact.fragments(0.0), 64)[1:, 0]
    sizes = np.arange(1, 64)
    assert law @ sizes == pytest.approx(4)
    assert law @ sizes**2 - 16 == pytest.approx(4 / (1 + 0.05 * 4))


def test_the_lag_covariance_is_that_of_drawn_electrons():
    lit = draw(3, 4.0, 0.2, 0, 0.3, 20000) > 0
    eta, split = np.array([3.0]), exact.fragments(0.3)
    function = (np.arange(64.0) > 0).astype(float)[None, :, None]
    law, splits = panjer(eta, 0.02, 0.2, 0, 0.3), exact.split_rates(eta, 0.2, split, 64, 200)
    drawn = lit.sum(axis=1).var() / 200 - lit.var()
    assert 0.02 * exact.lag_covariances(law, splits, function).item() == pytest.approx(
        drawn, rel=0.1
    )


@pytest.mark.parametrize("case", CASES[:4])
@pytest.mark.parametrize("dose", [2.0, 20.0])
def test_trml_is_the_highest_maximum(case, dose):
    counts = draw([0.3, 1, 3, 8], dose, *case, pixels=40)
    law = law_for(
        Detector(case[0], 200 * case[1], case[2]), Conditions(200, 1.3 * dose, np.ones(1), 100)
    )
    ours = solve_trml(reduce_counts(counts), np.full(len(counts), dose), law=law)
    grid = np.geomspace(0.011, 60, 300)
    table = np.log(panjer(grid, dose / 200, *case, counts=160) + 1e-300)

    def loss(eta, pixel):
        return -np.log(panjer(eta, dose / 200, *case, counts=160) + 1e-300)[pixel].sum()

    for pixel, eta in zip(counts, ours, strict=True):
        if 0 < (best := np.argmax(table[pixel].sum(axis=0))) < len(grid) - 1:
            found = optimize.minimize_scalar(loss, bounds=grid[[best - 1, best + 1]], args=(pixel,))
            assert loss(eta, pixel) < found.fun + 0.02


def test_with_no_departure_it_gives_the_ideal_trml():
    counts = draw([0.3, 1, 3, 5], 20.0, 0, 0, 0, 2000)
    law = law_for(Detector(1e-9), Conditions(200, 20.0, np.ones(1), 30))
    ours = solve_trml(reduce_counts(counts), np.full(2000, 20.0), law=law)
    np.testing.assert_allclose(ours, estimators.trml(counts[None], 20)[0], rtol=0.01, atol=1e-3)


@pytest.mark.parametrize(("n", "dtype"), [(5, "u1"), (64, "u2"), (200, "u1"), (131, "u4")])
def test_the_lag_sums_are_the_plain_products(n, dtype):
    counts = np.random.default_rng(n).poisson(0.4, (2, 9, n)).astype(dtype)
    sums = lags.lag_sums(flattened(counts), reduce_counts(counts).bursts, 9, 18)
    y = counts.astype(float)
    bins = np.minimum(np.searchsorted(lags.LAG_EDGES, np.arange(1, n), "right") - 1, lags.BEYOND)
    for row in range(2):
        pairs = [(y[row, :, :-k] * y[row, :, k:]).sum() for k in range(1, n)]
        lone = [(y[row, :, :-k] * (y[row, :, k:] == 1)).sum() for k in range(1, n)]
        np.testing.assert_array_equal(
            sums[row, : lags.BEYOND + 1], np.bincount(bins, pairs, lags.BEYOND + 1)
        )
        np.testing.assert_array_equal(
            sums[row, lags.LONE : lags.LONE_ELSE], np.bincount(bins, lone, lags.BEYOND + 1)[:-1]
        )
        assert sums[row, lags.TOGETHER] == (y[row] * (y[row] - 1)).sum()
