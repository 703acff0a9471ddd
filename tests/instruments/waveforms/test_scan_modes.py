"""Repeated, interlaced and extra lines, and scan signals that are inverted, clipped or shifted."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage, signal

from analogue_rig import RATE, causes, current, open_trace, process, record, voltage_of
from pbmstream import InputError, attach, read_result
from pbmstream.batch.reading import imported_frames
from pbmstream.formats.exporters.beam_table import write_csv
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.frame_ramp import read_frames
from pbmstream.formats.importers.waveforms.live import LiveWaveform
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.instruments import ScanMode
from pbmstream.results.summary import beam_in_time
from pbmstream.storage.results import write_result

pytestmark = pytest.mark.sweep

DWELL, FLYBACK, VOLTS = 400, 2000, 0.1  # samples, samples, and volts for an electron
PA = {"counted": 0.1, "analogue": 10.0}
SHAPES = [(32, 48), (50, 32)]
READOUTS = [*zip(PA, SHAPES, strict=True)]
PULSE = np.exp(-0.5 * (np.arange(-9, 10) / 2.2) ** 2)


def specimen(shape, seed=0):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.3)
    return np.interp(smooth / smooth.std(), (-1, 1), (1, 5))


def scanned(eta, order, readout, frames=2, *, pause=2.3, waits=0, beam=1.0, back=FLYBACK):
    """The detector, x from 0 to 1, the frame ramp, and whether a line is under way."""
    rng, (rows, cols) = np.random.default_rng(1), eta.shape
    sweep, xs, ys, lits = np.arange(cols * DWELL) / (cols * DWELL), [], [], []
    rests = np.broadcast_to(waits, len(order)).copy()
    for frame in range(frames):
        for at, (row, level) in enumerate(
            zip(order, np.broadcast_to(beam, len(order)), strict=True)
        ):
            rest = np.zeros(rests[at] + int(len(sweep) * (pause if frame else 1.7)) * (at == 0))
            xs.append(np.concatenate([rest, sweep, np.linspace(1, 0, back)]))
            lits.append(np.concatenate([rest, np.full(len(sweep), level), np.zeros(back)]))
            ys.append(np.full(len(xs[-1]), row))
    x, y, lit = (np.append(np.concatenate(each), np.zeros(30_000)) for each in (xs, ys, lits))
    yields = eta[y.astype(int), np.minimum(x * cols, cols - 1).astype(int)]
    particles = lit * PA[readout] * 1e-12 / 1.602176634e-19 / RATE
    if readout == "counted":
        voltage = np.convolve(VOLTS * rng.poisson(yields * rng.poisson(particles)), PULSE, "same")
    else:
        voltage = voltage_of(particles, yields, rng) / 10
    return voltage, x, y / rows, lit > 0


def recorded(*channels):
    trace = np.array(channels, "f4")
    return trace + np.float32(0.002) * np.random.default_rng(2).standard_normal(trace.shape, "f4")


def refined(trace, shape, readout, *, live=False, dwell=False, **mode):
    options = {
        "scan_mode": ScanMode(**mode),
        "scan_fields": {"dwell_s": DWELL / RATE} if dwell else {},
    }
    options |= {"volts_per_electron": VOLTS} if readout == "counted" else {}
    if live:
        blocks = (trace[:, at : at + 70_001] for at in range(0, trace.shape[1], 70_001))
        source = LiveWaveform(blocks, ImportOptions(size=shape, sample_rate=RATE, **options))
    else:
        source = open_trace(trace, shape, **options)
    return [refine_offline(each, Settings()) for each in imported_frames(Path("trace"), source)]


def results(*given, **more):
    return [each.result for each in refined(*given, **more)]


def assert_right(found, eta, readout, frames=2):
    assert len(found) == frames
    for result in found:
        assert (result.readout, result.missing_rows) == (readout, 0)
        assert current(result) == pytest.approx(PA[readout], rel=0.12)
        if readout == "counted":
            assert np.nanmean(result.eta) == pytest.approx(eta.mean(), rel=0.25)
        else:  # a real electron is 0.8 of a noise-equivalent one, whose size a frame must learn
            assert abs(np.log(np.nanmean(result.eta) / (0.8 * eta.mean()))) < 3 * result.scale_std
        image = ndimage.gaussian_filter(np.nan_to_num(result.eta), 0.7)
        assert np.corrcoef(image.ravel(), eta.ravel())[0, 1] > 0.75
        assert not {"scan mode", "scan signal", "frame ramp", "late lines"} & {*causes(result)}


def said(*given, **more):
    try:
        return " ".join(text for each in results(*given, **more) for text in each.warnings)
    except InputError as error:
        return str(error)


def ordered(kind, rows):
    """The row of each line, the mode that states that, and the flag that a warning should name."""
    plain = np.arange(rows)
    thirds = np.concatenate([plain[k::3] for k in range(3)])
    return {
        "repeated": (plain.repeat(3), {"repeats": 3}, "--line-repeats"),
        "interlaced": (np.append(plain[::2], plain[1::2]), {"interlace": 2}, "--interlace 2"),
        "both": (thirds.repeat(2), {"repeats": 2, "interlace": 3}, None),
        "extra": (np.r_[rows // 2, 2, 0, plain], {"extra_lines": (3, 0)}, "--extra-lines"),
    }[kind]


@pytest.mark.parametrize(("readout", "shape"), READOUTS)
@pytest.mark.parametrize("kind", ["repeated", "interlaced", "both", "extra"])
def test_a_flag_or_the_frame_ramp_places_the_rows(kind, readout, shape):
    eta, (order, mode, _) = specimen(shape), ordered(kind, shape[0])
    trace = recorded(*scanned(eta, order, readout, pause=0 if kind == "extra" else 2.3)[:3])
    assert_right(results(trace[:2], shape, readout, **mode), eta, readout)
    assert_right(results(trace, shape, readout), eta, readout)
    assert_right(results(trace[:2], shape, readout, live=True, **mode), eta, readout)


@pytest.mark.parametrize("kind", ["repeated", "interlaced", "extra"])
@pytest.mark.slow
def test_live_rows_are_placed_once_the_frame_ramp_has_shown_the_mode(kind):
    eta = specimen(shape := SHAPES[1])
    trace = recorded(*scanned(eta, ordered(kind, shape[0])[0], "analogue", 6, pause=0)[:3])
    found = results(trace, shape, "analogue", live=True)
    assert_right(found[-2:], eta, "analogue")
    assert any("frame ramp" in causes(each) for each in found[:-2])


@pytest.mark.parametrize("shape", [(64, 48), (96, 32)])
@pytest.mark.parametrize("kind", ["repeated", "interlaced", "extra"])
def test_with_neither_a_warning_names_the_flag(kind, shape):
    order, _, flag = ordered(kind, shape[0])
    trace = recorded(*scanned(specimen(shape), order, "analogue", 2, pause=0)[:2])
    assert flag in said(trace, shape, "analogue")


@pytest.mark.parametrize(
    "eta",
    [np.kron(specimen((12, 12)), np.ones((4, 4))), np.tile(specimen((24, 24)), (2, 2))],
    ids=["blocks", "tiles"],
)
def test_a_regular_specimen_is_no_scan_mode(eta):
    trace = recorded(*scanned(eta, range(48), "analogue")[:3])
    assert_right(results(trace, eta.shape, "analogue"), eta, "analogue")
    assert_right(results(trace, eta.shape, "analogue", live=True), eta, "analogue")


def test_a_bright_band_above_a_dim_one_is_not_interlaced():
    eta = np.repeat([3.0, 1.0], 64)[:, None] * np.ones(64)
    assert "scan mode" not in causes(process(record(eta, 20), eta.shape))


def test_the_beam_is_followed_in_the_order_scanned_and_stored_so(tmp_path):
    eta, (order, mode, _) = specimen((48, 64)), ordered("both", 48)
    beam = np.where(np.arange(len(order)) < 41, 1, 1.5)
    trace = recorded(*scanned(eta, order, "analogue", beam=beam)[:2])
    frames = refined(trace, eta.shape, "analogue", **mode)
    result = read_result(write_result(frames[0].result, tmp_path / "frame.h5"))
    times, picoamps, _ = beam_in_time(result, 1)
    step = 41 * (64 * DWELL + FLYBACK) / RATE
    assert picoamps[times > step].mean() / picoamps[times < step].mean() == pytest.approx(1.5, 0.05)
    assert np.corrcoef(result.eta.ravel(), eta.ravel())[0, 1] > 0.95
    write_csv(result, tmp_path / "beam.csv")
    lines = [*csv.DictReader((tmp_path / "beam.csv").read_text().splitlines())][::64]
    assert [int(line["row"]) for line in lines] == order.tolist()
    assert integrate(frames, 2).dose.mean() == pytest.approx(2 * result.dose.mean(), rel=0.05)


def test_counted_frames_of_repeated_lines_integrate():
    eta, (order, mode, _) = specimen((32, 48)), ordered("both", 32)
    frames = refined(recorded(*scanned(eta, order, "counted")[:2]), eta.shape, "counted", **mode)
    errors = [np.std(each.eta - eta) for each in (frames[0].result, integrate(frames, 2))]
    assert errors[1] < 0.8 * errors[0]


def test_a_processor_shows_and_totals_the_image_of_repeated_lines(serve):
    eta, (order, mode, _), rig = specimen((32, 48)), ordered("both", 32), serve()
    trace = recorded(*scanned(eta, order, "analogue", 1)[:2])
    attach([trace], rig.listen, sample_rate=RATE, rows=32, cols=48, mode=ScanMode(**mode))
    facts = rig.expect("frame")
    assert (facts["scan"]["rows"], facts["missing_rows"]) == (32, 0)
    particles = PA["analogue"] * 1e-12 / 1.602176634e-19 * 2 * eta.size * DWELL / RATE
    assert facts["tally"]["particles"] == pytest.approx(particles, rel=0.1)


def spoilt(kind, x, y, lit):
    """The scan signal, the edge that reads it, and the words that name its fault."""
    pulse = lit & (x < 0.1)
    return {
        "low pulses": (1.0 - pulse, "falling", "active low"),
        "blanking": (1.0 - lit, "falling", "active low"),
        "clipped": (x, "flyback", "clipped"),
        "rotated": (0.94 * x + 0.34 * y, "flyback", "rotated"),
        "rotated back": (-0.9 * x + 0.4 * y, "flyback", "rotated"),
        "coupled": (signal.lfilter([1, -1], [1, -np.exp(-1 / 4e4)], x), "flyback", "AC-coupled"),
    }[kind]


@pytest.mark.parametrize(("readout", "shape"), READOUTS)
@pytest.mark.parametrize(
    "kind", ["low pulses", "blanking", "clipped", "rotated", "rotated back", "coupled"]
)
def test_an_unusual_scan_signal_is_named_and_a_flag_reads_it(kind, readout, shape):
    voltage, *path = scanned(eta := specimen(shape), range(shape[0]), readout)
    scan, edge, words = spoilt(kind, *path)
    trace = recorded(voltage, scan)
    if kind == "clipped":
        trace[1] = trace[1].clip(0.05, 0.8)
    assert words in said(trace, shape, readout)
    for live in (False, True):
        assert_right(results(trace, shape, readout, live=live, dwell=True, edge=edge), eta, readout)


@pytest.mark.parametrize(("readout", "shape"), READOUTS)
@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("waits", ["any", "a whole cycle"])
def test_lines_that_wait_for_the_mains(waits, sync, readout, shape):
    rests = np.random.default_rng(3).integers(0, 10_000, shape[0])
    rests = rests if waits == "any" else 10_000 * (rests > 7000)
    voltage, x, _, lit = scanned(eta := specimen(shape), range(shape[0]), readout, waits=rests)
    trace = recorded(voltage, lit if sync else x)
    for live in (False, True):
        found = results(trace, shape, readout, live=live, dwell=sync, wait_s=10_000 / RATE)
        assert_right(found, eta, readout)
    if waits == "a whole cycle":
        assert "--line-wait" in said(trace, shape, readout, dwell=sync)


def test_a_flyback_as_slow_as_a_line_is_named_and_a_flag_reads_it():
    eta = specimen(shape := SHAPES[1])
    trace = recorded(*scanned(eta, range(shape[0]), "counted", back=32 * DWELL)[:2])
    assert "--scan-edge" in said(trace, shape, "counted")
    assert_right(results(trace, shape, "counted", edge="rising"), eta, "counted")


def ramp(rows, frames, way=1):
    levels = way * np.tile(rows, frames) / np.max(rows)
    noisy = levels + np.random.default_rng(0).normal(0, 0.00005, len(levels))
    return [np.array([level, 0.0004]) for level in noisy]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("rows", [32, 100, 1024])
@pytest.mark.parametrize("kind", ["repeated", "interlaced", "both", "extra"])
def test_the_frame_ramp_shows_the_mode_wherever_the_trace_starts(kind, rows, way):
    order, mode, _ = ordered(kind, rows)
    levels = ramp(order, 4, way)[(skipped := rows // 3) :]
    found = read_frames("y", levels, [False] * len(levels), rows, ScanMode())
    assert (found.mode, found.first_line) == (replace(ScanMode(), **mode), skipped)


@pytest.mark.parametrize("rows", [32, 100, 512])
def test_other_slow_signals_place_nothing_and_another_size_is_a_doubt(rows):
    plain = np.arange(rows)
    for levels in (plain > 2, np.append(plain, plain[::-1]), 2 + np.sin(plain * 0.3)):
        assert read_frames("y", ramp(levels, 3), [], rows, ScanMode()) is None
    for true_rows in (rows // 2, rows + 5, 2 * rows):
        found = read_frames("y", ramp(np.arange(true_rows), 3), [], rows, ScanMode())
        assert (found.mode, f"{true_rows} lines" in found.finding.text) == (None, True)
