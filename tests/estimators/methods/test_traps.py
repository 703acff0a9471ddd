from functools import partial

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.counts import draw_counts
from pbmsim.microscope import Microscope
from pbmstream import Scan, estimators, reconstruct
from pbmstream.estimators.methods import adaptive
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from support import kinds, simulate

pytestmark = pytest.mark.sweep

METHODS = [{}, {"method": "sequential", "correlation": 0.999, "variation": 0.2}]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["ar1", "steady"])
def test_a_hole_keeps_the_dose_and_widens_its_interval(kind, method):
    eta = np.full((64, 256), 3.0)
    eta[20:30] = eta[40:50, 100:200] = 0
    counts, _, dose = Microscope(eta, Beam(kind), 200, 0).frame()
    result = reconstruct(counts, dose.mean(), **method)
    assert kinds(result) == ["no signal"]
    assert (result.eta[eta == 0] == 0).all()
    assert (result.eta_std > 0).all()
    if not method:  # the paper's one σ_ε for a whole frame is no calibrated interval
        assert coverage(result.dose[eta == 0], result.dose_std[eta == 0], dose[eta == 0]) > 90
    assert result.dose[eta == 0].min() > 10
    assert result.dose_std[25, 0] > 1.5 * result.dose_std[20, 10] > 1.5 * result.dose_std[10, 0]


def test_small_particles_in_vacuum_do_not_dilute_the_dose():
    eta = np.zeros((128, 256))
    eta[:, 100:104] = 3
    counts = Microscope(eta, Beam("steady"), 200, 0).frame().counts
    assert reconstruct(counts).dose[eta > 0].mean() == pytest.approx(20, rel=0.04)


def test_the_live_filter_reports_no_signal_while_the_beam_is_blanked():
    microscope = simulate((64, 256), Beam("blanking"))
    _, readings = LiveTrack(Settings()).step(
        Block.reduce("", 0, 0, microscope.scan, microscope.frame().counts)
    )
    assert [row for row, reading in enumerate(readings) if not reading.signal] == [*range(32, 38)]
    assert readings[37].dose_std > readings[32].dose_std > readings[31].dose_std


def test_a_steady_beams_interval_does_not_collapse():
    covered = []
    for seed in range(30):
        result = reconstruct(simulate((32, 64), Beam("steady"), seed=seed).frame().counts)
        covered.append(coverage(result.dose, result.dose_std, 20))
        assert 0.1 < result.dose_std.mean() < 1  # the mean of 2048 pixels is good to 0.12
    assert np.mean(covered) > 93


def test_a_large_steady_frame_is_seen_as_steady():
    result = reconstruct(simulate((256, 256), Beam("steady")).frame().counts)
    assert result.beam.variation < 0.03
    assert coverage(result.dose, result.dose_std, 20) > 93


@pytest.mark.parametrize("shape", [(256, 256), (8192, 4)])
def test_a_low_dose_is_not_overestimated(shape):
    counts, _, dose = simulate(shape, Beam(dose=1.3)).frame()
    result = reconstruct(counts)
    assert result.dose.mean() == pytest.approx(dose.mean(), rel=0.02)
    if shape[1] > 16:  # live pools can't reach past their row
        assert result.dose_live.mean() == pytest.approx(dose.mean(), rel=0.02)


