import json
from dataclasses import replace

import h5py
import msgpack
import numpy as np
import pytest
from scipy import signal

import waveform_rig
from analogue_rig import (
    DWELL,
    FLYBACK,
    LEVEL,
    PULSE,
    RATE,
    causes,
    covers,
    current,
    frames_of,
    open_trace,
    process,
    record,
    texture,
)
from pbmstream import InputError, read_frames, read_result, reconstruct
from pbmstream.errors import ProtocolError
from pbmstream.frames.noise_calibration import calibrate_noise
from pbmstream.instruments import WaveformConverter, survey_waveform
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Rows, decode, encode
from pbmstream.storage.profiles import read_profile, write_profile
from support import ROOT, assert_one_line_error, assert_same_final, run_cli

pytestmark = pytest.mark.sweep

ETA = texture()
SHAPE = ETA.shape
PERIOD = SHAPE[1] * DWELL + FLYBACK
FLAGS = ("--sample-rate", "100MS/s", "--size", "64x128")


@pytest.fixture(scope="module")
def trace():
    return record(ETA, 20)


def convert(trace, cuts=(), **known):
    setup = survey_waveform(*trace, sample_rate=RATE, rows=SHAPE[0], cols=SHAPE[1], **known)
    converter = WaveformConverter(setup)
    blocks = [block for chunk in np.split(trace, cuts, axis=1) for block in converter.feed(*chunk)]
    return np.concatenate([block.counts for block in blocks + converter.finish()]), setup.scan


def test_the_sums_do_not_depend_on_the_cuts_and_reconstruct_reads_them(trace):
    sums, scan = convert(trace)
    np.testing.assert_array_equal(convert(trace, np.arange(997, trace.shape[1], 99_991))[0], sums)
    assert current(reconstruct(sums, scan=scan)) == pytest.approx(20, rel=0.08)


def test_negative_pulses_on_any_offset_and_in_steps_read_the_same(trace):
    turned = np.float32([np.rint(3000 - 4000 * trace[0]), trace[1]])
    assert current(process(turned, SHAPE)) == pytest.approx(current(process(trace, SHAPE)), 0.01)


@pytest.mark.parametrize("dose", [1.5, 6, 9, 12, 20])
def test_the_two_readouts_meet_with_no_gap(dose):
    """The flyback is lit. Gaps between pulses show the blanked level, until they are too few."""
    eta = texture((waveform_rig.ROWS, waveform_rig.COLS))
    trace, _ = waveform_rig.record(waveform_rig.lines(360), eta=eta, dose=dose)
    if dose > 12:
        blanked = np.random.default_rng(1).normal([[0.02], [-1]], 0.003, (2, 50_000))
        trace = np.hstack([np.float32(blanked), trace])
    result = process(trace, (360, waveform_rig.COLS), volts_per_electron=waveform_rig.VOLTS)
    assert result.readout == ("counted" if dose < 10 else "analogue")
    assert abs(dose - result.dose.mean()) < 1.96 * result.dose_std.mean()


def test_the_readout_can_be_chosen(trace):
    sparse = waveform_rig.record(waveform_rig.lines(24))[0]
    assert waveform_rig.open_trace(sparse, readout="analogue").scan.readout == "analogue"
    with pytest.raises(InputError, match="readout must be"):
        convert(trace, readout="digital")


def unblanked(lines_off=0):
    beam = np.where(np.arange(SHAPE[0]) < lines_off, 0, 20)[:, None]
    return record(ETA, beam, blanked=False)


def quiet(samples):
    return np.random.default_rng(9).normal([[LEVEL], [0]], 0.001, (2, samples)).astype("f4")


@pytest.mark.parametrize(
    ("make", "where"),
    [
        (lambda: np.hstack([quiet(200_000), unblanked()]), "outside the scan"),
        (lambda: np.hstack([unblanked(), quiet(200_000)]), "outside the scan"),
        (lambda: unblanked(6), "blanked lines"),
    ],
)
def test_the_blanked_level_is_taken_from_where_the_trace_shows_it(make, where):
    assert where in " ".join(map(str, open_trace(trace := make(), SHAPE).notes))
    assert current(process(trace, SHAPE)) == pytest.approx(20, rel=0.1)


