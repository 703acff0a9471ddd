import numpy as np
import pytest

from pbmstream import Detector, Scan, reconstruct
from pbmstream.estimators.detector.calibration import Profile
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import with_conversion
from support import simulate


def test_rows_with_all_counts_in_one_part_are_unmeasured_however_the_rows_are_batched():
    counts = simulate((32, 256)).frame().counts.copy()
    counts[:16] = np.pad(counts[:16].sum(-1, keepdims=True), ((0, 0), (0, 0), (0, 199)))

    def doses(size):
        track, scan = LiveTrack(Settings(detector="ideal")), Scan(*counts.shape)
        blocks = (Block.reduce("", 0, r, scan, counts[r : r + size]) for r in range(0, 32, size))
        return np.concatenate([track.step(block)[0].dose for block in blocks]).reshape(32, -1)

    assert np.isnan(doses(32)[:16]).all()
    assert np.isfinite(doses(32)[-8:]).all()
    np.testing.assert_array_equal(doses(32), doses(1))
    np.testing.assert_array_equal(doses(32), doses(5))


def second_frame(factors, settings):
    """The live rows of the second of two frames, each sent with its own dose factor."""
    microscope, track = simulate((32, 256)), LiveTrack(settings)
    for frame, factor in enumerate(factors):
        counts = microscope.frame().counts
        scan = with_conversion(Scan(*counts.shape), dose_factor=factor, scale_std=factor / 100)
        rows, _ = track.step(Block.reduce("", frame, 0, scan, counts))
    return rows


@pytest.mark.parametrize("detector", ["learn", "ideal"])
def test_the_live_dose_follows_a_new_dose_factor_and_the_filter_carries_on(detector):
    kept, changed = (second_frame((1, last), Settings(detector=detector)) for last in (1, 1.2))
    np.testing.assert_allclose(changed.dose, 1.2 * kept.dose)  # a new filter would differ at first
    np.testing.assert_allclose(changed.eta, kept.eta / 1.2)
    assert (changed.scale_std > kept.scale_std).all()


def test_a_pinned_dose_stays_the_stated_one_under_a_new_dose_factor():
    settings = Settings(dose=20, correlation=0.5, variation=0.01, pin=True, detector="ideal")
    assert second_frame((1, 1.2), settings).dose.mean() == pytest.approx(20, rel=0.01)


STATED = {"dose": 25, "correlation": 0.999, "variation": 0.2, "detector": "ideal"}


@pytest.mark.parametrize(
    ("settings", "dose"),
    [(Settings(**STATED), 25), (Settings("sequential", **STATED), 25), (Settings(), np.nan)],
)
def test_unmeasured_rows_show_the_stated_dose_whatever_the_dose_factor(settings, dose):
    counts = np.random.default_rng(0).poisson(0.1, (4, 256, 200)).astype(np.uint8)  # no bursts
    scan = with_conversion(Scan(*counts.shape), dose_factor=1.25)
    rows, _ = LiveTrack(settings).step(Block.reduce("", 0, 0, scan, counts))
    assert not rows.measured.any()
    np.testing.assert_allclose(rows.dose, dose)
    np.testing.assert_allclose(rows.eta, counts.sum(-1).ravel() / np.nan_to_num(dose, nan=1))


def test_the_sequential_method_corrects_counts_that_read_low():
    counts, _, read = simulate((64, 256)).frame()
    scan = with_conversion(Scan(*counts.shape), dose_factor=1.25, scale_std=0.02)
    result = reconstruct(counts, scan=scan, method="sequential", **STATED)
    for dose in (result.dose, result.dose_live):
        assert dose.mean() == pytest.approx(1.25 * read.mean(), rel=0.04)
    assert (result.scale_std, result.beam.mean) == pytest.approx((0.02, 25))


def test_the_sequential_method_leaves_out_a_profiles_dose_factor():
    counts, profile = (
        simulate((8, 256)).frame().counts,
        Profile(Detector(origin="profile"), 2, 0.1, 200),
    )
    plain, profiled = (
        reconstruct(counts, method="sequential", **STATED | {"detector": each})
        for each in ("ideal", profile)
    )
    np.testing.assert_array_equal(profiled.dose, plain.dose)
    np.testing.assert_array_equal(profiled.dose_live, plain.dose_live)
