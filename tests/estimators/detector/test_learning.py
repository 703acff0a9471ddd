"""The detector is learned from counts that are drawn electron by electron."""

import itertools

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.detectors import DetectorFaults
from pbmsim.microscope import Microscope
from pbmsim.specimens import centre, procedural, read_picture, scaled
from pbmsim.study.detectors import OTHER_LAWS, SETTINGS
from pbmstream import Detector, InputError, Scan, reconstruct
from pbmstream.frames.frame import Block
from pbmstream.frames.group_detector import with_one_detector
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from support import assert_same_final, kinds, outside_data, simulate

pytestmark = pytest.mark.sweep

ALL_THREE = DetectorFaults(0.2, 0.6, 0.1)
MICROGRAPHS = ("sponge0", "sponge1", "pin", "nanowires")
SINGLY_AND_TOGETHER = [(0.5, 0, 0), (0, 0.1, 0), (0, 0, 0.2), (0.5, 0.1, 0.2)]


def bias(result, dose):
    return result.dose.mean() / dose.mean() - 1


def check_learned(setting, departures, picture, seed, tolerance):
    counts, eta, dose = setting.frame(setting.specimen(picture), DetectorFaults(*departures), seed)
    result = reconstruct(counts)
    assert abs(bias(result, dose)) < tolerance
    assert coverage(result.dose, result.dose_std, dose) > 90
    assert mse(result.eta, eta) < 1.1 * mse(result.total / dose, eta)
    assert result.warnings == []
    return result


@pytest.mark.parametrize("departures", SINGLY_AND_TOGETHER)
def test_each_departure_is_learned_within_its_error(departures):
    result = check_learned(SETTINGS["ion"], departures, procedural(128, 256, 0), 0, 0.015)
    truths = np.multiply(departures, (1, 20, 1))
    for name, truth in zip(("excess_variance", "dark_counts", "tail"), truths, strict=True):
        value, error = (getattr(result.detector, name + end) for end in ("", "_std"))
        assert value == (pytest.approx(truth, abs=4 * error) if truth else 0)
    assert (result.dose_std >= result.scale_std * result.dose * 0.999).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("case", range(4))
def test_the_dose_on_real_micrographs(name, case):
    departures = SINGLY_AND_TOGETHER[case]
    tolerance = {"ion": 0.015, "electron": 0.06 if departures[1] else 0.02}.get(name, 0.03)
    size = (512, 512) if "1.3" in name else (256, 256)
    picture = read_picture(outside_data(f"micrographs/{MICROGRAPHS[case]}.png"), size)
    check_learned(SETTINGS[name], departures, picture, case, tolerance)


@pytest.mark.parametrize("law", OTHER_LAWS)
@pytest.mark.parametrize("name", ["ion", pytest.param("electron", marks=pytest.mark.slow)])
def test_a_law_outside_the_family_is_covered_or_warned_of(name, law):
    setting = SETTINGS[name]
    counts, _, dose = setting.frame(setting.specimen(procedural(128, 192, 1)), OTHER_LAWS[law], 1)
    result = reconstruct(counts)
    if "afterpulses" in law:
        assert kinds(result) == ["afterpulses"]
        assert result.detector.afterpulses == pytest.approx(0.03, rel=0.25)
    assert result.warnings or coverage(result.dose, result.dose_std, dose) >= 85


@pytest.mark.parametrize("tail", [1, 2.7, 5])
def test_a_long_tail_is_covered_and_the_advice_works(tail):
    counts, _, dose = simulate((64, 256), detector=DetectorFaults(0.2, 0, tail)).frame()
    result = reconstruct(counts)
    assert kinds(result) == ["long tail"]
    assert result.detector.tail == pytest.approx(tail, rel=0.15)
    assert coverage(result.dose, result.dose_std, dose) > 85
    words = result.warnings[0].split()
    longer, dwell = float(words[words.index("times") - 1]), float(words[-4])
    advised = simulate(
        (64, 256), n=int(200 * dwell / longer), detector=DetectorFaults(0.2, 0, tail / longer)
    )
    counts, _, dose = advised.frame()
    result = reconstruct(counts)
    assert result.warnings == []
    assert abs(bias(result, dose)) < 0.04


