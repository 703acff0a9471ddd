import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat
from scipy.signal import savgol_filter

from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmsim.digitiser import Digitiser
from pbmsim.microscope import Microscope
from pbmsim.scintillator import Scintillator
from pbmsim.study.waveforms import waveform_trial
from pbmstream import InputError, read_result, reconstruct
from pbmstream.instruments import WaveformConverter, survey_waveform
from pbmstream.instruments.waveforms import readout
from pbmstream.instruments.waveforms.counted.gain_fit import fit_gain
from pbmstream.instruments.waveforms.counted.pulse_shape import survey_pulses
from pbmstream.instruments.waveforms.counted.pulses import PulseFinder, join
from pbmstream.instruments.waveforms.lines.timing import survey_lines
from support import assert_one_line_error, run_cli, simulate

pytestmark = pytest.mark.sweep

ROWS, COLS, VOLTS = 24, 96, 0.163
SCAN = {"dwell_s": 2e-6, "flyback_pixels": 7.3137}


def record(digitiser=None, microscope=None, frames=1):
    microscope = microscope or simulate((ROWS, COLS), Beam(dose=1.3), **SCAN)
    return np.concatenate(
        [line for line, _ in (digitiser or Digitiser()).lines(microscope, frames, 0)], axis=1
    )


def convert(trace, cuts=(), **known):
    known = {"sample_rate": 100e6, "rows": ROWS, "cols": COLS, "volts_per_electron": VOLTS} | known
    setup = survey_waveform(*trace, **known)
    converter = WaveformConverter(setup)
    blocks = [block for chunk in np.split(trace, cuts, axis=1) for block in converter.feed(*chunk)]
    return blocks + converter.finish(), setup.scan


def counts_of(blocks):
    return np.concatenate([block.counts for block in blocks])


def test_sixteen_frames_give_the_current_and_beat_the_averaged_voltage():
    scores = waveform_trial(simulate((48, 128), yields=(2, 5)).eta, Digitiser(), seed=0)
    assert abs(scores["current error %"]) < min(3, 2 * scores["scale_std %"])
    assert scores["image MSE over the averaged voltage's"] <= 0.5


def test_the_counts_do_not_depend_on_where_the_chunks_are_cut():
    trace = record()
    whole = counts_of(convert(trace)[0])
    assert whole.shape[:2] == (ROWS, COLS)
    for cuts in ([0, 1, 2, 131071, 131072, 131073], np.arange(997, trace.shape[1], 997)):
        np.testing.assert_array_equal(counts_of(convert(trace, cuts)[0]), whole)


@pytest.mark.parametrize(("scintillator", "dose"), [(None, 1.3), (Scintillator(), 250)])
def test_the_rows_do_not_depend_on_how_many_blocks_are_converted_at_a_time(
    scintillator, dose, monkeypatch
):
    microscope = simulate((ROWS, 512), Beam(dose=dose), dwell_s=2e-6, flyback_pixels=40.3)
    trace = record(Digitiser(scintillator=scintillator), microscope)
    together = counts_of(convert(trace, cols=512)[0])
    assert readout.step_samples(timing := survey_lines(trace[1], 512)) == 4 * readout.BLOCK
    monkeypatch.setattr(readout, "_MOST_STEP_BLOCKS", 1)
    assert readout.step_samples(timing) == readout.BLOCK
    np.testing.assert_array_equal(counts_of(convert(trace, cols=512)[0]), together)
    assert len(together) == ROWS


def plain_pulses(smooth, threshold):
    """(time, height, area, shared), one sample at a time."""
    found, peak, time, area, valley, valley_area, shared = [], 0, 0, 0, 0, 0, 0
    for at, x in enumerate(smooth):
        if x <= threshold / 2:
            found += [(time, peak, area, shared)] * (peak > threshold)
            peak = area = valley = shared = 0
            continue
        if min(peak, x) - valley > threshold:
            found.append((time, peak, valley_area, shared := 1))
            peak, valley, area = 0, 0, area - valley_area
        area += x
        if x > peak and peak - valley <= threshold:
            peak, time, valley = x, at, x
        elif x < valley:
            valley, valley_area = x, area
    return np.array(found)


