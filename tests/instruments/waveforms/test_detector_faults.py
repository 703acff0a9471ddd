from dataclasses import replace

import numpy as np
import pytest

from pbmstream import InputError, reconstruct
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms import calibrate_gain
from pbmstream.instruments.waveforms.counted.gain_fit import fit_gain
from pbmstream.instruments.waveforms.counted.height_law import count_electrons, fit_heights
from pbmstream.instruments.waveforms.counted.pulse_shape import survey_pulses
from pbmstream.protocol.conversion import Conversion
from waveform_rig import (
    COLS,
    DOSE,
    DWELL,
    GAUSSIAN,
    PERIOD,
    RATE,
    ROWS,
    TAILED,
    VOLTS,
    lines,
    open_trace,
    parked,
    read,
    record,
)

pytestmark = pytest.mark.sweep

CURRENT_PA = DOSE * 1.602176634e-7 * RATE / DWELL


def electrons(trace, **options):
    rows, warnings = read(open_trace(trace, **options))
    return np.array(list(rows.values())), warnings


@pytest.mark.parametrize(
    "pulse", [GAUSSIAN, pytest.param(TAILED, marks=pytest.mark.slow)], ids=["gaussian", "tailed"]
)
@pytest.mark.parametrize("way", ["range", "negative", "infinity", "amplifier", "eight bits"])
def test_clipped_pulses_keep_their_electrons(pulse, way):
    trace, _ = record(lines(2 * ROWS), pulse=pulse)
    whole, _ = electrons(trace)
    top, volts = 0.02 + 3.4 * VOLTS, VOLTS
    trace[0] = np.where(trace[0] > top, np.inf if way == "infinity" else top, trace[0])
    if way == "negative":
        trace[0] *= -1
    elif way == "amplifier":
        trace[0] += (trace[0] == np.float32(top)) * np.random.default_rng(1).normal(
            0, 0.003, trace.shape[1]
        )
    elif way == "eight bits":
        trace[0], volts = np.rint(trace[0] * 255 / top), VOLTS * 255 / top
    mended, warnings = electrons(trace, volts_per_electron=volts)
    assert mended.sum() == pytest.approx(whole.sum(), rel=0.03)
    assert np.corrcoef(mended.ravel(), whole.ravel())[0, 1] > 0.99
    assert not warnings


def test_a_pulse_a_hundred_samples_wide_is_not_split_by_noise():
    wide = np.exp(-0.5 * (np.arange(-160, 161) / 40) ** 2)
    voltage = record(lines(200), eta=3.0, pulse=wide, dose=0.2)[0][0]
    shape = survey_pulses(voltage + np.random.default_rng(1).normal(0, 0.006, len(voltage)))
    assert shape.width == pytest.approx(wide.sum(), rel=0.05)
    assert fit_gain(shape).volts_per_electron == pytest.approx(VOLTS, rel=0.05)


def test_the_gain_is_fitted_through_clipping():
    trace, _ = record(lines(4 * ROWS))
    fit = fit_gain(survey_pulses(trace[0].clip(max=0.02 + 3.4 * VOLTS)))
    assert not fit.blurred
    assert fit.volts_per_electron == pytest.approx(VOLTS, rel=0.03)


def late(spoil):
    """Six frames, of which the last two are spoilt."""
    trace, _ = record(lines(6 * ROWS), dose=5)
    end = trace[0, 4 * ROWS * PERIOD :]
    end[:] = 0.02 + spoil(end - 0.02)
    return trace


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda v: v.clip(max=1.5 * VOLTS), "clipped"),
        (lambda v: 4 * VOLTS * np.tanh(v / (4 * VOLTS)), "saturates"),
        (lambda v: v + np.random.default_rng(0).normal(0, 0.02, len(v)), "Noise or ringing"),
        (lambda v: v + np.roll(v, 1234) + np.roll(v, 4321), "merge"),
        (lambda v: 0.7 * v, "gain has drifted"),
    ],
)
def test_a_fault_that_begins_late_is_named_with_its_frames(spoil, words, monkeypatch):
    monkeypatch.setattr("pbmstream.formats.importers.waveforms.roles._SEARCHES", [(1, 20 * PERIOD)])
    source = open_trace(late(spoil))
    last_scans = {block.frame: source.scan for block in source.blocks()}
    named = [
        frame
        for frame, scan in last_scans.items()
        if any(words in finding.text for finding in scan.conversion.findings)
    ]
    assert named == [4, 5]


def test_a_scan_is_found_after_a_long_wait(monkeypatch):
    searches = [(2, 10 * PERIOD), (32, 10 * PERIOD)]
    monkeypatch.setattr("pbmstream.formats.importers.waveforms.roles._SEARCHES", searches)
    monkeypatch.setattr("pbmstream.formats.importers.waveforms.roles.WINDOW", 10 * PERIOD)
    trace, truth = record(parked(25) + lines(ROWS) + parked(25))
    assert electrons(trace)[0].sum() == pytest.approx(truth.sum(), rel=0.03)


