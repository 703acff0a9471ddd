"""With no scan signal: the beam over time, from one cable or a series of counts."""

import re

import numpy as np
import pytest

from analogue_rig import LEVEL, PARTICLES_A_PA, causes, frames_of, record, texture, voltage_of
from pbmstream import LostSamples, Scan, attach, read_result
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.noise_calibration import calibrate_noise
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.results.summary import summarise
from pbmstream.storage.profiles import read_profile, write_profile
from support import assert_one_line_error, run_cli

PER_SAMPLE = PARTICLES_A_PA / 200  # particles, at 1 pA
MS = 100_000  # samples
FLAGS = ("--no-scan", "--sample-rate", "100MS/s")
VOLTS = 1 / (20 * PER_SAMPLE * 5 + 20 * np.sqrt(20 * PER_SAMPLE))  # `record`'s at 20 pA


@pytest.fixture(scope="module")
def profile(tmp_path_factory):
    eta = texture((256, 128), seed=5)
    frames = frames_of(record(eta, 20, 5), eta.shape)
    found = calibrate_noise(frames, 20 / frames[0].scan.picoamps_per_dose).profile
    return write_profile(found, tmp_path_factory.mktemp("profile") / "profile.toml")


def one_cable(current_pa, eta, seed=0):
    rng = np.random.default_rng(seed)
    voltage = VOLTS * voltage_of(current_pa * PER_SAMPLE, eta, rng)
    return np.float32(LEVEL + voltage + rng.normal(0, 0.001, len(voltage)))


def processed(folder, samples, *flags):
    np.save(folder / "a.npy", samples)
    done = run_cli("process", folder / "a.npy", "--out", folder / "out", *flags)
    assert done.returncode == 0, done.stderr + done.stdout
    return [read_result(path) for path in sorted((folder / "out" / "a").glob("*.h5"))]


def currents(result):
    return result.dose[:, 0] * result.scan.picoamps_per_dose


def pattern(seed=0, length=160 * MS):
    """The current and the yield: shapes of 0.05 to 3 ms, with the beam blanked between them."""
    rng = np.random.default_rng(seed)
    spans = np.c_[rng.integers(5_000, 3 * MS, 400), rng.integers(2_000, MS, 400)].ravel()
    on = np.tile([20.0, 0.0], 400).repeat(spans)[:length]
    return on, rng.uniform(1.5, 4.5, 800).repeat(spans)[:length]


@pytest.mark.slow
@pytest.mark.parametrize("blanked_ms", [5, 0])
def test_a_step_of_the_beam_is_told_from_a_halving_of_the_yield(tmp_path, profile, blanked_ms):
    spans = np.array([blanked_ms, 100, 100]) * MS
    current = np.repeat([0.0, 20, 22], spans)
    trace = one_cable(current, np.repeat([4.0, 4, 2], spans))
    (result,) = processed(tmp_path, trace, *FLAGS, "--detector", profile)
    assert " in 2.0 ms, current " in run_cli("inspect", tmp_path / "out").stdout
    print(currents(result)[5:45].mean(), currents(result)[-40:].mean(), result.warnings)
    assert currents(result)[5:45].mean() == pytest.approx(20, rel=0.03)
    assert currents(result)[-40:].mean() == pytest.approx(22, rel=0.03)
    total = summarise(result)["total_particles"]
    assert total == pytest.approx(current.sum() * PER_SAMPLE, rel=0.03)
    assert causes(result) == ["stored level"] * (not blanked_ms) + ["assumed gain"]


@pytest.mark.slow
@pytest.mark.parametrize("calibrated", [True, False])
def test_a_vector_patterns_total_is_inside_its_range(tmp_path, profile, calibrated):
    current, eta = pattern()
    flags = ("--detector", profile) * calibrated
    summary = summarise(processed(tmp_path, one_cable(current, eta), *FLAGS, *flags)[0])
    truth = current.sum() * PER_SAMPLE
    print([summary[f"total_particles{end}"] / truth for end in ("_low", "", "_high")])
    assert summary["total_particles_low"] < truth < summary["total_particles_high"]
    assert summary["total_particles"] == pytest.approx(truth, rel=0.08)


def frame_of(trace, profile=None):
    detector = read_profile(profile) if profile else "learn"
    return frames_of(trace[None], None, detector, scan_fields={"no_scan": True})[0], detector


def result_of(trace, profile=None):
    frame, detector = frame_of(trace, profile)
    return refine_offline(frame, Settings(detector=detector)).result


def spot_that_falls(to_pa, seed):
    return one_cable(np.repeat([0.0, 20, to_pa], [4 * MS, 36 * MS, 40 * MS]), 2.0, seed)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(8))
def test_a_spot_whose_beam_halves_is_read_by_the_profile_and_not_without_one(profile, seed):
    trace = spot_that_falls(10, seed)
    result = result_of(trace, profile)
    read = result.dose * result.scan.picoamps_per_dose
    assert (read[3:18].mean(), read[21:38].mean()) == pytest.approx((20, 10), rel=0.05)
    assert not result_of(trace).measured


@pytest.mark.sweep
@pytest.mark.parametrize("to_pa", [10, 4])
def test_the_live_current_does_not_overshoot_a_fall(profile, to_pa):
    frame, detector = frame_of(spot_that_falls(to_pa, 0), profile)
    track = LiveTrack(Settings(detector=detector))
    rows = np.hstack([track.step(block)[0][1:3] for block in frame.blocks])
    live, error = rows * frame.scan.picoamps_per_dose
    assert np.nanmin(live + 4 * error) > to_pa
    assert np.nanmin(live) > to_pa / 2
    assert live[-5000:].mean() == pytest.approx(to_pa, rel=0.05)