def test_with_no_blanked_level_there_is_an_image_and_dark_gives_the_current(tmp_path):
    np.save(tmp_path / "dark.npy", quiet(50_000))
    alone = process(trace := unblanked(), SHAPE)
    assert (alone.measured, causes(alone)) == (False, ["no blanked level"])
    assert np.corrcoef(alone.eta.ravel(), ETA.ravel())[0, 1] > 0.95
    helped = process(trace, SHAPE, dark_file=tmp_path / "dark.npy")
    assert current(helped) == pytest.approx(20, rel=0.08)


def test_hum_on_the_baseline_is_followed_from_flyback_to_flyback(trace):
    hum = 0.05 * np.sin(2 * np.pi * 50 / RATE * np.arange(trace.shape[1]))
    clean, result = process(trace, SHAPE), process(trace + np.outer([1, 0], hum), SHAPE)
    assert current(result) == pytest.approx(current(clean), rel=0.02)
    assert np.corrcoef(result.eta.ravel(), clean.eta.ravel())[0, 1] > 0.999


@pytest.mark.parametrize("phase", [0, 1.3, 3])
@pytest.mark.parametrize(("hertz", "size"), [(50, 0.002), (50, 0.04), (60, 0.06)])
def test_hum_that_no_flyback_shows_is_named(hertz, size, phase):
    trace = np.hstack([quiet(200_000), lit := unblanked()])
    turns = 2 * np.pi * hertz / RATE * np.arange(trace.shape[1])
    trace[0] += size * (lit[0].mean() - LEVEL) * np.sin(turns + phase)
    named = [each for each in process(trace, SHAPE).findings if "mains hum" in each.text]
    expected = [pytest.approx(size / 2**0.5, rel=0.3)] if size > 0.01 else []
    assert [each.values["value"] for each in named] == expected


@pytest.mark.parametrize("current_pa", [0.3, 1, 2, 5])
def test_a_lit_flyback_over_a_dim_margin_is_not_taken_for_blanked(current_pa):
    eta = ETA.copy()
    eta[:, :8] = eta[:, -8:] = 1.5
    trace = np.hstack([quiet(200_000), record(eta, current_pa, blanked=False)])
    assert open_trace(trace, SHAPE).setup.blanked_level[0] == pytest.approx(LEVEL, abs=1e-4)


def with_a_tail(share, decay_samples):
    tail = np.exp(-np.arange(8 * decay_samples) / decay_samples)
    return signal.convolve(PULSE, share * tail / tail.sum() + (1 - share) * (tail == 1))


@pytest.mark.parametrize(("share", "decay_samples"), [(0.2, 100), (0.2, 500), (0.3, 200)])
@pytest.mark.parametrize("grain", [None, 0], ids=["stepped", "ramped"])
def test_a_slow_tail_is_named_and_covered(share, decay_samples, grain):
    eta = texture((160, 128))
    trace = record(eta, 10, pulse=with_a_tail(share, decay_samples), grain=grain)
    result = process(trace, eta.shape)
    assert current(result) > 1.3 * 10
    assert "long tail" in causes(result)
    assert covers(result, 10)


@pytest.mark.slow
def test_a_profile_allows_for_a_slow_tail():
    pulse, eta = with_a_tail(0.25, 100), texture((192, 128), seed=5)
    frames = frames_of(record(eta, 20, 5, pulse=pulse), eta.shape)
    profile = calibrate_noise(frames, 20 / frames[0].scan.picoamps_per_dose).profile
    result = process(record(eta := texture((192, 128)), 100, pulse=pulse), eta.shape, profile)
    assert current(result) == pytest.approx(100, rel=0.04)
    assert not result.warnings


@pytest.mark.parametrize("coupling_s", [1e-5, 1e-4, 1e-3, 1e-2])
def test_an_ac_coupled_detector_is_covered_or_named(trace, coupling_s):
    keep = np.exp(-1 / (coupling_s * RATE))
    result = process(np.float32([signal.lfilter([1, -1], [1, -keep], trace[0]), trace[1]]), SHAPE)
    named = {"baseline", "moving baseline", "no blanked level"} & {*causes(result)}
    assert named or (covers(result, 20) and coupling_s >= 1e-3)


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize("bits", [8, 16])
def test_lost_samples_cost_their_rows_and_no_others(trace, fill, bits):
    spoilt = np.float32([np.rint(trace[0] * 2**bits), trace[1]])
    spoilt[0, int(50.5 * PERIOD) : int(52.5 * PERIOD)] = fill
    result = process(spoilt, SHAPE)
    assert np.flatnonzero(~result.valid.any(axis=1)).tolist() == [50, 51, 52]
    assert current(result) == pytest.approx(current(process(trace, SHAPE)), rel=0.02)


