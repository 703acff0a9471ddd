from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize

from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmsim.microscope import Microscope
from pbmsim.specimens import procedural, read_picture, scaled
from pbmsim.study import denoising as study
from pbmsim.study.drift import STILL, faint_frames
from pbmstream import reconstruct
from pbmstream.estimators.image import similar_patches
from pbmstream.estimators.image.denoising import denoise
from pbmstream.estimators.image.total_variation import total_variation
from pbmstream.frames.integrator import integrate
from support import outside_data


def scan(eta, dose=20, n=100, kind="ar1", nominal=None):
    return reconstruct(Microscope(eta, Beam(kind, dose), n, 0).frame().counts, nominal)


@pytest.fixture(scope="module")
def grains():
    eta = scaled(procedural(96, 128, 3), (2, 8))
    return eta, scan(eta)


def test_the_sponge_beats_the_published_total_variation():
    eta = 2 + 6 * read_picture(outside_data("micrographs/sponge0.png")) / 255
    assert mse(scan(eta, n=200).denoised(), eta) ** 0.5 <= 0.25


def test_it_beats_tuned_total_variation_and_leaves_eta_alone(grains):
    eta, result = grains
    before, image = result.eta.copy(), result.denoised()
    assert mse(image, eta) < 0.85 * mse(study.tuned_total_variation(result.eta, eta), eta)
    assert (image.dtype, image.mean()) == (np.float32, pytest.approx(eta.mean(), rel=0.01))
    np.testing.assert_array_equal(result.eta, before)
    np.testing.assert_array_equal(result.denoised(), image)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sponge0", "sponge1", "pin", "nanowires"])
def test_it_beats_tuned_total_variation_on_each_micrograph(name):
    eta = study.yields_of(read_picture(outside_data(f"micrographs/{name}.png"))[:160, :160])
    integrated = integrate(faint_frames(eta, STILL, 0), len(STILL))
    for result in (scan(eta, n=200), scan(eta, 200, 2000), integrated):
        assert mse(result.denoised(), eta) < mse(study.tuned_total_variation(result.eta, eta), eta)


@pytest.mark.parametrize("level", [0.3, 4.0])
def test_a_flat_specimen_gains_no_texture(level):
    result = scan(np.full((96, 96), level))
    image, noise = result.denoised(), result.eta.std()
    assert image.std() < 0.12 * noise
    assert np.abs(image - image.mean()).max() < noise
    assert image.mean() == pytest.approx(result.eta.mean(), rel=0.03)


def test_vacuum_stays_black_and_a_pinhole_and_a_speck_survive():
    eta = np.full((64, 96), 4.0)
    eta[:, :32], eta[20, 60], eta[40, 70] = 0, 0, 10
    image = scan(eta).denoised()
    assert image[:, :31].max() < 0.05
    assert image[:, 32].mean() == pytest.approx(4, abs=0.3)
    assert image[20, 60] < 0.5
    assert image[40, 70] > 8


def test_missing_rows_and_pixels_stay_missing_and_spoil_no_neighbour(grains):
    eta, result = grains
    valid = np.random.default_rng(0).random(eta.shape) > 0.03
    valid[:5] = valid[30:60] = valid[70] = False
    image = replace(result, valid=valid, eta=np.where(valid, result.eta, np.nan)).denoised()
    np.testing.assert_array_equal(np.isfinite(image), valid)
    beside = valid & np.isin(np.arange(len(eta)), [5, 29, 60, 69, 71])[:, None]
    assert mse(image[beside], eta[beside]) < 1.6 * mse(result.denoised()[beside], eta[beside])