def test_pulses_of_one_height_are_refused():
    trace, _ = record(lines(2 * ROWS), eta=6.0)
    trace[0] = trace[0].clip(max=0.02 + 0.8 * VOLTS)
    with pytest.raises(InputError, match="all clipped"):
        open_trace(trace)


def test_a_height_in_volts_is_refused_for_samples_in_steps():
    with pytest.raises(InputError, match="units of the samples"):
        open_trace(np.rint(record(lines(ROWS))[0] * 8000))


@pytest.fixture
def blurred(tmp_path):
    def save(eta, spread):
        np.save(
            tmp_path / "trace.npy", record(lines(100), eta=eta, spread=spread, dose=2 * DOSE)[0]
        )
        return tmp_path / "trace.npy"

    return save


@pytest.mark.parametrize(
    ("eta", "spread"),
    [pytest.param(1.0, 0.7, marks=pytest.mark.slow), (np.linspace(1, 5, COLS), 0.5)],
)
def test_a_known_current_gives_the_height_where_there_are_no_peaks(blurred, eta, spread):
    path, options = blurred(eta, spread), ImportOptions(sample_rate=RATE)
    assert calibrate_gain(path, options).blurred
    fit = calibrate_gain(path, options, 2 * CURRENT_PA)
    assert fit.volts_per_electron == pytest.approx(VOLTS, rel=0.08)


@pytest.mark.parametrize("factor", [0.3, 100])
def test_a_current_that_the_pulses_contradict_is_refused(blurred, factor):
    with pytest.raises(InputError, match="check the current"):
        calibrate_gain(blurred(3.0, 0.5), ImportOptions(sample_rate=RATE), factor * CURRENT_PA)


@pytest.mark.parametrize(("eta", "spread"), [(1.2, 0.5), (3.0, 0.2)])
def test_the_corrected_dose_is_right_and_its_error_bar_is_not_idle(eta, spread):
    source = open_trace(record(lines(200), eta=eta, spread=spread, dose=2 * DOSE)[0])
    counts = np.concatenate([block.counts for block in source.blocks()])
    scan = replace(source.scan, rows=200)
    result = reconstruct(counts, scan=scan)
    plain = reconstruct(counts, scan=replace(scan, meta={}, conversion=Conversion()))
    error = result.dose.mean() / (2 * DOSE) - 1
    assert abs(error) < min(0.04, 2 * result.scale_std)
    assert scan.conversion.dose_factor > 1
    assert result.dose.mean() / plain.dose.mean() == pytest.approx(scan.conversion.dose_factor)
    assert plain.scale_std < result.scale_std < 0.15


def test_blurred_heights_are_counted_as_the_electrons_were():
    rng = np.random.default_rng(0)
    true = rng.poisson(0.6, 60_000)
    true = true[true > 0]
    sizes = rng.gamma(true / 0.4**2, 0.4**2)
    counted = count_electrons(sizes, fit_heights(sizes[sizes > 0.2], 0.2).borders)
    shares = [np.bincount(each.astype(int))[1:4] / len(true) for each in (counted, true)]
    np.testing.assert_allclose(*shares, rtol=0.1)
    assert np.mean(np.rint(sizes) == 3) > 1.3 * shares[1][2]


def test_no_peaks_are_imagined_in_a_bright_specimen(blurred):
    assert calibrate_gain(blurred(8.0, 0.5), ImportOptions()).blurred


@pytest.mark.parametrize("size", [0.3, 1, 3])
@pytest.mark.parametrize("period", [2.3, 5_000, 2_000_000], ids=["pickup", "ripple", "hum"])
def test_a_moving_baseline_leaves_the_electrons_as_they_were(period, size):
    """`size` is in electrons."""
    trace, truth = record(lines(60))
    trace[0] += size * VOLTS * np.sin(2 * np.pi * np.arange(trace.shape[1]) / period)
    assert counted_total(trace) == pytest.approx(truth.sum(), rel=0.03)


@pytest.mark.parametrize("delay", [20, 60])
@pytest.mark.parametrize("share", [0.05, 0.2, -0.1])
def test_a_cables_echo_is_not_counted(share, delay):
    trace = record(lines(60))[0]
    clean = counted_total(trace)
    trace[0, delay:] += share * (trace[0, :-delay] - 0.02)
    assert counted_total(trace) == pytest.approx(clean, rel=0.03)


def counted_total(trace):
    return int(electrons(trace, volts_per_electron=VOLTS, readout="counted")[0].sum())
