import re

import numpy as np
import pytest

from pbmsim.beams import Beam
from pbmsim.detectors import DetectorFaults
from pbmstream import reconstruct
from pbmstream.frames import alarms
from pbmstream.frames.alarms import AlarmStates
from pbmstream.frames.alarms.advice import ADVICE
from pbmstream.frames.alarms.beam import BeamAlarms
from pbmstream.frames.frame import Block, Frame
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.settings import Settings
from pbmstream.results.summary import summarise
from support import ROOT, simulate

SIDE = 256


def alarms_by_pixel(microscope, frames):
    """(pixels so far, kind, state) for each change, with the clock at the scan's own pace."""
    states, track, scan, pixels = AlarmStates(), LiveTrack(Settings()), microscope.scan, 0
    beam_alarms = BeamAlarms("run", 0.1, states)
    for number in range(frames):
        frame = Frame("run", number, scan)
        for row, (counts, _) in enumerate(microscope.rows()):
            block, pixels = Block.reduce("run", number, row, scan, counts[None]), pixels + scan.cols
            beam_alarms.check(scan, *track.step(block), pixels * 2e-6)
            frame.add(block)
            yield from ((pixels, a.kind, a.state) for a in states.changes(pixels * 2e-6))
        beam_alarms.frame_closed(frame)


@pytest.mark.parametrize(("seed", "nominal"), [(0, 20), (1, 20), (2, None)])
def test_a_step_after_ten_steady_frames_raises_the_alarm_within_1000_pixels(seed, nominal):
    step_at = 10 * 64 * SIDE + 777
    microscope = simulate((64, SIDE), Beam("step", event_pixel=step_at), seed=seed, dose=nominal)
    ((pixel, kind, state),) = alarms_by_pixel(microscope, 11)
    assert (kind, state) == ("beam_current", "raised")
    assert 0 < pixel - step_at <= 1000


@pytest.mark.parametrize("nominal", [20, None])
def test_a_detector_that_is_being_learned_raises_nothing_and_hides_no_step(nominal):
    step_at, faults = 5 * 64 * SIDE + 777, DetectorFaults(0.5, 2, 0.2)
    microscope = simulate(
        (64, SIDE), Beam("step", event_pixel=step_at), dose=nominal, detector=faults
    )
    ((pixel, kind, state),) = alarms_by_pixel(microscope, 6)
    assert (kind, state) == ("beam_current", "raised")
    assert 0 < pixel - step_at <= 4000


@pytest.mark.slow
def test_ten_million_steady_pixels_raise_no_alarm():
    microscope = simulate((100, 2000), Beam("steady"), n=100, dose=20)
    assert list(alarms_by_pixel(microscope, 50)) == []


def test_a_beam_at_the_edge_of_the_tolerance_does_not_flap():
    microscope = simulate((SIDE, SIDE), Beam(dose=22.4, variation=0.04), dose=20)
    assert [change[1:] for change in alarms_by_pixel(microscope, 2)] == [("beam_current", "raised")]


def test_a_beam_that_comes_back_clears_its_alarm_unless_it_keeps_leaving():
    # 400,000 pixels a period: it leaves the tolerance five times.
    microscope = simulate((SIDE, SIDE), Beam("hum", variation=0.2), dose=20, dwell_s=5e-8)
    states = [change[2] for change in alarms_by_pixel(microscope, 15)]
    assert states == ["raised", "cleared", "raised", "cleared", "raised"]


