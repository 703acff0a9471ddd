"""A digitiser's two channels, the detector's voltage and the scan signal, to counts."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_positive
from pbmstream.instruments.binning import LineBinner, RowBlock
from pbmstream.instruments.waveforms.calibration import fit_gain, survey_pulses
from pbmstream.instruments.waveforms.lines import LineFinder, LineTiming, survey_lines
from pbmstream.instruments.waveforms.pulses import BLOCK, PulseFinder
from pbmstream.instruments.waveforms.trace_check import check_gain, check_trace
from pbmstream.protocol.scan import INSTRUMENT_WARNINGS, Scan

_TICKS = 16  # a sample, so that a line may start between two
# Pulses within about one width of each other merge. In one sub-acquisition the model expects
# that; across a boundary it loses a particle. Sub-acquisitions this long make that rare.
_WIDTHS_A_SUBACQUISITION = 4
_DWELL_TOLERANCE = 0.05
_THRESHOLD_RANGE = (0.2, 0.6)  # of one electron; within it, just clear of the noise


@dataclass(frozen=True)
class WaveformSetup:
    """What `survey_waveform` found. `scan` is the one to give a Sender."""

    scan: Scan
    volts_per_electron: float
    threshold_volts: float
    polarity: int
    pulse_width: float  # samples
    lines: LineTiming


def _as_channels(detector: ArrayLike, scan_signal: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    voltage, signal = (np.asarray(each, np.float32) for each in (detector, scan_signal))
    if voltage.ndim != 1 or voltage.shape != signal.shape:
        raise InputError("the detector and scan channels must be 1-D arrays of one length")
    if not (np.isfinite(voltage).all() and np.isfinite(signal).all()):
        raise InputError("the waveform contains NaN or infinity, as from a digitiser out of range")
    return voltage, signal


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

    The scan signal is a ramp (a triangle means serpentine lines) or a sync signal that rises as a
    line starts. What is left out is measured: the dwell from the scan signal, and the height of
    one electron from the pulses. Warnings about the trace go into the scan's `meta`, and from there
    into each result's warnings.
    """
    voltage, signal = _as_channels(detector, scan_signal)
    sample_rate, size = (
        as_positive("sample_rate", sample_rate),
        Scan(rows, cols, 1, dwell_s=dwell_s),
    )
    lines, shape = survey_lines(signal), survey_pulses(voltage)
    if size.dwell_s:
        stated = size.dwell_s * cols * sample_rate
        shown = lines.duration if lines.sync_high is None else min(stated, lines.period)
        if abs(stated / shown - 1) > _DWELL_TOLERANCE:
            raise InputError(
                f"{cols} pixels of {size.dwell_s:g} s are {stated:.0f} samples, and the scan "
                f"channel shows lines of {shown:.0f}: check the size, dwell and sample rate"
            )
        lines = replace(lines, duration=stated)
    given = volts_per_electron is not None
    if volts_per_electron is None:
        fit = fit_gain(shape)
        if fit.blurred:
            raise InputError(
                "the pulse heights show no separate peaks, so one electron's height can't be told "
                "from this trace: give it (--volts-per-electron)"
            )
        volts_per_electron = fit.volts_per_electron
    dwell = lines.duration / cols
    if subacquisitions is None:
        subacquisitions = max(1, round(dwell / (_WIDTHS_A_SUBACQUISITION * shape.width)))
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
        flyback_pixels=max(lines.period - lines.duration, 0) / dwell,
    )
    volts = as_positive("volts_per_electron", volts_per_electron)
    lowest, highest = (share * volts for share in _THRESHOLD_RANGE)
    threshold = float(min(max(shape.smallest, lowest), highest))
    warnings = check_trace(voltage, shape, threshold) + (check_gain(shape, volts) if given else [])
    if warnings:
        scan = replace(scan, meta={INSTRUMENT_WARNINGS: warnings})
    return WaveformSetup(scan, volts, threshold, shape.polarity, shape.width, lines)


class WaveformConverter:
    """Chunks may be cut anywhere. The first line is taken as row 0 of frame 0."""

    def __init__(self, setup: WaveformSetup) -> None:
        self._setup, self._binner = setup, LineBinner(setup.scan)
        self._pulses = PulseFinder(setup.threshold_volts, setup.polarity, setup.pulse_width)
        self._lines = LineFinder(setup.lines)
        self._block, self._filled = np.empty((2, BLOCK), np.float32), 0
        self._position = 0
        self._last_start: float | None = None
        self._half_pixel = setup.lines.duration / setup.scan.cols / 2

    @property
    def unplaced(self) -> int:
        """Electrons that fell in no line, as in flyback."""
        return self._binner.unplaced

    def feed(self, detector: ArrayLike, scan_signal: ArrayLike) -> list[RowBlock]:
        """Take the next samples of both channels, and return the rows that they complete."""
        voltage, signal = _as_channels(detector, scan_signal)
        blocks, at = [], 0
        while at < len(voltage):  # in fixed blocks, so that the cuts change nothing
            taken = min(BLOCK - self._filled, len(voltage) - at)
            for buffer, channel in zip(self._block, (voltage, signal), strict=True):
                buffer[self._filled : self._filled + taken] = channel[at : at + taken]
            at, self._filled = at + taken, (self._filled + taken) % BLOCK
            if not self._filled:
                blocks += self._take(self._block)
        return blocks

    def finish(self) -> list[RowBlock]:
        """The last rows. A line that the trace cuts off is left missing."""
        return self._take(self._block[:, : self._filled], last=True)

    def _take(self, samples: np.ndarray, last: bool = False) -> list[RowBlock]:
        setup, binner = self._setup, self._binner
        pulses = self._pulses.find(samples[0], last)
        # Even a small pulse was a particle, and the dose is read from how many there were.
        electrons = np.rint(pulses.sizes(setup.pulse_width) / setup.volts_per_electron).clip(min=1)
        binner.add_events((pulses.times * _TICKS).astype(np.int64), electrons.astype(np.int64))
        for start in self._lines.find(samples[1]):
            if self._last_start is not None:
                binner.skip_lost((start - self._last_start) / setup.lines.period, 1)
            self._last_start = start
            if start < -self._half_pixel:
                binner.skip_line()
            else:
                binner.add_line(
                    round(start * _TICKS), round((start + setup.lines.duration) * _TICKS)
                )
        self._position += samples.shape[1]
        complete = self._position + self._half_pixel if last else self._pulses.complete_before
        keep_from = self._position - (0 if last else 2 * setup.lines.period)
        return binner.release(int(complete * _TICKS), int(keep_from * _TICKS))
