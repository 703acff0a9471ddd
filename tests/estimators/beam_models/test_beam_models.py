import itertools

import numpy as np
import pytest
from scipy import linalg, signal

from pbmsim.comparison import coverage, mse
from pbmsim.specimens import procedural, scaled
from pbmstream import Scan, reconstruct
from pbmstream.estimators.beam_models import two_level
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.wander import regress
from pbmstream.estimators.beam_models.wander_fit import Fit
from pbmstream.estimators.counts.histograms import reduce_counts
from pbmstream.estimators.methods import adaptive
from support import outside_data

SIDE = 192
TIMES = np.arange(SIDE * SIDE)
GRAINS = scaled(procedural(SIDE, SIDE, 1), (1.5, 5))


def switching(low, high, stays, seed=0):
    """Stays at each level in turn, of random lengths with those means."""
    lengths = np.random.default_rng(seed).exponential(np.tile(stays, len(TIMES)))
    return np.where(np.searchsorted(np.cumsum(lengths), TIMES) % 2, high, low).astype(float)


def wandering(spread, correlation, seed=0):
    noise = np.random.default_rng(seed).normal(0, spread, len(TIMES))
    noise[1:] *= np.sqrt(1 - correlation**2)
    return np.maximum(1 + signal.lfilter([1], [1, -correlation], noise), 0.05)


def humming(amplitude, period, times=TIMES):
    return 1 + amplitude * np.sin(2 * np.pi * times / period + 1)


def draw(dose, eta=GRAINS, n=40, seed=0):
    rng = np.random.default_rng(seed + 100)
    particles = rng.poisson(dose.reshape(SIDE, SIDE, 1) / n, (SIDE, SIDE, n))
    return rng.poisson(particles * eta[..., None]).astype(np.uint8)


def both(dose, **options):
    """The estimates with wander alone, and with the chosen model."""
    given = reduce_counts(draw(dose, **options)), np.ones(len(dose), np.float32), SIDE, BeamHints()
    return (adaptive.refine(*given, dose.mean(), wander_only=only) for only in (True, False))


@pytest.mark.parametrize(
    ("low", "high", "stays"), [(16, 24, (500, 500)), (18, 22, (5000, 5000)), (12, 20, (200, 1500))]
)
def test_a_switching_source_gives_its_levels_and_rate(low, high, stays):
    dose = switching(low, high, stays)
    wander, chosen = both(dose)
    beam = chosen.beam
    assert beam.kind == "two-level"
    assert (beam.low_level, beam.high_level) == pytest.approx((low, high), rel=0.02)
    switches = np.count_nonzero(np.diff(dose))  # a very short stay can't be seen
    assert beam.switch_rate * len(dose) == pytest.approx(switches, abs=switches**0.5)
    assert mse(chosen.dose, dose) < mse(wander.dose, dose) / 4
    assert coverage(chosen.dose, chosen.dose_std, dose) > 90


def test_hum_gives_its_frequency_and_amplitude():
    dose = 20 * humming(0.03, 2500)
    wander, chosen = both(dose)
    assert chosen.beam.kind == "hum"
    assert chosen.beam.hum_frequency == pytest.approx(1 / 2500, rel=0.01)
    assert chosen.beam.hum_amplitude == pytest.approx(0.03, rel=0.2)
    assert mse(chosen.dose, dose) < mse(wander.dose, dose) / 4
    assert coverage(chosen.dose, chosen.dose_std, dose) > 90