def test_pulses_and_dips_are_those_of_a_plain_search_wherever_blocks_end():
    rng = np.random.default_rng(0)
    heights = rng.poisson(0.02, 30000) * rng.gamma(3, 1, 30000) * rng.choice([1, -1], 30000)
    voltage = np.convolve(heights, np.exp(-0.5 * (np.arange(-15, 16) / 4.25) ** 2), "same")
    voltage = np.pad(voltage + rng.normal(0, 0.15, len(voltage)), 20).astype("f4")
    finder, smooth = PulseFinder(0.4, 1, 10.6), savgol_filter(voltage.astype(float), 7, 2)
    blocks = np.split(voltage, [0, 2, 5, 11, 4107, 8209, 20000])
    found = [finder.find_with_dips(each, last=each is blocks[-1]) for each in blocks]
    for sign, parts in zip((1, -1), zip(*found, strict=True), strict=True):
        plain = plain_pulses((sign * smooth).tolist(), 0.4)
        assert plain[:, 3].sum() > 20
        np.testing.assert_allclose(np.transpose(join(parts)), plain, rtol=1e-4)


@pytest.mark.parametrize(
    ("digitiser", "serpentine", "flip"),
    [
        (Digitiser(), False, 1),
        (Digitiser(polarity=-1, offset_volts=-0.4), False, -1),
        (Digitiser(), True, 1),
        (Digitiser(sync=True), False, 1),
    ],
)
def test_lines_are_found_to_within_a_pixel(digitiser, serpentine, flip):
    eta = np.zeros((ROWS, COLS))
    eta[:, [0, 30, 94]] = 3
    trace = record(
        digitiser, Microscope(eta, Beam("steady", 3), 1, 0, serpentine=serpentine, **SCAN)
    )
    trace[1] *= flip
    blocks, scan = convert(trace, dwell_s=2e-6 if digitiser.sync else None)
    total = reconstruct(counts_of(blocks), scan=scan).total
    assert scan.serpentine == serpentine
    assert scan.dwell_s == pytest.approx(2e-6, rel=2e-3)
    assert scan.flyback_pixels == pytest.approx(7.31, abs=0.2)
    assert total[eta > 0].sum() > 0.93 * total.sum()
    assert total.sum() == pytest.approx(3 * eta.sum(), rel=0.2)


def test_lines_that_the_trace_cuts_into_are_missing_and_not_dark():
    blocks, _ = convert(record()[:, 2000:-3000])
    assert [block.row for block in blocks] == [*range(1, ROWS - 1)]


def test_a_drifting_baseline_is_followed():
    trace = record()
    expected = counts_of(convert(trace)[0])
    trace[0] += np.linspace(0, 0.08, trace.shape[1])
    assert counts_of(convert(trace)[0]).mean() == pytest.approx(expected.mean(), rel=0.01)


@pytest.mark.parametrize("apart", range(0, 30, 2))
def test_two_pulses_keep_all_their_electrons_however_close(apart):
    t = np.arange(2000)
    voltage = sum(
        k * VOLTS * np.exp(-0.5 * ((t - at) / 4.25) ** 2) for k, at in ((3, 900), (2, 900 + apart))
    )
    pulses = PulseFinder(0.2 * VOLTS, 1, 10.6).find_with_dips(voltage.astype("f4"), last=True)[0]
    electrons = np.rint(pulses.sizes(10.6) / VOLTS).tolist()
    assert electrons == [3, 2] if apart >= 16 else electrons in ([5], [3, 2])


@pytest.mark.parametrize(("volts", "spread"), [(0.163, 0.2), (0.4, 0.1), (0.163, 0.3)])
def test_calibration_finds_one_electrons_height(volts, spread):
    trace = record(Digitiser(volts_per_electron=volts, gain_spread=spread), frames=6)
    fit = fit_gain(survey_pulses(trace[0]))
    assert fit.volts_per_electron == pytest.approx(volts, rel=0.03)


