import numba
import numpy as np
import pytest

from pbmsim.comparison import mse
from pbmstream import BeamModel, estimators
from pbmstream.estimators.beam_models.model import pixel_steps
from pbmstream.estimators.beam_models.smoother import Readings, smooth
from pbmstream.estimators.beam_models.wander_posterior import filter_sums
from pbmstream.estimators.laws.ideal.tables import fill_sensitivity, sensitivity, tables
from pbmstream.estimators.methods import sequential
from support import simulate
from twins import ar1_covariance, log_pmf


@pytest.fixture
def readings():
    rng = np.random.default_rng(0)
    information = rng.uniform(0.02, 0.06, 60)
    information[20:27] = 0
    return Readings(rng.normal(23, 5, 60), information, pixel_steps(np.array([0, 1, 4]), 20, 2.5))


@pytest.mark.parametrize("learn_mean", [False, True])
def test_the_smoother_is_the_gaussian_posterior(readings, learn_mean):
    prior = ar1_covariance(readings.steps, 16, 0.95) + 1e7 * learn_mean
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(readings.information / 1.1))
    expected = 20 + covariance @ (readings.information / 1.1 * (readings.dose - 20))
    dose, variance, *scratch = np.empty((4, 60))
    smooth(readings, 20.0, 16.0, 0.95, 1.1, learn_mean, dose, variance, np.array(scratch))
    np.testing.assert_allclose(dose, expected, rtol=1e-5)
    np.testing.assert_allclose(variance, np.diag(covariance), rtol=1e-5)


def test_the_fits_sums_are_the_gaussian_likelihoods(readings):
    lit = readings.information > 0
    z, information = readings.dose[lit], readings.information[lit]
    variances, correlations = np.geomspace(16, 1e-3, 11), np.linspace(0.95, 0.1, 11)
    sums, used = filter_sums(readings, variances, correlations)
    for found, *model in zip(sums.T, variances, correlations, strict=True):
        covariance = ar1_covariance(readings.steps, *model)[lit][:, lit] + np.diag(1 / information)
        precision = np.linalg.inv(covariance)
        log_spread = np.linalg.slogdet(covariance)[1] + np.log(information).sum()
        np.testing.assert_allclose(
            found, [log_spread, z @ precision @ z, precision.sum(), precision.sum(0) @ z]
        )
    assert used == 53


@pytest.mark.parametrize(("eta", "mu"), [(0.3, 0.1), (3.0, 0.007), (3.0, 0.1), (5.0, 2.0)])
def test_the_sensitivity_table_agrees_with_numerical_derivatives(eta, mu):
    y, step = np.arange(150), 1e-4
    below, centre, above = log_pmf(y, [eta - step, eta, eta + step], mu)
    pmf, eta_score = np.exp(centre), (above - below) / (2 * step)
    mu_score = (log_pmf(y, eta, mu * (1 + step)) - log_pmf(y, eta, mu * (1 - step)))[0] / (2 * step)
    curve = eta_score**2 + (above - 2 * centre + below) / step**2
    information = pmf @ eta_score**2
    beta = pmf @ (eta_score * mu_score) / information
    z = mu_score - beta * eta_score
    expected = (
        pmf @ z**2 / mu,
        -(pmf @ (z * curve)) / (2 * information),
        information * eta / mu,
        beta,
    )
    fill_sensitivity(tables().sensitivity, eta, np.log(mu))
    np.testing.assert_allclose(
        _look_up(eta, mu), expected, rtol=0.005, atol=0.001
    )  # b is in particles


def _look_up(eta, mu):
    return numba.njit(lambda *at: sensitivity(*at))(tables().sensitivity, eta, np.log(mu))


def test_the_sequential_filter_is_the_papers_final_equation():
    rng = np.random.default_rng(0)
    totals, eta = rng.integers(20, 90, 50), rng.uniform(1, 5, 50)
    a, mean, spread, eps, gamma = 0.99, 20.0, 16.0, 0.9, 0.16
    c, drive, dose, expected = mean * (1 - a), spread * (1 - a * a), 17.0, []
    for y, e in zip(totals, eta, strict=True):
        variance = (
            (a * dose + c) * (e + e * e + gamma)
            + e * e * (drive + a * a * eps)
            + gamma * (drive + a * a * eps + a * a * dose * dose + 2 * a * c * dose + c * c)
        )
        dose = e * (drive + a * a * eps) / variance * (y - e * (a * dose + c)) + a * dose + c
        expected.append(dose)
    ours = sequential.filter_pass(
        totals, eta, np.ones(50, np.float32), (mean, spread, a), eps, gamma, 17.0
    )
    np.testing.assert_allclose(ours, expected)


def test_the_filters_error_variance_is_a_fixed_point_of_its_step():
    eps = sequential.filter_variance(BeamModel(20, 0.2, 0.999), 3.0, 0.16, 21.0)
    prior = 16 * (1 - 0.999**2) + 0.999**2 * eps
    variance = 21 * (3 + 9 + 0.16) + 0.16 * (prior + 21**2) + 9 * prior
    assert eps == pytest.approx(prior - (3 * prior) ** 2 / variance, rel=1e-9)
    assert eps > 0


def test_any_yield_estimate_can_feed_the_sequential_filter():
    counts, eta, dose = simulate((64, 128)).frame()
    lqm = estimators.lqm(counts)
    ours = estimators.sequential_dose(
        counts, lqm, mse(lqm, eta), dose=20, correlation=0.999, variation=0.2
    )
    assert mse(ours, dose) < 0.3 * mse(np.array(20), dose)  # LQM's own bias remains
