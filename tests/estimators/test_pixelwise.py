import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

from pbmsim.bench.kernels import grid_search_trml
from pbmsim.counts import draw_counts
from pbmstream import InputError, estimators, reconstruct
from pbmstream.estimators.counts.histograms import concatenate, reduce_counts
from support import outside_data, simulate
from twins import brute_force_trml, log_likelihood, log_pmf


def trml_of(pixel, dose):
    return estimators.trml(np.asarray(pixel)[None, None], dose)[0, 0]


def assert_is_the_maximum(pixel, dose):
    ours, best = trml_of(pixel, dose), brute_force_trml(pixel, dose)
    assert ours == pytest.approx(best, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", ["trml", "qm", "lqm"])
def test_estimators_match_the_published_code(name):
    with np.load(outside_data("reference/peng_him32.npz")) as published:
        counts, expected = published["yTr"].transpose(1, 2, 0), published[name]
    ours = getattr(estimators, name)(counts, *([20] if name == "trml" else []))
    np.testing.assert_allclose(ours, expected.reshape(ours.shape), atol=1e-4, rtol=0)


@settings(max_examples=60)
@given(
    eta=st.one_of(st.floats(0, 6), st.floats(0, 50)),
    log_mu=st.floats(np.log(0.001), np.log(20)),
    misstated=st.floats(0.5, 2),
    hot=st.sampled_from([0, 0, 0, 40, 255, 1000]),
    seed=st.integers(0, 1000),
)
def test_trml_matches_a_brute_force_search(eta, log_mu, misstated, hot, seed):
    mu = np.exp(log_mu)
    n = int(np.clip(10 / mu, 6, 3000))
    pixel = draw_counts(np.random.default_rng(seed), np.array([eta]), np.array(mu * n), n)[
        0
    ].astype(int)
    pixel[0] += hot
    assert_is_the_maximum(pixel, mu * n * misstated)


@pytest.mark.parametrize("dose", [3, 6, 8, 10, 12, 15])
@pytest.mark.parametrize("burst", [5, 7, 9, 14])
def test_trml_takes_the_higher_of_two_maxima(dose, burst):
    assert_is_the_maximum(np.array([burst] + [0] * 49), dose)


def test_those_cases_do_include_two_maxima():
    curve = log_likelihood(np.array([7] + [0] * 49), np.linspace(0.1, 8, 400), 12)
    assert np.count_nonzero(np.diff(np.sign(np.diff(curve))) < 0) == 2


def test_trml_does_not_stop_at_a_few_particles():
    counts = draw_counts(np.random.default_rng(0), np.full((8, 8), 3.0), np.array(4000.0), 200)
    assert estimators.trml(counts, 4000).mean() == pytest.approx(3, abs=0.03)


@pytest.mark.parametrize("count", [65535, 70000, 3_000_000_000])
def test_no_count_is_clipped(count):
    # Two particles would need a dose; with so little, the one burst is one particle's.
    assert trml_of([count, 0, 0, 0], 1e-6) == pytest.approx(count, rel=1e-6)


def test_trml_takes_one_dose_a_pixel():
    frame = simulate((3, 5)).frame()
    expected = [brute_force_trml(frame.counts[at], frame.dose[at], 100) for at in np.ndindex(3, 5)]
    np.testing.assert_allclose(
        estimators.trml(frame.counts, frame.dose).ravel(), expected, rtol=1e-5
    )


def test_the_benchmarks_grid_search_is_trml(counts):
    np.testing.assert_allclose(
        grid_search_trml(counts[:1], 20), estimators.trml(counts[:1], 20), atol=0.006
    )


def test_empty_pixels_have_no_yield():
    counts = np.zeros((2, 3, 10))
    for image in (estimators.trml(counts, 5), estimators.qm(counts), estimators.lqm(counts)):
        np.testing.assert_array_equal(image, np.zeros((2, 3)))


def test_the_simple_estimators_follow_their_formulas(counts):
    total = counts.sum(-1)
    quotient = total / np.count_nonzero(counts, axis=-1)
    np.testing.assert_allclose(estimators.conventional(counts, 20), total / 20)
    np.testing.assert_allclose(estimators.reference_dose(counts, 4.0), total / 4)
    np.testing.assert_allclose(estimators.qm(counts), quotient)
    above = quotient > 1
    expected = quotient[above] + lambertw(-quotient[above] * np.exp(-quotient[above])).real
    np.testing.assert_allclose(estimators.lqm(counts)[above], expected, rtol=1e-9)
    assert estimators.lqm([[[1, 1, 0]]]) == 0


@pytest.mark.parametrize(("eta", "dose"), [(0.2, 0.1), (3, 0.1), (3, 20), (30, 2)])
def test_the_pmf_is_the_compound_poisson_law(eta, dose):
    y = np.arange(800)
    pmf = estimators.neyman_pmf(y, eta, dose)
    np.testing.assert_allclose(
        pmf[:150], np.exp(log_pmf(y[:150], eta, dose)[0]), rtol=1e-9, atol=1e-200
    )
    assert pmf.sum() == pytest.approx(1)
    assert pmf @ y == pytest.approx(dose * eta)


def test_dft_nulling_removes_only_the_chosen_coefficients():
    y, x = np.mgrid[:32, :48]
    kept = np.cos(2 * np.pi * 2 * y / 32) + np.cos(2 * np.pi * (2 * x / 48 + 9 * y / 32))
    stripes = np.cos(2 * np.pi * 3 * y / 32) + np.cos(2 * np.pi * (x / 48 - 9 * y / 32))
    np.testing.assert_allclose(estimators.dft_nulling(kept + stripes, w=1, h=2), kept, atol=1e-12)


@given(
    n=st.sampled_from([1, 2, 31, 32, 33, 200, 224, 225, 500]),
    largest=st.sampled_from([1, 7, 8, 63, 64, 255, 256, 65535]),
    density=st.sampled_from([0.02, 0.3, 1.0]),
    seed=st.integers(0, 100),
)
def test_histograms_hold_exactly_the_counts(n, largest, density, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, largest + 1, (2, 5, n)) * (rng.random((2, 5, n)) < density)
    counts = counts.astype(np.uint8 if largest < 256 else np.uint16)
    histograms = concatenate([reduce_counts(row) for row in counts])
    for index, pixel in enumerate(counts.reshape(-1, n)):
        one = histograms.part(index, index + 1)
        values, repeats = np.unique(pixel[pixel > 0], return_counts=True)
        assert (one.values.tolist(), one.repeats.tolist()) == (values.tolist(), repeats.tolist())
        assert (one.totals[0], one.bursts[0], one.zeros[0]) == (
            pixel.sum(),
            repeats.sum(),
            n - repeats.sum(),
        )


def test_a_count_may_repeat_more_often_than_sixteen_bits_hold():
    assert estimators.qm(np.full((1, 2, 70000), 2, np.uint8)).tolist() == [[2, 2]]
    assert reduce_counts(np.ones((1, 70000), np.uint8)).repeats.sum() == 70000


@pytest.mark.parametrize("dtype", ["f8", ">f4", "f2", "i1", ">i8", ">u2", "u8"])
def test_any_whole_valued_type_is_counts(counts, dtype):
    other = np.asfortranarray(counts.astype(dtype))
    np.testing.assert_array_equal(estimators.trml(other, 20), estimators.trml(counts, 20))


def test_the_callers_array_stays_writable(counts):
    reconstruct(counts)
    assert counts.flags.writeable


@pytest.mark.parametrize(
    ("counts", "settings", "cause"),
    [
        ([[[1, -1]]], {}, r"negative: found -1 at \(0, 0, 1\)"),
        ([[[1, 0.5]]], {}, "fractional"),
        ([[[1, np.nan]]], {}, "NaN"),
        ([[[1, np.inf]]], {}, "infinity"),
        ([[[1, 1e30]]], {}, "beyond 32 bits"),
        ([[[1j]]], {}, "real numbers"),
        ([[1, 2]], {}, r"shape \(rows, cols, n\)"),
        (np.zeros((0, 2, 2)), {}, "none of them 0"),
        (np.ma.masked_equal([[[1, 2]]], 2), {}, "masked"),
        ([[[1, 2]]], {"dose": 0}, "dose must be positive"),
        ([[[1, 2]]], {"dose": np.nan}, "dose must be finite"),
        ([[[1, 2]]], {"dose": "20"}, "dose must be a number"),
        ([[[1, 2]]], {"correlation": 1}, "correlation must lie strictly between"),
        ([[[1, 2]]], {"correlation": -1.5}, "correlation must lie strictly between"),
        ([[[1, 2]]], {"variation": -0.1}, "variation"),
        ([[[1, 2]]], {"method": "best"}, "adaptive or sequential"),
        ([[[1, 2]]], {"method": "sequential", "dose": 2}, "correlation and variation"),
    ],
)
def test_bad_input_is_named(counts, settings, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct(counts, **settings)


@pytest.mark.parametrize("dose", [0, -1, np.nan, np.ones(64), np.zeros((32, 64))])
def test_a_bad_dose_map_is_named(counts, dose):
    with pytest.raises(InputError, match="dose"):
        estimators.trml(counts, dose)