@pytest.mark.sweep
@pytest.mark.parametrize("dim", [0.4, 0.15])
@pytest.mark.parametrize("blanked_ms", [0, 4])
def test_a_dim_specimen_is_not_taken_for_a_blanked_beam(profile, blanked_ms, dim):
    time = np.arange(80 * MS)
    on, eta = time >= blanked_ms * MS, np.where(time // (10 * MS) % 2, 3 + np.sin(time / 2e4), dim)
    result = result_of(one_cable(20.0 * on, eta), profile)
    assert result.scan.conversion.thresholds["blanked_volts"] == pytest.approx(LEVEL, abs=1e-3)
    truth = 20 * PER_SAMPLE * on.sum()
    assert result.dose[result.exposed].sum() == pytest.approx(truth, rel=0.05)


@pytest.mark.sweep
@pytest.mark.parametrize(("noise", "dark_per_sample"), [(0.005, 0), (0.005, 5e-4), (0, 0)])
def test_a_blanked_level_that_has_moved_since_the_profile_is_believed(
    profile, noise, dark_per_sample
):
    trace, rng = spot_that_falls(20, 0), np.random.default_rng(1)
    trace += 0.03 + rng.normal(0, noise, len(trace))
    trace += VOLTS * voltage_of(np.full(len(trace), dark_per_sample), 1.0, rng)
    level = frame_of(trace, profile)[0].scan.conversion.thresholds["blanked_volts"]
    assert level == pytest.approx(LEVEL + 0.03, abs=1e-3)


def test_a_profile_from_samples_in_another_unit_gives_a_spot_no_current(profile):
    result = result_of(20_000 * spot_that_falls(20, 0), profile)
    assert not result.measured
    assert "flat specimen" in causes(result)


def count_series(bins, seed=0):
    """Bins of 1 µs at 0.1 particles each."""
    rng = np.random.default_rng(seed)
    return rng.poisson(3 * rng.poisson(0.1, bins)).astype(np.uint8)


def test_a_long_series_of_counts_makes_few_results_which_add_up(tmp_path):
    results = processed(tmp_path, count_series(9_000_000), "--no-scan", "--sample-rate", "1MS/s")
    assert [(each.frame, each.scan.cols, each.warnings) for each in results] == [
        (0, 1, []),
        (1, 1, []),
    ]
    totals = [summarise(each)["total_particles"] for each in results]
    assert sum(totals) == pytest.approx(900_000, rel=0.01)
    assert np.std((results[0].eta - 3) / results[0].eta_std) == pytest.approx(1, abs=0.35)
    assert summarise(results[1])["mean_current_pa"] == pytest.approx(0.01602, rel=0.02)
    assert summarise(results[1])["total_particles_high"] < 1.05 * totals[1]
    report = run_cli("report", tmp_path / "out")
    assert report.returncode == 0
    printed = re.search(r"([\d.]+) k particles", report.stdout)[1]
    assert float(printed) == pytest.approx(sum(totals) / 1000, abs=0.5)
    figure = run_cli("export", next((tmp_path / "out").rglob("*.h5")), "--format", "figure")
    assert_one_line_error(figure, "no image for a figure")


def test_a_served_series_is_counted_once(serve):
    rig, counts = serve(), count_series(9_000_000)
    blocks = (each[None] for each in np.array_split(counts, 50))
    attach(blocks, rig.listen, sample_rate=1e6, no_scan=True, stream="spot")
    results = [rig.result(frame=number) for number in (0, 1)]
    assert [each.warnings for each in results] == [[], []]
    assert len(list((rig.out / "spot").glob("*.h5"))) == 2
    assert sum(summarise(each)["total_particles"] for each in results) == pytest.approx(
        9e5, rel=0.01
    )


def test_no_scan_is_refused_beside_a_size_and_is_left_off_the_wire_when_false(tmp_path):
    np.save(tmp_path / "a.npy", count_series(100_000))
    done = run_cli("process", tmp_path / "a.npy", *FLAGS, "--size", 64)
    assert_one_line_error(done, "--no-scan takes no --size")
    assert "no_scan" not in Scan(1, 1, 1).to_dict()


def test_lost_samples_are_named_and_the_range_covers_them(serve):
    rig, counts = serve(), count_series(3_000_000)
    blocks = [counts[None, :1_000_000], LostSamples(1_200_000), counts[None, 2_200_000:]]
    assert attach(blocks, rig.listen, sample_rate=1e6, no_scan=True).dropped_lines == 600
    summary = summarise(result := rig.result(frame=0))
    assert result.warnings[0].startswith("missing rows: 600 of 1500 stretches")
    assert summary["total_particles"] < 2e5 < 3e5 < summary["total_particles_high"] < 4e5


def test_an_alarm_gives_the_number_of_the_result_that_holds_its_time(serve):
    rig, counts = serve(target_dose="300000 particles"), count_series(5_000_000)
    blocks = [counts[None, :1_100_000], LostSamples(200_000), counts[None, 1_300_000:]]
    blocks.append(np.zeros((1, 600_000), np.uint8))
    attach(blocks, rig.listen, sample_rate=1e6, no_scan=True)
    kinds = ("missing_rows", "target_dose", "no_signal")
    alarms = [rig.expect("alarm", kind=kind, state="raised") for kind in kinds]
    assert [each["first_frame"] for each in alarms] == [0, 0, 0]
    assert alarms[0]["message"] == "frame 0 lacks 100 stretches of time"
    assert alarms[1]["message"].endswith("at frame 0")