def test_a_dwell_that_is_too_short_gives_the_image_and_says_what_to_set(trace):
    result = process(trace, (SHAPE[0], 8 * SHAPE[1]))
    assert (result.measured, causes(result)) == (False, ["short dwell"])


def test_the_detector_is_found_among_other_channels(trace):
    idle = quiet(trace.shape[1])[0]
    notes = open_trace(np.stack([idle, trace[0], trace[1]]), SHAPE).notes
    assert notes[0].text.startswith("channel 1 is the detector")


def test_analogue_rows_have_a_type_that_counts_cannot_have(trace):
    sums, scan = convert(trace)
    header, payload = encode(Rows("a", 0, 0, replace(scan, meta={}), sums[:1]), sparse=True)
    fields = msgpack.unpackb(header)
    assert fields["type"] == "analogue_rows"
    assert decode([header, payload], Limits()).scan.conversion == scan.conversion
    with pytest.raises(ProtocolError, match="analogue_rows"):
        decode([msgpack.packb(fields | {"type": "rows"}), payload], Limits())
    fields["scan"]["conversion"]["boxes"]["volts_per_step"] = 0.0
    with pytest.raises(ProtocolError, match="out of range"):
        decode([msgpack.packb(fields), payload], Limits())


def test_served_recorded_and_processed_results_are_the_same(serve, tmp_path, trace):
    sums, scan = convert(trace)
    rig = serve(record=True)
    with rig.sender(scan, stream="a") as sender:
        for row in sums:
            sender.send(row)
    facts = rig.expect("frame")
    assert (facts["readout"], facts["yield_unit"][:5]) == ("analogue", "noise")
    served = read_result(facts["path"])
    assert_same_final(served, offline := reconstruct(sums, scan=scan))
    np.testing.assert_array_equal(served.dose_live, offline.dose_live)
    rig.stop()
    (recording,) = tmp_path.glob("out/a/*.pbm")
    assert run_cli("process", recording, "--out", tmp_path / "again").returncode == 0
    assert_same_final(read_result(tmp_path / "again/a/frame-000000.h5"), served)
    np.testing.assert_array_equal(next(read_frames(recording)).counts, sums)


