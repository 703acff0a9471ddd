from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from analogue_rig import (
    DWELL,
    LEVEL,
    causes,
    covers,
    current,
    frames_of,
    process,
    record,
    texture,
)
from pbmsim.beams import Beam
from pbmsim.comparison import fitted_rmse
from pbmsim.digitiser import Digitiser
from pbmsim.microscope import Microscope
from pbmsim.scintillator import Scintillator
from pbmstream import Detector
from pbmstream.estimators.analogue.bands import POWERS, bands_of, reduce_boxes
from pbmstream.estimators.analogue.boxes import Boxes
from pbmstream.frames.integrator import integrate
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.noise_calibration import calibrate_noise
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.results.summary import summarise
from support import outside_data

pytestmark = pytest.mark.sweep

ETA = texture()
SHAPE = ETA.shape


@pytest.mark.parametrize(("n", "settling"), [(40, 7), (20, 6), (130, 5)])
def test_the_bands_agree_with_a_plain_projection(n, settling):
    sums = np.random.default_rng(0).integers(0, 60000, (50, n))
    boxes = Boxes(5e-8, 1e-3, 2048, settling)
    bands, volts = bands_of(boxes, n), (sums - 2048) * 1e-3
    segments = volts[:, n - bands.segments * len(bands.basis) :].reshape(50, bands.segments, -1)
    powers = np.split(np.square(segments @ bands.basis).mean(axis=1), bands.edges[1:-1], axis=1)
    means = segments.mean(axis=2)
    twin = [volts.mean(1), means.mean(1), (means**2).mean(1), *(p.mean(1) for p in powers)]
    np.testing.assert_allclose(reduce_boxes(sums, boxes).values.T, twin, rtol=2e-4)


def test_a_slope_and_a_bend_are_not_taken_for_noise():
    sums = (100 + 30 * np.arange(40) + np.arange(40) ** 2)[None]
    assert reduce_boxes(sums, Boxes(5e-8, 1, 0, 4)).values[0, POWERS:].max() < 1e-6


@pytest.mark.parametrize("current_pa", [1, 20, 1000])
def test_the_current_is_read_with_nothing_calibrated(current_pa):
    result = process(record(ETA, current_pa), SHAPE)
    assert (result.readout, result.yield_unit[:16]) == ("analogue", "noise-equivalent")
    assert current(result) == pytest.approx(current_pa, rel=0.08)
    assert 0.1 < result.scale_std < 0.15
    assert result.warnings == []
    assert fitted_rmse(result.eta, ETA) < 1.05 * fitted_rmse(result.total, ETA)
    assert result.eta.mean() == pytest.approx(ETA.mean() / 1.25, rel=0.2)  # the spread is 50%
    summary = summarise(result)
    particles = current_pa * 12.483 * ETA.size
    assert summary["total_particles_low"] < particles < summary["total_particles_high"]


def test_a_wander_is_followed_and_taken_out_of_a_serpentine_image():
    white = np.random.default_rng(1).normal(size=ETA.size + 5000)
    beam = 50 * (1 + 0.2 * signal.lfilter([0.0447], [1, -0.999], white)[5000:].reshape(SHAPE))
    result = process(record(ETA, beam, serpentine=True), SHAPE)
    beam[1::2] = beam[1::2, ::-1]
    read = result.dose / result.dose.mean() * beam.mean()
    assert np.std(read - beam) < 0.06 * 50
    assert fitted_rmse(result.eta, ETA) < 0.5 * fitted_rmse(result.total, ETA)
    noise = np.sqrt(result.dose_std**2 - (result.scale_std * result.dose) ** 2) / result.dose
    assert 0.88 < np.mean(np.abs(read / beam - 1) < 1.96 * noise) < 0.995


def test_a_beam_that_switches_is_named():
    beam = np.where(np.cumsum(np.random.default_rng(2).random(ETA.size) < 0.002) % 2, 30, 20)
    result = process(record(ETA, beam.reshape(SHAPE)), SHAPE)
    assert result.beam.kind == "two-level"
    assert result.beam.high_level / result.beam.low_level == pytest.approx(1.5, rel=0.05)