def test_ideal_counts_give_the_ideal_estimates_to_the_bit():
    counts = simulate((64, 128)).frame().counts
    learned, assumed = reconstruct(counts), reconstruct(counts, detector="ideal")
    np.testing.assert_array_equal([learned.eta, learned.dose], [assumed.eta, assumed.dose])
    assert 0 < assumed.scale_std < learned.scale_std < 0.01  # The readings keep a small bias.
    unseen = np.sqrt(learned.scale_std**2 - assumed.scale_std**2)
    widened = np.hypot(assumed.dose_std, unseen * assumed.dose)
    np.testing.assert_allclose(learned.dose_std, widened, rtol=1e-5)
    assert learned.detector.is_ideal
    assert (learned.detector.origin, assumed.detector.origin) == ("learned", "assumed")


@pytest.mark.slow
def test_ideal_counts_are_seldom_given_a_departure_or_a_warning():
    cases = [
        (Beam(), 200, (1, 5)),
        (Beam(dose=1.3), 200, (1, 5)),
        (Beam(), 20, (1, 5)),
        (Beam(), 200, (0.2, 1)),
    ]
    results = [
        reconstruct(simulate((48, 128), beam, n, seed, yields).frame().counts)
        for (beam, n, yields), seed in itertools.product(cases, range(50))
    ]
    assert sum(bool(r.warnings) or not r.detector.is_ideal for r in results) <= 2


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda counts: counts[:1, :3], None),
        (lambda counts: counts[:, :1], None),
        (lambda counts: counts[..., :2], None),
        (np.zeros_like, "no signal"),
        (lambda counts: np.minimum(counts, 3), "saturated counter"),
        (lambda counts: np.minimum(counts, 1), "no bursts"),
        (lambda counts: np.random.default_rng(0).poisson(0.3, counts.shape), "no bursts"),
    ],
)
def test_odd_frames_get_no_wild_law(spoil, kind):
    result = reconstruct(spoil(simulate((64, 128)).frame().counts))
    assert result.detector.is_ideal
    assert kind is None or kind in kinds(result)


def test_a_glitch_does_not_hide_the_detector_or_move_the_dose():
    counts = simulate((64, 128), detector=ALL_THREE).frame().counts.astype(np.uint16)
    clean = reconstruct(counts)
    counts[::16, 0, 7] = 60000
    result = reconstruct(counts)
    assert kinds(result) == ["hot counts"]
    assert result.dose.mean() == pytest.approx(clean.dose.mean(), rel=0.02)
    assert np.isfinite(result.eta_std).all()


def test_vacuum_with_dark_counts_is_no_signal():
    eta = scaled(procedural(96, 128, 0), (1, 5))
    eta[30:60] = 0
    counts, _, dose = Microscope(eta, Beam(), 200, 0, DetectorFaults(dark_counts=2)).frame()
    result = reconstruct(counts)
    assert kinds(result) == ["no signal"]
    assert result.detector.dark_counts == pytest.approx(2, rel=0.1)
    assert coverage(result.dose[30:60], result.dose_std[30:60], dose[30:60]) > 90
    assert result.dose[:30].mean() == pytest.approx(dose[:30].mean(), rel=0.02)
    assert result.eta[30:60].mean() < 0.05
    assert kinds(reconstruct(counts[31:59], detector=result.detector)) == ["no signal"]


def test_a_stated_detector_is_used_and_checked():
    counts, _, dose = simulate((64, 128), detector=ALL_THREE).frame()
    right = reconstruct(counts, detector=Detector(0.2, 0.6, 0.1))
    assert (right.detector, right.warnings) == (Detector(0.2, 0.6, 0.1), [])
    assert abs(bias(right, dose)) < 0.01
    wrong = reconstruct(counts, detector=Detector(0.2))
    assert "detector mismatch" in kinds(wrong)
    assert coverage(wrong.dose, wrong.dose_std, dose) > 90


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Detector(tail=-1), "tail must be"),
        (lambda: Detector(float("nan")), "finite"),
        (lambda: Detector(dark_counts="2"), "a number"),
        (lambda: reconstruct(np.ones((2, 2, 2)), detector="lern"), "'learn', 'ideal' or a profile"),
    ],
)
def test_a_bad_detector_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_the_sequential_method_stays_the_papers_and_warns():
    counts = simulate((64, 128), detector=ALL_THREE).frame().counts
    told = {"method": "sequential", "correlation": 0.999, "variation": 0.2}
    result = reconstruct(counts, 20, **told)
    assert_same_final(result, reconstruct(counts, 20, detector="ideal", **told))
    assert "detector mismatch" in kinds(result)