def test_hum_keeps_time_through_the_flyback_of_a_serpentine_scan():
    times = TIMES + 31.3 * (TIMES // SIDE)
    scan = Scan(SIDE, SIDE, 40, dwell_s=1e-4, flyback_pixels=31.3, serpentine=True)
    dose = 20 * humming(0.08, 1 / 60e-4, times) * wandering(0.1, 0.999)
    beam = reconstruct(draw(dose), scan=scan).beam
    assert (beam.kind, beam.hum_frequency / scan.dwell_s) == ("hum", pytest.approx(60, rel=1e-3))


@pytest.mark.parametrize(
    "dose",
    [
        switching(16, 24, (500, 500)) * wandering(0.03, 0.999),
        switching(16, 24, (500, 500)) * humming(0.03, 3000),
        switching(14, 20, (700, 700)) + switching(0, 3, (900, 900), 1),
        np.convolve(switching(16, 24, (800, 800)), np.ones(60) / 60, "same").clip(16),
        20 * humming(0.05, 3000) * humming(0.03, 1000) * wandering(0.02, 0.999),
        20 * humming(0.05, 2500, TIMES * (1 + TIMES / 5e5)),
    ],
    ids=["levels, wander", "levels, hum", "four levels", "slow edges", "harmonic", "gliding hum"],
)
def test_a_beam_outside_both_models_is_no_worse_and_still_covered(dose):
    wander, chosen = both(dose)
    assert mse(chosen.dose, dose) <= mse(wander.dose, dose)
    assert coverage(chosen.dose, chosen.dose_std, dose) > 90


def assert_wander_stands(dose, **options):
    wander, chosen = both(dose, **options)
    assert chosen.beam.kind == "wander"
    assert np.isnan([chosen.beam.low_level, chosen.beam.hum_frequency]).all()
    np.testing.assert_array_equal(chosen.dose, wander.dose)
    np.testing.assert_array_equal(chosen.dose_std, wander.dose_std)


def test_wander_stands_for_wander_and_for_a_single_step():
    assert_wander_stands(20 * wandering(0.2, 0.9999))
    assert_wander_stands(np.where(TIMES < 15000, 20.0, 24.0))


@pytest.mark.parametrize("seed", range(3))
def test_wander_on_several_scales_of_time_is_no_hum(seed):
    parts = [wandering(0.06, a, 10 * seed + k) for k, a in enumerate([0.9, 0.99, 0.999, 0.9999])]
    assert_wander_stands(20 * np.prod(parts, axis=0))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_bars_of_a_specimen_are_not_put_down_to_the_beam(axis):
    bars = np.where(np.indices(GRAINS.shape)[axis] // 24 % 2, 0.4, 5.0)
    assert_wander_stands(np.full(len(TIMES), 3.0), eta=bars, n=15)


@pytest.mark.parametrize("shape", [np.sin, lambda phase: np.sign(np.sin(phase))])
def test_bands_that_a_wrong_law_prints_on_the_dose_are_not_put_down_to_the_beam(shape):
    rng = np.random.default_rng(0)
    eta = 2.3 + 1.7 * shape(np.indices((SIDE, SIDE, 1))[0] / 5 + 0.1)
    gains = rng.gamma(rng.poisson(0.5, (SIDE, SIDE, 40)) / 0.2, 0.2)
    result = reconstruct(rng.poisson(gains * eta), detector="ideal")
    assert np.ptp(result.dose.mean(axis=1)) > 1
    assert result.beam.kind == "wander"


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.9, 0.99, 0.999, 0.9999])
def test_wander_stands_on_many_frames(correlation):
    for seed, spread in enumerate([0, 0.02, 0.1, 0.2, 0.3] * 2):
        assert_wander_stands(20 * wandering(spread, correlation, seed), seed=seed)


@pytest.mark.parametrize("stretch", [1, 5])
def test_a_real_beam_is_no_worse(stretch):
    current = np.load(outside_data("beam/cyclotron_current.npy"))
    dose = 20 * np.interp(TIMES / stretch, np.arange(len(current)), current / current.mean())
    wander, chosen = both(dose)
    assert mse(chosen.dose, dose) <= mse(wander.dose, dose)


def test_a_pinned_model_is_kept():
    counts = draw(switching(16, 24, (500, 500)))
    assert reconstruct(counts, correlation=0.996).beam.kind == "two-level"
    assert reconstruct(counts, correlation=0.996, pin=True).beam.kind == "wander"


@pytest.fixture
def few_readings():
    rng = np.random.default_rng(0)
    steps = np.float32([1, 1, 1, 7.5, 1, 1, 30, 1, 2, 1])
    return Readings(rng.normal(20, 4, 10), rng.uniform(0.03, 0.1, 10), steps)


def test_the_regression_is_generalised_least_squares(few_readings):
    values, information, steps = few_readings
    times = np.cumsum(steps, dtype=float) - steps.sum() / 2
    waves = np.array([np.cos(0.2 * np.pi * times), np.sin(0.2 * np.pi * times)])
    design = np.vstack([np.ones(10), waves, waves * times / times[-1]]).T
    covariance = 1.05 * (9 * 0.9 ** np.abs(times[:, None] - times) + np.diag(1 / information))
    precision = np.linalg.inv(covariance)
    errors = np.linalg.inv(design.T @ precision @ design)
    best = errors @ design.T @ precision @ values
    left = values - design @ best
    log_spread = np.linalg.slogdet(covariance * information / 1.05)[1]

    found = regress(few_readings, Fit(9.0, 0.9, 1.05), np.array([0.1]))
    np.testing.assert_allclose(found.coefficients, best, rtol=1e-5)
    np.testing.assert_allclose(found.variances, np.diag(errors), rtol=1e-5)
    assert found.log_likelihood == pytest.approx(-(log_spread + left @ precision @ left) / 2)


def test_the_forward_backward_pass_sums_over_every_path(few_readings):
    values, information, steps = few_readings
    moves = [linalg.expm(np.array([[-0.02, 0.02], [0.06, -0.06]]) * step) for step in steps[1:]]
    paths = np.array(list(itertools.product([0, 1], repeat=10)))
    weights = np.where(paths[:, 0], 0.25, 0.75)
    weights *= np.prod([move[paths[:, t], paths[:, t + 1]] for t, move in enumerate(moves)], axis=0)
    weights *= np.exp(-(information * (values - 16 - 8 * paths) ** 2).sum(axis=1) / 2)

    chain = two_level._Chain(16.0, 24.0, 0.02, 0.06)
    high, log_likelihood, *_ = two_level._forward_backward(few_readings, chain)
    np.testing.assert_allclose(high, weights @ paths / weights.sum(), rtol=1e-5)
    assert log_likelihood == pytest.approx(np.log(weights.sum()))