def burstless():
    rng, frame = np.random.default_rng(0), simulate((64, 128)).frame()
    return {
        "photons": rng.poisson(frame.eta[..., None] * 0.1, frame.counts.shape),
        "one tick a pulse": frame.counts > 0,
        "saved by pixel": rng.poisson(frame.eta[..., None] * np.eye(1, 60)),
        "n = 1": frame.counts.sum(-1, keepdims=True),
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", burstless())
def test_counts_without_bursts_keep_the_nominal_dose(name, method):
    counts = burstless()[name]
    result = reconstruct(counts, 25, **method)
    assert kinds(result) == ["no bursts"]
    assert (result.dose == 25).all()
    assert (result.dose_live == 25).all()
    assert (result.dose_std >= 10).all()
    np.testing.assert_allclose(result.eta, counts.sum(-1) / 25, rtol=1e-6)


def test_with_no_bursts_and_no_nominal_the_dose_is_unknown():
    counts = burstless()["photons"]
    result = reconstruct(counts)
    assert "counts per pixel, not yields" in result.warnings[0]
    assert np.isnan(result.dose).all()
    np.testing.assert_array_equal(result.eta, counts.sum(-1))


def test_one_hot_pixel_does_not_pass_for_bursts():
    counts = burstless()["photons"]
    counts[30, 30, 7] = 5000
    assert kinds(reconstruct(counts, 25)) == ["no bursts", "hot counts"]


@pytest.mark.parametrize("step", [0.2, 4.0])
def test_the_live_filter_follows_a_jump_after_a_quiet_spell(step):
    microscope = simulate((128, 256), Beam("step", variation=step, event_pixel=10 * 128 * 256))
    track = LiveTrack(Settings())
    for number in range(11):
        rows, _ = track.step(
            Block.reduce("", number, 0, microscope.scan, microscope.frame().counts)
        )
        if number == 9:
            assert rows.dose_std[-1] < 0.3
    assert rows.dose[500:1000].mean() == pytest.approx(20 * (1 + step), rel=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_flyback_is_time_in_which_the_beam_moves(method):
    microscope = simulate((128, 64), flyback_pixels=2000)
    counts, _, dose = microscope.frame()
    told, untold = (reconstruct(counts, 20, scan=s, **method) for s in (microscope.scan, None))
    assert mse(told.dose, dose) < 0.7 * mse(untold.dose, dose)
    assert mse(told.dose_live, dose) < mse(untold.dose_live, dose)


def test_the_filter_predicts_across_missing_rows():
    counts, _, dose = simulate((64, 256)).frame()
    frame = gather("", 0, Scan(*counts.shape), [(0, counts[:20]), (44, counts[44:])])
    result = refine_offline(frame, Settings()).result
    assert result.valid[:, 0].tolist() == [True] * 20 + [False] * 24 + [True] * 20
    assert np.isnan(result.eta[20:44]).all()
    assert result.dose_std[44, 0] > 1.2 * result.dose_std[44, 200]
    assert mse(result.dose[result.valid], dose[result.valid]) < 0.8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (2, 2)])
def test_tiny_frames_get_honest_answers(shape, method):
    counts, eta, dose = Microscope(np.full(shape, 3.0), Beam(), 200, 1).frame()
    result = reconstruct(counts, 20, **method)
    assert result.eta.shape == result.dose_std.shape == shape
    assert coverage(result.eta, 1.5 * result.eta_std, eta) > 97
    assert (np.abs(result.dose - dose) < 5 * result.dose_std).all()


@pytest.mark.parametrize("method", METHODS)
def test_an_all_zero_frame_says_no_signal(method):
    result = reconstruct(np.zeros((8, 8, 50), np.uint8), 20, **method)
    assert kinds(result) == ["no signal"]
    assert (result.eta == 0).all()
    assert (result.dose == 20).all()
    assert (result.dose_std > 5).all()


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda counts: np.minimum(counts, 3), "saturated counter"),
        (lambda counts: np.minimum(counts, 7), "saturated counter"),
        (lambda counts: counts * 2, "poor fit"),
        (lambda counts: counts * (np.arange(200) >= 60), "uneven dwell"),
        (lambda counts: counts + 30, "dense counts"),
    ],
)
def test_counts_that_break_the_model_are_named(spoil, kind):
    assert kind in kinds(reconstruct(spoil(simulate((64, 128), yields=(2, 5)).frame().counts)))


def test_many_dark_counts_are_learned_or_else_named():
    counts, _, dose = simulate((64, 128), yields=(2, 5)).frame()
    counts = counts + np.random.default_rng(0).poisson(0.1, counts.shape)
    assert "poor fit" in kinds(reconstruct(counts, detector="ideal"))
    result = reconstruct(counts)
    assert result.detector.dark_counts == pytest.approx(20, rel=0.05)
    assert result.dose.mean() == pytest.approx(dose.mean(), rel=0.02)