def test_a_white_beam_at_a_low_dose_widens_the_interval_and_is_named():
    counts, _, dose = simulate((256, 512), Beam(dose=1.3, correlation=0)).frame()
    result = reconstruct(counts)
    assert kinds(result) == ["fast flicker"]
    assert 88 < coverage(result.dose, result.dose_std, dose) < 99


def live_doses(counts, size, settings):
    track, scan = LiveTrack(settings), Scan(*counts.shape)
    blocks = (
        Block.reduce("", 0, row, scan, counts[row : row + size])
        for row in range(0, len(counts), size)
    )
    steps = [track.step(block)[0] for block in blocks]
    return np.concatenate([np.array([rows.dose, rows.dose_std]) for rows in steps], axis=1)


@pytest.mark.parametrize("detector", ["learn", Detector(0.2, 0.6, 0.1)])
def test_the_live_filter_takes_up_the_law_whatever_the_message_sizes(detector):
    counts, _, dose = simulate((256, 128), detector=ALL_THREE).frame()
    live = live_doses(counts, 1, Settings(detector=detector))
    np.testing.assert_array_equal(live, live_doses(counts, 37, Settings(detector=detector)))
    assert coverage(*live, dose.ravel()) > 90
    settled = slice(192 * 128 if detector == "learn" else 128, None)
    assert live[0, settled].mean() == pytest.approx(dose.ravel()[settled].mean(), rel=0.025)


@pytest.mark.parametrize("nominal", [None, 20.0])
def test_through_the_processor_the_law_is_taken_up_with_no_false_alarm(serve, nominal):
    rig, microscope = serve(), simulate((128, 256), Beam("steady"), detector=ALL_THREE)
    for frame in range(2):
        rig.send(microscope.frame().counts, frame=frame, size=4, scan={"dose": nominal})
        result = rig.result(frame=frame)
    assert result.dose_live.mean() == pytest.approx(20, rel=0.025)
    assert rig.status(received=64)["recent_alarms"] == []


def test_frames_too_small_to_show_the_detector_show_it_together():
    microscope = simulate((32, 64), Beam(dose=1.3), detector=DetectorFaults(0, 0.07))
    frames = [microscope.frame() for _ in range(48)]
    alone = [
        refine_offline(gather("", k, microscope.scan, [(0, f.counts)]), Settings())
        for k, f in enumerate(frames)
    ]
    together = with_one_detector(alone)
    truth = sum(frame.dose.mean() for frame in frames)
    assert sum(each.result.dose.mean() for each in alone) > 1.03 * truth
    assert sum(each.result.dose.mean() for each in together) == pytest.approx(truth, rel=0.03)
    assert len({each.result.detector for each in together}) == 1


def test_the_scales_error_owns_what_pools_miss_on_a_dim_and_detailed_specimen():
    picture = centre(read_picture(outside_data("micrographs/nanowires.png")), 128)
    errors = []
    for seed in range(6):
        counts, _, dose = Microscope(scaled(picture, (0.2, 1)), Beam(dose=1.3), 5, seed).frame()
        result = reconstruct(counts)
        errors.append(abs(bias(result, dose)) / result.scale_std)
    assert 0.5 < max(errors) < 2


@pytest.mark.slow
@pytest.mark.parametrize(("dose", "n", "yields"), [(20, 200, (1, 5)), (200, 1000, (0.2, 1))])
@pytest.mark.parametrize("departure", ["excess_variance", "dark_counts", "tail"])
def test_the_interval_owns_a_departure_too_slight_to_learn(departure, dose, n, yields):
    def read(size, seed):
        faults = DetectorFaults(**{departure: size})
        microscope = simulate((64, 128), Beam("steady", dose), n, seed, yields, faults)
        return reconstruct(microscope.frame().counts)

    size = {"excess_variance": 0.2, "dark_counts": dose / 10, "tail": 0.2}[departure]
    while sum(read(size, seed).detector.is_ideal for seed in range(3)) < 2:
        size /= 1.5
    results = (read(size, seed) for seed in range(3, 23))
    held = sum(abs(each.dose.mean() - dose) < 1.96 * each.dose_std.mean() for each in results)
    print(f"at {size:.2g}, {held} of 20 intervals held")
    assert held >= 18