def test_wide_bursts_are_covered_and_a_stated_width_corrects_them():
    trace = record(texture((128, 128)), 20, b=0.2)
    plain, stated = (process(trace, (128, 128), each) for each in ("learn", Detector(0.2)))
    assert current(plain) < 0.9 * 20
    assert covers(plain, 20)
    assert current(stated) == pytest.approx(20, rel=0.06)
    assert stated.scale_std < plain.scale_std / 2


@pytest.mark.parametrize("current_pa", [0.1, 2, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize("end", [300, 315])
def test_a_real_pulse_with_real_charges_is_covered(current_pa, end):
    """Where its tail is cut, the pulse seems to have a negative echo."""
    codes = np.load(outside_data("pulses/kanne_cherenkov.npz"))["codes"][:, :end].mean(axis=0)
    pulse = np.interp(np.arange(190, end, 2.5), range(end), codes[:170].mean() - codes)
    charges = np.load(outside_data("pulses/pmt_spe_charges.npz"))["charge"]
    eta = texture((128, 128))
    result = process(
        record(eta, current_pa, pulse=pulse, charges=charges[charges > 0.055]), eta.shape
    )
    assert result.readout == "analogue"
    assert covers(result, current_pa)
    assert "echo_height" not in result.scan.conversion.thresholds


@pytest.fixture(scope="module")
def profile():
    eta = texture((192, 128), seed=5)
    frames = frames_of(record(eta, 20, 5, b=0.15), eta.shape)
    return calibrate_noise(frames, 20 / frames[0].scan.picoamps_per_dose).profile


@pytest.mark.parametrize(("current_pa", "gain"), [(4, 3.0), (1000, 0.5)])
def test_a_profile_holds_at_another_current_gain_and_area(profile, current_pa, gain):
    traces = (record(ETA, current_pa, seed, b=0.15, gain=gain) for seed in (1, 2, 3))
    results = [process(trace, SHAPE, profile) for trace in traces]
    # A small frame's spectrum may differ from the profile's by chance, which widens its error.
    assert np.median([each.scale_std for each in results]) < 0.03
    assert all(covers(each, current_pa) and not each.warnings for each in results)


def test_a_flat_specimen_is_read_only_with_a_profile_and_says_so(profile):
    # The rig sets its gain by the brightest pixel, so one bright pixel keeps the profile's.
    flat = np.full(SHAPE, 2.0)
    flat[0, 0] = 5
    trace = record(flat, 20, 2, b=0.15)
    alone, helped = process(trace, SHAPE), process(trace, SHAPE, profile)
    assert not alone.measured
    assert (causes(alone), alone.yield_unit) == (["flat specimen"], "signal")
    assert causes(helped) == ["assumed gain"]
    assert current(helped) == pytest.approx(20, rel=0.05)


def test_grain_under_a_moving_beam_is_warned_of(profile):
    grainy, smooth = (record(ETA, 50, b=0.15, grain=grain) for grain in (0.1, 0.0))
    assert not covers(alone := process(grainy, SHAPE), 50)
    assert causes(alone) == ["moving beam"]
    assert causes(process(grainy, SHAPE, profile)) == ["detector mismatch"]
    assert causes(result := process(smooth, SHAPE, profile)) == []
    assert covers(result, 50)


@pytest.mark.parametrize("seed", range(3))
def test_a_very_low_yield_is_covered_or_warned_of(seed):
    result = process(record(texture(yields=(0.02, 0.2)), 20, seed), SHAPE)
    assert covers(result, 20) if result.measured else causes(result) == ["flat specimen"]
    assert not result.measured or result.scale_std < 0.2 or "rough reading" in causes(result)


@pytest.mark.parametrize("current_pa", [0.3, 1])
def test_at_a_few_particles_a_pixel_the_yields_interval_holds_and_denoising_keeps_its_level(
    current_pa,
):
    eta = texture((128, 128))
    result = process(record(eta, current_pa), eta.shape, readout="analogue")
    truth = eta * result.eta.mean() / eta.mean()
    assert 0.92 < np.mean(np.abs(result.eta - truth) < 1.96 * result.eta_std) < 0.99
    denoised = result.denoised()
    assert denoised.mean() == pytest.approx(result.eta.mean(), rel=0.015)
    assert np.mean((denoised - truth) ** 2) < 0.2 * np.mean((result.eta - truth) ** 2)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(4))
def test_a_yield_whose_unit_the_noise_hardly_shows_is_warned_of(seed):
    eta = texture((128, 128))
    result = process(record(eta, 0.1, seed), eta.shape, readout="analogue")
    assert "rough yield" in causes(result)
    assert covers(result, 0.1)


def with_a_dim_band(seed):
    eta = texture((128, 128))
    eta[31:90] = 0.1
    return record(eta, 20, seed, b=0.15), eta.shape


@pytest.mark.parametrize("seed", range(12))
def test_a_dim_band_is_covered_or_warned_of(profile, seed):
    result = process(*with_a_dim_band(seed), profile)
    assert covers(result, 20) or "dim areas" in causes(result)


@pytest.mark.parametrize("seed", range(8))
def test_the_live_current_is_not_surely_off_in_a_dim_band(profile, seed):
    (frame,) = frames_of(*with_a_dim_band(seed), profile)
    track = LiveTrack(Settings(detector=profile))
    rows = np.hstack([track.step(block)[0][1:3] for block in frame.blocks])
    live, error = rows * frame.scan.picoamps_per_dose
    assert np.nanmax(np.abs(live - 20) - 3 * error) < 2  # the alarm's test


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("yields", [(2, 2), (3, 1.5)])
def test_contrast_between_rows_alone_does_not_overrule_a_profile(profile, yields, seed):
    eta = np.repeat(yields, 64)[:, None] * np.ones(128)
    eta[0, 0], beam = 5, np.repeat([20.0, 12.0], 64)[:, None]  # which keep the profile's gain
    result = process(record(eta, beam, seed, b=0.15), eta.shape, profile)
    assert "assumed gain" in causes(result)
    assert covers(result, 16)


def test_clipping_is_left_out_of_the_reading_and_named():
    trace = record(ETA, 200)
    trace[0] = trace[0].clip(max=np.quantile(trace[0], 0.95))
    result = process(trace, SHAPE)
    assert "clipped" in causes(result)
    assert current(result) == pytest.approx(200, rel=0.12)


def test_a_compressed_amplifier_is_covered():
    trace = record(texture((128, 128), (0.2, 1)), 200)
    top = trace[0].max() - LEVEL
    trace[0] -= 0.01 * (trace[0] - LEVEL) ** 2 / top
    assert covers(process(trace, (128, 128)), 200)


def test_steps_that_the_scan_signal_misplaces_stay_out_of_the_noise():
    trace = record(ETA, 1000)
    trace[0] = np.roll(trace[0], int(0.45 * DWELL))
    assert current(process(trace, SHAPE)) == pytest.approx(1000, rel=0.08)


def test_frames_are_integrated_and_aligned():
    moved = np.vstack([np.roll(ETA, k, axis=1) for k in (0, 2, 4)])
    frames = frames_of(record(moved, 5), SHAPE)
    group = [refine_offline(frame, Settings()) for frame in frames]
    one, joint = group[0].result, integrate(group, 3, align=True)
    np.testing.assert_allclose(joint.shifts, [[0, 0], [0, 2], [0, 4]], atol=0.5)
    assert joint.readout == "analogue"
    assert fitted_rmse(joint.eta[:, :-4], ETA[:, :-4]) < 0.7 * fitted_rmse(one.eta, ETA)
    assert (joint.dose_std / joint.dose).min() > 0.95 * joint.scale_std > 0.1


def test_the_sequential_method_is_refused_or_replaced():
    (frame,) = frames_of(record(ETA[:16], 20), (16, 128))
    settings = Settings("sequential", 250, 0.9, 0.1)
    assert "method changed" in causes(refine_offline(frame, settings).result)
    pinned = refine_offline(frame, replace(settings, method="adaptive", pin=True)).result
    assert pinned.beam.mean == pytest.approx(250)


@pytest.mark.parametrize("flyback", [4, 10.7, 40])
def test_a_staircase_is_not_taken_for_a_noisy_detector(flyback):
    microscope = Microscope(ETA, Beam("steady", 250), 1, 0, dwell_s=2e-6, flyback_pixels=flyback)
    lines = Digitiser(scintillator=Scintillator()).lines(microscope, 1, 0)
    assert covers(process(np.hstack([samples for samples, _ in lines]), SHAPE), 20)