@pytest.mark.parametrize("dose", [20, 100])
def test_wide_bursts_do_not_darken_bright_detail(dose):
    eta, rng = np.where((np.indices((128, 128)) // 5).sum(0) % 2, 5, 0.3), np.random.default_rng(0)
    particles = rng.poisson(0.1, (*eta.shape, 10 * dose))
    result = reconstruct(rng.poisson(eta[..., None] * rng.gamma(particles / 0.5, 0.5)))
    assert result.denoised().mean() == pytest.approx(result.eta.mean(), rel=0.04)
    assert mse(result.denoised(), eta) < 0.5 * mse(result.eta, eta)


def test_a_pixel_with_a_wide_error_bar_counts_for_little(grains):
    eta, result = grains
    rng = np.random.default_rng(1)
    added = np.where(rng.random(eta.shape) < 0.1, 3.0, 0.0)
    noisy = np.abs(result.eta + added * rng.standard_normal(eta.shape))
    told = mse(denoise(noisy, np.hypot(result.eta_std, added)), eta)
    assert told < 1.5 * mse(result.denoised(), eta)
    assert told < 0.5 * mse(denoise(noisy, result.eta_std), eta)


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_the_scales_error_is_not_taken_for_noise(grains, share):
    eta, result = grains
    widened = np.hypot(result.eta_std, share * 0.3 * result.eta)
    image = replace(result, eta_std=widened, scale_std=0.3).denoised()
    assert mse(image, eta) < 1.1 * mse(result.denoised(), eta)


@pytest.mark.parametrize("nominal", [20, None])
def test_a_frame_whose_dose_was_not_measured_is_denoised_as_counts(grains, nominal):
    result = scan(grains[0], n=1, kind="steady", nominal=nominal)
    truth = grains[0] * (1 if nominal else 20)
    assert not result.measured
    assert mse(result.denoised(), truth) < 0.2 * mse(result.eta, truth)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (2, 3), (17, 23)])
@pytest.mark.parametrize("error", [0.0, 1e-4, 0.5, np.nan])
def test_any_shape_and_any_error_give_finite_yields(shape, error):
    eta = np.random.default_rng(0).uniform(1, 5, shape)
    image = denoise(eta, np.full(shape, error), 0.01)
    assert image.shape == shape
    assert ((image >= 0) & (image < 6)).all()
    if error < 1e-3:
        np.testing.assert_allclose(image, eta, atol=2e-3)


@pytest.mark.parametrize("value", [0.0, 3.0, np.nan])
def test_an_image_with_nothing_in_it_is_returned(value):
    eta = np.full((20, 20), value)
    for errors in (np.ones(eta.shape), np.where(np.eye(20), np.inf, 1), None):
        np.testing.assert_allclose(denoise(eta, errors), eta, rtol=1e-5)


def test_total_variation_finds_the_minimum():
    rng = np.random.default_rng(0)
    image, weight = rng.normal(size=(5, 6)), rng.uniform(0.2, 0.6, (5, 6))

    def cost(flat):
        u = flat.reshape(image.shape).astype(float)
        down, across = np.diff(u, axis=0, append=u[-1:]), np.diff(u, append=u[:, -1:])
        return ((u - image) ** 2).sum() / 2 + (weight * np.sqrt(down**2 + across**2 + 1e-8)).sum()

    best = optimize.minimize(cost, image.ravel()).x.reshape(image.shape)
    np.testing.assert_allclose(total_variation(image, weight, 300), best, atol=5e-3)


def test_groups_are_the_nearest_patches_and_their_weights_are_the_ridges():
    rng = np.random.default_rng(0)
    pilot = rng.normal(size=(24, 40)).astype(np.float32)
    patches, lefts = sliding_window_view(pilot, (7, 7)), np.array([0, 20, 33])
    for left, corners in zip(lefts, similar_patches._find_groups(pilot, 15, lefts), strict=True):
        near = [
            (((patches[y, x] - patches[15, left]) ** 2).sum(), y * 40 + x)
            for y, x in np.ndindex(patches.shape[:2])
            if max(abs(y - 15), abs(x - left)) <= 12
        ]
        assert set(corners) == {corner for _, corner in sorted(near)[:32]}

    x, noise = rng.normal(size=(32, 49)), rng.uniform(10, 40, 32)
    weights = np.float32([x @ x.T])
    similar_patches._solve_weights(weights, np.float32([noise]))
    np.testing.assert_allclose(
        weights[0], x @ x.T @ np.linalg.inv(x @ x.T + np.diag(noise)), atol=1e-4
    )