@pytest.mark.parametrize("stated", [12, 28])
def test_a_mean_far_from_the_stated_dose_is_named(stated):
    result = reconstruct(simulate((256, 256)).frame().counts, stated)
    assert kinds(result) == ["dose mismatch"]
    assert f"{stated} was stated" in result.warnings[0]


def test_a_refinement_that_has_not_settled_says_so(monkeypatch):
    counts = simulate((64, 128), Beam(correlation=0.9)).frame().counts
    refine = adaptive.refine
    monkeypatch.setattr(adaptive, "refine", partial(refine, most_rounds=2))
    assert kinds(reconstruct(counts)) == ["no convergence"]


def test_one_hot_sub_acquisition_spoils_only_its_own_pixel():
    counts = simulate((64, 128)).frame().counts.astype(np.uint16)
    clean = reconstruct(counts)
    counts[0, 5, 7] = 65535
    result = reconstruct(counts)
    assert kinds(result) == ["hot counts"]
    np.testing.assert_allclose(result.dose[2:], clean.dose[2:], rtol=0.02)
    np.testing.assert_allclose(result.dose_live[8:], clean.dose_live[8:], rtol=0.1)
    assert result.eta[0, 5] == pytest.approx(estimators.trml(counts, result.dose)[0, 5], rel=1e-4)


def grating(side):
    return np.tile(4.0 * (np.arange(side) // 4 % 2), (side, 1))


@pytest.mark.parametrize("kind", ["steady", "ar1"])
def test_strong_contrast_at_a_low_dose_does_not_hide_particles(kind):
    counts, _, dose = Microscope(grating(256), Beam(kind, 1.3), 5, 0).frame()
    result = reconstruct(counts, 1.3)
    assert kinds(result) == ["no signal"]  # between its bars
    assert result.dose.mean() == pytest.approx(dose.mean(), rel=0.04)  # pooled, it is half
    assert result.dose_live[64:].mean() == pytest.approx(dose[64:].mean(), rel=0.04)
    assert coverage(result.dose, result.dose_std, dose) > 92


def test_a_pixel_that_no_particle_hit_is_not_called_dark():
    counts, eta, _ = Microscope(np.full((64, 64), 5.0), Beam(dose=1.3), 20, 0).frame()
    result = reconstruct(counts)
    assert coverage(result.eta, result.eta_std, eta) > 92


def test_a_small_bright_feature_is_not_taken_for_a_hot_pixel():
    eta = np.full((256, 256), 0.01)
    eta[120:136, 120:136] = 5
    result = reconstruct(Microscope(eta, Beam("steady"), 200, 0).frame().counts)
    assert "no bursts" not in kinds(result)
    assert result.eta[eta > 1].mean() == pytest.approx(5, rel=0.03)


def briefly(factor, pixels):
    dose = np.full((64, 128), 20.0)
    dose[30, :pixels] *= factor
    return draw_counts(np.random.default_rng(0), np.full(dose.shape, 3.0), dose, 200), dose


def test_a_spike_that_is_smoothed_away_widens_the_interval():
    counts, dose = briefly(3, 20)
    result = reconstruct(counts)
    assert (np.abs(result.dose - dose) < 3.5 * result.dose_std)[30, :20].all()


def test_a_brief_blank_is_reported():
    assert kinds(reconstruct(briefly(0, 40)[0])) == ["no signal"]


def test_scaled_counts_are_named(counts):
    (warning,) = reconstruct(counts.astype(np.uint16) * 16).warnings
    assert "multiple of 16" in warning


def test_coarse_sub_acquisitions_at_a_high_yield_are_named():
    assert kinds(reconstruct(simulate(n=7, yields=(15, 40)).frame().counts)) == ["dense counts"]


def test_counts_saved_by_pixel_are_seen_in_a_small_frame():
    assert kinds(reconstruct(burstless()["saved by pixel"][:12, :12])) == ["no bursts"]


def test_counts_with_the_sub_acquisitions_first_are_named(counts):
    assert "transpose(1, 2, 0)" in reconstruct(counts.transpose(2, 0, 1)).warnings[-1]