def test_blanking_raises_no_signal_and_not_a_current_alarm():
    changes = list(alarms_by_pixel(simulate((SIDE, SIDE), Beam("blanking"), dose=20), 1))
    assert changes == [(SIDE * SIDE // 2 + SIDE, "no_signal", "raised")]


def test_an_alarm_clears_only_after_its_cause_has_stayed_away():
    states = AlarmStates()
    states.raise_alarm("backlog", None, "slow", 0)
    states.clear_after("backlog", None, 0.5)
    states.raise_alarm("backlog", None, "slow", 1.2)
    states.clear_after("backlog", None, 1.3)
    assert [alarm.state for alarm in states.changes(2.2)] == ["raised"]
    assert [alarm.state for alarm in states.changes(2.3)] == ["cleared"]
    assert states.raised == []


def test_a_frames_summary_gives_what_milling_needs():
    microscope = simulate(
        (128, 128), Beam("decay", event_pixel=128 * 128), dwell_s=2e-6, pixel_size_m=2e-9
    )
    counts, _, dose = microscope.frame()
    summary = summarise(reconstruct(counts, scan=microscope.scan))
    assert summary["total_particles"] == pytest.approx(dose.sum(), rel=0.01)
    assert summary["particles_per_m2"] == pytest.approx(dose.mean() / 4e-18, rel=0.01)
    assert summary["mean_current_pa"] == pytest.approx(dose.mean() * 0.0801, rel=0.01)
    assert summary["drift"] == pytest.approx(-np.ptp(dose) / dose.mean(), abs=0.03)
    assert summary["correlation_time_s"] == pytest.approx(2e-6 * summary["correlation_pixels"])


def test_a_longer_dwell_at_the_same_current_raises_no_alarm():
    states, track = AlarmStates(), LiveTrack(Settings())
    beam_alarms = BeamAlarms("run", 0.1, states)
    for number, dose in enumerate((20, 40)):
        microscope = simulate(beam=Beam("steady", dose), dwell_s=dose * 5e-8)
        frame = Frame("run", number, microscope.scan)
        frame.add(Block.reduce("run", number, 0, frame.scan, microscope.frame().counts))
        beam_alarms.check(frame.scan, *track.step(frame.blocks[0]), 0.0)
        beam_alarms.frame_closed(frame)
    assert beam_alarms.reference == pytest.approx(40, rel=0.03)
    assert states.raised == []


def test_a_summary_gives_the_frames_own_spread_under_a_slow_beam():
    counts, _, dose = simulate((128, 128), Beam("decay", variation=0.03)).frame()
    spread = summarise(reconstruct(counts))["variation"]
    assert spread == pytest.approx(dose.std() / dose.mean(), abs=0.01)


def test_a_summary_gives_no_figures_for_a_dose_that_was_not_measured():
    result = reconstruct(np.random.default_rng(0).poisson(0.2, (8, 8, 50)), 20)
    assert not result.measured
    assert set(summarise(result).values()) == {None}


def test_a_frame_with_no_count_gives_only_a_range_for_its_total():
    summary = summarise(reconstruct(np.zeros((8, 8, 50), np.uint8), 20))
    assert {name: value for name, value in summary.items() if value is not None} == {
        "total_particles": 0,
        "total_particles_low": 0,
        "total_particles_high": 1.5 * 20 * 64,
    }


def test_an_episode_keeps_its_frames_its_extreme_and_why_it_ended():
    states = AlarmStates()
    for now, (frame, extreme) in enumerate([(3, 0.2), (4, -0.4), (6, 0.3)]):
        states.raise_alarm("beam_current", "run", f"{extreme}", now, frame, extreme)
    states.raise_alarm("no_signal", "run", "dark", 2)
    states.clear_after("no_signal", "run", 2.5)
    for kind in ("beam_current", "no_signal"):
        states.clear_after(kind, "run", 3, 30, "stream ended")
    beam, signal = sorted(states.changes(33)[2:], key=lambda alarm: alarm.kind)
    assert (beam.started, beam.last_seen, beam.first_frame, beam.last_frame) == (0, 2, 3, 6)
    assert (beam.extreme, beam.message) == (-0.4, "-0.4 (still raised when the stream ended)")
    assert (beam.outcome, signal.outcome) == ("stream ended", "recovered")


def test_every_alarm_has_advice_and_an_entry_in_the_manual():
    raised = set()
    for path in (ROOT / "pbmstream").rglob("*.py"):
        calls = re.findall(r"raise_alarm\(\s*(?:alarms\.)?([A-Z_]+)\b", path.read_text("utf-8"))
        raised |= {getattr(alarms, name) for name in calls}
    section = (ROOT / "docs/monitoring.md").read_text("utf-8").partition("\n## Alarms")[2]
    rows = re.findall(r"^\| `(\w+)` \| (.+) \| (.+) \|$", section.split("\n#")[0], re.M)
    assert {row[0]: row[2] for row in rows} == {k: advice.action for k, advice in ADVICE.items()}
    assert raised == set(ADVICE)