@pytest.mark.parametrize(
    ("spoil", "known", "cause"),
    [
        (lambda trace: trace * [[1], [0]], {}, "no ramp or sync"),
        (
            lambda trace: [np.random.default_rng(0).normal(size=trace.shape[1]), trace[1]],
            {},
            "no pulses",
        ),
        (lambda trace: trace * np.nan, {}, "NaN"),
        (lambda trace: trace, {"dwell_s": 1e-6}, "check the size, dwell and sample rate"),
        (lambda trace: trace, {"subacquisitions": 200}, "shorter than a pulse"),
        (
            lambda _: record(Digitiser(gain_spread=0.6), frames=4),
            {"volts_per_electron": None, "readout": "counted"},
            "--volts-per-electron",
        ),
    ],
)
def test_a_trace_that_cannot_be_used_is_named(spoil, known, cause):
    with pytest.raises(InputError, match=cause):
        convert(np.array(spoil(record())), **known)


def test_a_matlab_trace_is_calibrated_and_processed_from_the_command_line(tmp_path):
    microscope = simulate((ROWS, COLS), Beam(dose=1.3), **SCAN)
    savemat(tmp_path / "trace.mat", {"data": record(microscope=microscope, frames=8)[::-1]})
    done = run_cli("calibrate", "trace.mat", cwd=tmp_path)
    assert float(done.stdout.split()[1]) == pytest.approx(VOLTS, rel=0.03)
    with Image.open(tmp_path / "calibration.png") as picture:
        assert picture.width == 800

    assert_one_line_error(run_cli("process", "trace.mat", cwd=tmp_path), "--sample-rate")
    flags = ("--sample-rate", "100e6", "--size", f"{ROWS}x{COLS}", "--integrate", 8)
    done = run_cli("process", "trace.mat", *flags, cwd=tmp_path)
    assert "channel 1 is the detector" in done.stderr
    result = read_result(tmp_path / "results/trace/integrated-000000.h5")
    assert result.frames == 8
    assert mse(result.eta, microscope.eta) < 0.5


def ringing(trace):
    trace[0, 24:] += 0.3 * trace[0, :-24] - 0.5 * trace[0, 12:-12]
    return trace


@pytest.mark.parametrize(
    ("make", "known", "doubt"),
    [
        (lambda: record(Digitiser(noise_volts=0.06)), {}, "Noise or ringing"),
        (lambda: record(Digitiser(noise_volts=0.08)), {}, "Noise or ringing"),
        (lambda: ringing(record()), {}, "Noise or ringing"),
        (
            lambda: record(microscope=simulate((ROWS, COLS), Beam(dose=10), **SCAN)),
            {"readout": "counted"},
            "merge",
        ),
        (record, {"volts_per_electron": 0.5}, "and 0.5 V was given"),
    ],
)
def test_a_trace_that_biases_the_counts_is_named_in_the_result(make, known, doubt):
    blocks, scan = convert(make(), **known)
    first = reconstruct(counts_of(blocks), scan=scan).warnings[0]
    assert first.startswith("instrument: ")
    assert doubt in first


@pytest.mark.parametrize("yields", [(0.5, 2), (1, 5), (2, 8)])
def test_a_good_trace_raises_no_doubt(yields):
    microscope = simulate((ROWS, COLS), Beam(dose=1.3), yields=yields, **SCAN)
    assert "instrument_warnings" not in convert(record(microscope=microscope, frames=2))[1].meta


def test_a_lost_sync_pulse_costs_its_own_row_only():
    trace = record(Digitiser(sync=True))
    period = trace.shape[1] // ROWS
    trace[1, 5 * period : 6 * period] = 0
    blocks, _ = convert(trace, dwell_s=2e-6)
    assert [block.row for block in blocks] == [row for row in range(ROWS) if row != 5]


def test_a_glitch_on_the_ramp_does_not_set_its_levels():
    trace = record()
    expected = counts_of(convert(trace)[0])
    trace[1, 100_000] = 9
    np.testing.assert_array_equal(counts_of(convert(trace)[0]).sum((1, 2)), expected.sum((1, 2)))