def stream_through(serve, trace):
    """The alarms that were raised, with the last row before each, and the frames' facts."""
    source, rig = open_trace(trace, SHAPE), serve()
    with rig.sender(source.scan, stream="a") as sender:
        for frame, row, sums in source.blocks():
            sender.scan = source.scan
            sender.send(sums, frame=frame, row=row)
    rig.expect("beam", frame=frame, row=row)
    last = rig.expect("frame", frame=frame)
    raised = [
        m.data["kind"] for m in rig.seen if m.topic == "alarm" and m.data["state"] == "raised"
    ]
    return raised, read_result(last["path"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beam", "dimming", "gain", "alarms"),
    [(1, 0.5, 1, []), (1, 1, 0.5, []), (1.2, 1, 1, ["beam_current"])],
    ids=["yield", "gain", "beam"],
)
def test_only_a_change_of_the_beam_raises_the_alarm(serve, beam, dimming, gain, alarms):
    """The change comes 10 ms before the end, or a frame earlier if it should raise nothing."""
    late = np.arange(5 * SHAPE[0])[:, None] >= 5 * SHAPE[0] - (36 if alarms else 100)
    eta = np.tile(ETA, (5, 1)) * np.where(late, dimming, 1)
    trace = record(eta, 20 * np.where(late, beam, 1), gain=np.where(late, gain, 1))
    raised, last = stream_through(serve, trace)
    assert raised == alarms
    assert np.nanmean(last.dose_live[-8:]) == pytest.approx(last.dose[-8:].mean(), rel=0.12)


@pytest.mark.slow
def test_calibrate_makes_a_profile_and_checks_the_amplifier(tmp_path):
    eta = texture((192, 128))
    traces = {
        name: record(eta, pa, k, b=0.1) for k, (name, pa) in enumerate({"a": 20, "b": 200}.items())
    }
    traces["bent"] = traces["b"] - [0.1 * (traces["b"][0] - LEVEL) ** 2, 0 * traces["b"][0]]
    for name, trace in traces.items():
        np.save(tmp_path / f"{name}.npy", trace)

    def calibrate(name, current_pa, *more):
        return run_cli(
            "calibrate", f"{name}.npy", *FLAGS, "--current-pa", current_pa, *more, cwd=tmp_path
        )

    assert "only at this gain" in calibrate("a", 20, "--out", "p.toml").stdout
    assert "is linear" in calibrate("b", 200, "--check", "p.toml").stdout
    assert_one_line_error(calibrate("bent", 200, "--check", "p.toml"), "not linear")
    assert_one_line_error(calibrate("a", 2000, "--out", "q.toml"), "check the current")
    assert run_cli("process", "b.npy", *FLAGS, "--detector", "p.toml", cwd=tmp_path).returncode == 0
    with h5py.File(tmp_path / "results/b/frame-000000.h5") as file:
        assert file.attrs["readout"] == "analogue"
        assert file.attrs["mean_current_pa"] == pytest.approx(200, rel=0.05)


def test_a_stored_analogue_recording_and_profile_still_open(tmp_path):
    folder = ROOT / "tests/data/profile2"
    expected, profile = json.loads((folder / "expected.json").read_text()), folder / "profile.toml"
    assert read_profile(profile).noise.dose_factor == expected["dose_factor"]
    (frame,) = read_frames(folder / "recording.pbm")
    assert int(frame.counts.sum()) == expected["sum"]
    assert covers(
        reconstruct(frame.counts, scan=frame.scan, detector=profile), expected["current_pa"]
    )


@pytest.mark.parametrize("height", [0.05, 0.2, -0.1])
@pytest.mark.parametrize("delay", [14, 25, 40, 90])
def test_a_cables_echo_is_cancelled(trace, height, delay):
    echoed = trace.copy()
    echoed[0, delay:] += height * (trace[0, :-delay] - LEVEL)
    clean, found = (process(each, ETA.shape) for each in (trace, echoed))
    assert current(found) == pytest.approx(current(clean), rel=0.05)
    assert not found.warnings


@pytest.mark.slow
def test_a_profile_keeps_the_echo_that_it_was_made_with(tmp_path):
    eta, echoed = texture((192, 128)), np.append(PULSE, np.zeros(40))
    echoed += 0.1 * np.roll(echoed, 40)
    frames = frames_of(record(eta, 20, pulse=echoed), eta.shape)
    made = calibrate_noise(frames, 20 / frames[0].scan.picoamps_per_dose).profile
    profile = read_profile(path := write_profile(made, tmp_path / "profile.toml"))
    assert profile.noise.echo_height == pytest.approx(0.1, abs=0.01)
    assert profile.noise.echo_delay_s == pytest.approx(40 / RATE)
    result = process(record(eta, 200, 1, pulse=echoed), eta.shape, profile)
    assert result.scan.conversion.thresholds["echo_height"] == profile.noise.echo_height
    assert current(result) == pytest.approx(200, rel=0.04)
    path.write_text(path.read_text().replace("echo_delay_s", "# echo_delay_s"))
    with pytest.raises(InputError, match="an echo needs"):
        read_profile(path)


@pytest.mark.parametrize("hertz", [2e3, 2e4, 1e5, 1e6])
@pytest.mark.parametrize("size", [0.02, 0.15, 0.3])
def test_ripple_on_a_merged_signal_does_no_harm_or_is_named(trace, hertz, size):
    turns = 2 * np.pi * hertz * np.arange(trace.shape[1]) / RATE
    rippled = trace.copy()
    rippled[0] += size * (trace[0].mean() - LEVEL) * np.sin(turns + 1)
    found = process(rippled, ETA.shape)
    if size < 0.1:
        assert current(found) == pytest.approx(current(process(trace, ETA.shape)), rel=0.04)
    assert ("baseline" in causes(found)) == (size > 0.1)


def test_a_simulated_trace_at_an_ordinary_current_needs_no_other_flag(tmp_path):
    beam = ("--beam", "steady", "--current-pa", 20, "--size", "64x128")
    assert run_cli("simulate", "--waveform", "--out", tmp_path / "a.npy", *beam).returncode == 0
    assert covers(process(np.load(tmp_path / "a.npy"), SHAPE), 20)
