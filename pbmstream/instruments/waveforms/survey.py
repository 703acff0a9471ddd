"""What a waveform's conversion needs to know, learned from the trace."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_positive
from pbmstream.instruments.waveforms import scan_check
from pbmstream.instruments.waveforms.calibration import GainFit, fit_gain
from pbmstream.instruments.waveforms.dose_bias import WIDTHS_A_SUBACQUISITION, dose_bias
from pbmstream.instruments.waveforms.height_law import HALVES, fit_heights, rounded_heights
from pbmstream.instruments.waveforms.line_reader import LineReader, as_channels, filled
from pbmstream.instruments.waveforms.line_timing import NO_LINES, LineTiming, survey_lines
from pbmstream.instruments.waveforms.lines import Line, LineFinder
from pbmstream.instruments.waveforms.numbering import (
    Edge,
    Numbering,
    closing_costs,
    number_lines,
    opening_costs,
)
from pbmstream.instruments.waveforms.pulse_shape import PulseShape, survey_pulses
from pbmstream.instruments.waveforms.scan_signal import Beat, find_beat
from pbmstream.instruments.waveforms.trace_check import TraceCheck, check_gain
from pbmstream.protocol.scan import INSTRUMENT_WARNINGS, Scan

_DWELL_TOLERANCE = 0.05
_THRESHOLD_RANGE = (0.2, 0.6)  # of one electron; within it, just clear of the noise
_MOST_SURVEYED = 1 << 24  # samples, for the pulses
_SHARP = 0.15  # a spread of heights at which plain rounding miscounts no pulse to speak of
_OPEN_END = 0.6  # the weight of where a stretch ends, if the trace may go on

Chunks = Iterable[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class WaveformSetup:
    """What `survey_waveform` found. `scan` is the one to give a Sender."""

    scan: Scan
    volts_per_electron: float
    threshold_volts: float
    polarity: int
    pulse_width: float  # samples
    lines: LineTiming
    shape: PulseShape = field(compare=False, repr=False)
    # When each surveyed line began, and its frame × rows + row as hindsight gave it.
    starts: tuple[float, ...] = field(default=(), repr=False)
    places: tuple[int, ...] = field(default=(), repr=False)
    borders: tuple[float, ...] = HALVES  # in electrons: from where a pulse counts as 2, 3, …
    notes: tuple[str, ...] = ()


def survey_waveform(
    detector: ArrayLike,
    scan_signal: ArrayLike,
    *,
    sample_rate: float,
    rows: int,
    cols: int,
    dwell_s: float | None = None,
    volts_per_electron: float | None = None,
    subacquisitions: int | None = None,
) -> WaveformSetup:
    """Learn the lines and the pulses from a stretch of at least three lines.

    The scan signal is a ramp (a triangle or a sine means serpentine lines) or a sync signal that
    rises as a line starts. What is left out is measured: the dwell from the scan signal, and the
    height of one electron from the pulses. Warnings about the stretch go into the scan's `meta`,
    and from there into each result's warnings.
    """
    stretch = as_channels(detector, scan_signal)
    size = Scan(rows, cols, 1, dwell_s=dwell_s)
    setup = set_up(*stretch, sample_rate, size, volts_per_electron, subacquisitions)
    return review(setup, [stretch], volts_per_electron is not None, whole=False)


def learn_shapes(
    voltage: np.ndarray, signal: np.ndarray, cols: int, beat: Beat | None = None
) -> tuple[LineTiming, PulseShape]:
    if len(voltage) and not (np.isfinite(voltage).any() and np.isfinite(signal).any()):
        raise InputError("the waveform is all NaN or infinity, as from a digitiser out of range")
    signal = filled(signal)
    beat = beat or find_beat(signal)
    if beat is None:
        raise InputError(NO_LINES)
    first, last = max(beat.cycles[0, 0] - beat.period, 0), beat.cycles[-1, 1] + beat.period
    scanning = voltage[int(first) : int(last)][:_MOST_SURVEYED]
    return survey_lines(signal, cols, beat), survey_pulses(scanning)


def set_up(
    voltage: np.ndarray,
    signal: np.ndarray,
    sample_rate: float,
    size: Scan,
    volts: float | None,
    subacquisitions: int | None,
    beat: Beat | None = None,
) -> WaveformSetup:
    """All that a converter needs, from a stretch with lines and pulses. It judges nothing."""
    sample_rate = as_positive("sample_rate", sample_rate)
    lines, shape = learn_shapes(voltage, signal, size.cols, beat)
    if size.dwell_s:
        lines = with_dwell(lines, size.dwell_s, sample_rate)
    volts = _fitted_volts(shape) if volts is None else as_positive("volts_per_electron", volts)
    if volts < shape.noise:
        raise InputError(
            f"one electron's height of {volts:.3g} is below the noise, which is {shape.noise:.3g}: "
            "give it in the units of the samples"
        )
    dwell = lines.dwell
    if subacquisitions is None:
        subacquisitions = max(1, round(dwell / (WIDTHS_A_SUBACQUISITION * shape.width)))
    elif dwell / as_positive("subacquisitions", subacquisitions) < shape.width:
        raise InputError(
            f"{subacquisitions} sub-acquisitions would be shorter than a pulse, and the dose would "
            f"come out low: use {max(1, int(dwell / shape.width))} at most"
        )
    scan = replace(
        size,
        subacquisitions=subacquisitions,
        dwell_s=dwell / sample_rate,
        serpentine=lines.direction == 0,
        flyback_pixels=max(lines.period / dwell - size.cols, 0),
    )
    lowest, highest = (share * volts for share in _THRESHOLD_RANGE)
    threshold = float(min(max(shape.smallest, lowest), highest))
    return WaveformSetup(scan, volts, threshold, shape.polarity, shape.width, lines, shape)


def with_dwell(lines: LineTiming, dwell_s: float, sample_rate: float) -> LineTiming:
    stated = dwell_s * lines.cols * sample_rate
    shown = lines.duration if lines.sync_high is None else min(stated, lines.period)
    if abs(stated / shown - 1) > _DWELL_TOLERANCE:
        raise InputError(
            f"{lines.cols} pixels of {dwell_s:g} s are {stated:.0f} samples, and the scan "
            f"channel shows lines of {shown:.0f}: check the size, dwell and sample rate"
        )
    return lines.lasting(stated)


def _fitted_volts(shape: PulseShape) -> float:
    fit = fit_gain(shape)
    if fit.blurred:
        raise InputError(
            "the pulse heights show no separate peaks, so one electron's height can't be told "
            "from this trace: give it (--volts-per-electron), or measure it at a known current "
            "with `pbmstream calibrate --current-pa`"
        )
    return fit.volts_per_electron


def review(setup: WaveformSetup, chunks: Chunks, given: bool, whole: bool) -> WaveformSetup:
    """Read a trace through: number its lines with hindsight, and fill in the scan's `meta`.

    `given` says that the user stated one electron's height, and `whole` that the trace ends here.
    """
    reader = LineReader(setup.lines, setup.shape, setup.threshold_volts)
    check, rows = TraceCheck(setup.shape), setup.scan.rows
    lines: list[Line] = []
    for read in reader.read_all(chunks):
        check.add(read, len(lines))
        lines.append(read.line)
    check.close_stretch()
    if not lines:
        raise InputError(NO_LINES)
    finder = reader.finder
    numbering = _number(lines, finder, rows, whole)
    frames = np.maximum.accumulate(numbering.places.clip(min=0)) // rows

    def frame_of(line: int) -> int:
        return int(frames[line])

    first, anchors = int(numbering.places[0]), numbering.anchors
    gains = check.fit_gains()
    warnings = [
        *check.warnings(frame_of),
        *check_gain(gains, setup.volts_per_electron, given, frame_of),
        *scan_check.check_ramp(setup.lines),
        *scan_check.check_events(numbering.events, rows),
        *(
            scan_check.check_start(finder.opening, finder.lost_at_start, first, anchors, rows)
            or scan_check.check_end(numbering, rows)
        ),
    ]
    notes = scan_check.numbering_notes(numbering, rows)
    if check.total.clipped:
        notes.append(
            f"{check.total.clipped} of {check.total.pulses} pulses were clipped by the range, and "
            "their tops are rebuilt from their flanks"
        )
    borders, meta = _calibrate(setup, check, [fit for _, _, fit in gains])
    if warnings:
        meta[INSTRUMENT_WARNINGS] = warnings
    return replace(
        setup,
        scan=replace(setup.scan, meta=meta),
        borders=borders,
        starts=tuple(line.start for line in lines),
        places=tuple(numbering.places.tolist()),
        notes=tuple(notes),
    )


def _calibrate(
    setup: WaveformSetup, check: TraceCheck, gains: list[GainFit]
) -> tuple[tuple[float, ...], dict[str, Any]]:
    """Where to round the pulses, and what the dose needs afterwards, as the scan's `meta`."""
    volts, width, total = setup.volts_per_electron, setup.pulse_width, check.total
    sizes = check.sizes / volts
    if gains and not any(fit.blurred or fit.spread > _SHARP for fit in gains):
        heights = rounded_heights(sizes, max(fit.spread for fit in gains))
    else:
        heights = fit_heights(sizes, setup.threshold_volts / volts)
    bias = dose_bias(
        heights,
        occupied=total.pulses * width / max(total.samples, 1),
        widths=setup.lines.dwell / setup.scan.subacquisitions / width,
        per_pixel=total.pulses * setup.lines.dwell / max(total.samples, 1),
        restored=total.restored / total.area if total.area > 0 else 0,
    )
    meta = {
        "instrument_dose_factor": round(bias.factor, 4),
        "instrument_scale_std": round(bias.std, 4),
    }
    return heights.borders, meta


def _number(lines: list[Line], finder: LineFinder, rows: int, whole: bool) -> Numbering:
    opening = opening_costs(finder.opening, finder.lost_at_start, rows)
    idle = finder.closing is Edge.IDLE and (whole or len(lines) >= rows - 2)
    weight = 1 if whole or idle else _OPEN_END * (len(lines) >= rows - 2)
    gaps = {index: line.gap for index, line in enumerate(lines) if line.gap}
    return number_lines(
        len(lines), gaps, opening, weight * closing_costs(finder.closing, rows), idle
    )
