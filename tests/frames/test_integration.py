from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.detectors import DetectorFaults
from pbmsim.microscope import Microscope
from pbmstream import BeamModel
from pbmstream.frames.integrator import Integrator, integrate
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from support import kinds, simulate
from twins import log_likelihood


def refined(microscope, number, counts, rows=slice(0, None), settings=None):
    frame = gather("run", number, microscope.scan, [(rows.start, counts[rows])])
    return refine_offline(frame, settings or Settings())


def test_the_image_is_the_joint_maximum_with_each_frames_own_dose():
    microscope = simulate((16, 32), Beam("step", dose=10, variation=2.0, event_pixel=512), n=50)
    counts = [microscope.frame().counts for _ in range(2)]
    group = [refined(microscope, number, each) for number, each in enumerate(counts)]
    result = integrate(group, 2)
    for at in [(0, 0), (7, 9), (15, 31)]:

        def loss(eta, at=at):
            doses = (float(each.result.dose[at]) for each in group)
            return -sum(
                log_likelihood(c[at], eta, d)[0] for c, d in zip(counts, doses, strict=True)
            )

        best = optimize.minimize_scalar(loss, bounds=(0.3, 8), options={"xatol": 1e-7}).x
        assert result.eta[at] == pytest.approx(best, rel=1e-4)


def test_sixteen_faint_serpentine_frames_make_one_good_image():
    microscope = simulate((64, 128), Beam(dose=1.3), n=13, serpentine=True)
    frames = [microscope.frame() for _ in range(16)]
    result = integrate([refined(microscope, k, frame.counts) for k, frame in enumerate(frames)], 16)
    dose = sum(frame.dose for frame in frames)
    assert (result.frames, result.warnings) == (16, [])
    assert mse(result.eta, microscope.eta) < 0.7 * mse(result.total / dose, microscope.eta)
    assert coverage(result.eta, result.eta_std, microscope.eta) > 92
    assert coverage(result.dose, result.dose_std, dose) > 90


def test_rows_missing_from_one_frame_come_from_the_others():
    microscope = simulate()
    first, second = (microscope.frame().counts for _ in range(2))
    group = [
        refined(microscope, 0, first, slice(0, 20)),
        refined(microscope, 1, second, slice(10, 30)),
    ]
    result = integrate(group, 4)
    assert kinds(result) == ["missing rows", "short group"]
    assert result.valid[:, 0].tolist() == [True] * 30 + [False] * 2
    assert result.frames_per_pixel[:, 0].tolist() == [1] * 10 + [2] * 10 + [1] * 10 + [0] * 2
    np.testing.assert_allclose(result.eta[:10], group[0].result.eta[:10], rtol=1e-4)
    np.testing.assert_array_equal(result.total[15], first[15].sum(-1) + second[15].sum(-1))


def test_frames_without_bursts_are_simply_summed():
    microscope = simulate(n=1)
    counts = [microscope.frame().counts for _ in range(2)]
    result = integrate(
        [refined(microscope, k, c, settings=Settings(dose=20)) for k, c in enumerate(counts)], 2
    )
    np.testing.assert_allclose(result.eta, (counts[0].sum(-1) + counts[1].sum(-1)) / 40, rtol=1e-6)


def test_groups_go_by_frame_number():
    microscope, integrator = simulate((4, 16)), Integrator(3)
    groups = [
        g
        for k in (1, 2, 3, 4, 5, 7)
        for g in integrator.add(refined(microscope, k, microscope.frame().counts))
    ]
    assert [[each.result.frame for each in g] for g in groups + integrator.flush()] == [
        [1, 2],
        [3, 4, 5],
        [7],
    ]


def test_a_blanked_frame_is_left_out_and_named():
    microscope = simulate()
    counts = [microscope.frame().counts * lit for lit in (1, 0, 1)]
    group = [refined(microscope, number, each) for number, each in enumerate(counts)]
    result = integrate(group, 3)
    assert result.frames == 2
    assert result.warnings[-1].endswith("left out: [1].")
    np.testing.assert_array_equal(result.eta, integrate(group[::2], 2).eta)


def test_a_shortfall_too_slight_for_one_small_frame_is_found_in_sixteen():
    eta = np.tile([1.0, 5.0], (32, 32))
    microscope = Microscope(eta, Beam("steady", 1.3), 5, 0)
    result = integrate([refined(microscope, k, microscope.frame().counts) for k in range(16)], 16)
    assert result.dose.mean() == pytest.approx(16 * 1.3, rel=0.05)


def test_the_scales_error_does_not_average_out():
    microscope = simulate()
    group = [refined(microscope, number, microscope.frame().counts) for number in range(4)]
    plain = integrate(group, 4)
    for index, each in enumerate(group):
        error = np.hypot(each.result.dose_std, 0.1 * each.result.dose)
        scale = np.hypot(each.result.scale_std, 0.1)
        group[index] = each._replace(result=replace(each.result, dose_std=error, scale_std=scale))
    result = integrate(group, 4)
    assert result.scale_std == pytest.approx(0.1, rel=0.01)
    np.testing.assert_allclose(result.dose_std, np.hypot(plain.dose_std, 0.1 * plain.dose), 1e-3)


def test_the_beam_is_of_the_frames_commonest_kind():
    microscope = simulate((4, 32))
    beams = [
        BeamModel(20, 0.1, 0.9),
        BeamModel(22, 0.1, 0.9, kind="hum", hum_frequency=1e-4, hum_amplitude=0.02),
        BeamModel(24, 0.1, 0.9, kind="hum", hum_frequency=3e-4, hum_amplitude=0.04),
        BeamModel(26, 0.1, 0.9, kind="hum", hum_frequency=1e-4, hum_amplitude=0.03),
    ]
    group = [refined(microscope, number, microscope.frame().counts) for number in range(4)]
    group = [
        g._replace(result=replace(g.result, beam=b)) for g, b in zip(group, beams, strict=True)
    ]
    beam = integrate(group, 4).beam
    assert (beam.kind, beam.mean, beam.hum_frequency, beam.hum_amplitude) == ("hum", 23, 1e-4, 0.03)


def test_a_calibrations_factor_scales_the_dose_and_the_yield():
    microscope = simulate()
    group = [refined(microscope, number, microscope.frame().counts) for number in range(2)]
    plain = integrate(group, 2)
    for index, each in enumerate(group):
        doses = {name: 1.25 * getattr(each.result, name) for name in ("dose", "dose_std")}
        group[index] = each._replace(
            result=replace(each.result, **doses), of_counts=each.counted._replace(dose_factor=1.25)
        )
    result = integrate(group, 2)
    for name, factor in (("dose", 1.25), ("dose_std", 1.25), ("eta", 0.8), ("eta_std", 0.8)):
        np.testing.assert_allclose(getattr(result, name), factor * getattr(plain, name), 1e-4)


@pytest.mark.slow
def test_faint_frames_from_a_faulty_detector_are_integrated_under_its_law():
    microscope = simulate((128, 256), Beam(dose=1.3), n=13, detector=DetectorFaults(0.2, 0.04, 0.1))
    frames = [microscope.frame() for _ in range(16)]
    result = integrate([refined(microscope, k, frame.counts) for k, frame in enumerate(frames)], 16)
    dose = sum(frame.dose for frame in frames)
    assert result.detector.tail == pytest.approx(0.1, abs=0.03)
    assert result.dose.mean() == pytest.approx(dose.mean(), rel=0.03)
    assert coverage(result.eta, result.eta_std, microscope.eta) > 90
    assert mse(result.eta, microscope.eta) < mse(result.total / dose, microscope.eta)
