"""What a waveform's conversion needs to know, learned from a stretch of it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_positive
from pbmstream.findings import Severity
from pbmstream.instruments.waveforms.analogue.survey import SumCalibration
from pbmstream.instruments.waveforms.choice import Stated, choose_readout
from pbmstream.instruments.waveforms.converter import WaveformConverter, as_channels, convert
from pbmstream.instruments.waveforms.lines.mode import PLAIN_SCAN, ScanMode
from pbmstream.instruments.waveforms.lines.placement import (
    Hindsight,
    number_with_hindsight,
)
from pbmstream.instruments.waveforms.lines.scan_signal import filled
from pbmstream.instruments.waveforms.lines.timing import LineTiming, survey_lines
from pbmstream.instruments.waveforms.readout import BLOCK
from pbmstream.instruments.waveforms.setup import WaveformSetup
from pbmstream.number_text import prefixed
from pbmstream.protocol.scan import Scan, with_conversion

MOST_SURVEYED = 1 << 24  # samples of the detector
_MOST_IDLE_SPANS = 4
_LONGEST_IDLE_SPAN = 1 << 20  # samples
_DWELL_TOLERANCE = 0.05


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
    readout: str = "auto",
    dark: ArrayLike | None = None,
    mode: ScanMode = PLAIN_SCAN,
) -> WaveformSetup:
    """Learn the lines and the pulses from a stretch of at least three lines.

    The scan signal is a ramp (a triangle or a sine means serpentine lines) or a sync signal that
    rises as a line starts. What is left out is measured: the dwell from the scan signal, and the
    height of one electron from the pulses. Warnings about the stretch go into the scan, and from
    there into each result's warnings.

    `readout` is "counted", "analogue", or "auto" to count where that can be done. The analogue
    readout needs the detector's voltage with the beam blanked: in the stretch, or as `dark`.

    With a `mode` of repeated or interlaced lines, the converter gives them in the order scanned,
    and the processor puts them in their rows.
    """
    voltage, signal = as_channels(detector, scan_signal)
    size = Scan(rows, cols, 1, dwell_s=dwell_s)
    stated = Stated(sample_rate, size, volts_per_electron, subacquisitions, readout, mode=mode)
    if dark is not None:
        stated = stated._replace(dark=np.ravel(np.asarray(dark, np.float32)))
    lines = time_lines(signal, stated)
    hindsight = number_with_hindsight(lines, stated.frame_lines, in_blocks([signal]), whole=False)
    idle = [voltage[start:stop] for start, stop in idle_spans(lines, hindsight, len(voltage))]
    setup = set_up(voltage, 0, idle, lines, hindsight, stated)
    # A Sender keeps one scan, so this one allows for the worst of the stretch.
    converter = WaveformConverter(setup)
    conversions = [row.scan.conversion for row in convert(converter, [(voltage, signal)])]
    worst = max(conversions[::-1], key=lambda each: each.scale_std, default=setup.scan.conversion)
    changes = vars(replace(worst, findings=tuple(converter.findings)))
    return replace(setup, scan=with_conversion(setup.scan, **changes))


def in_blocks(chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """All chunks but the last must be whole blocks."""
    return (chunk[at : at + BLOCK] for chunk in chunks for at in range(0, len(chunk), BLOCK))


def time_lines(signal: np.ndarray, stated: Stated) -> LineTiming:
    if len(signal) and not np.isfinite(signal).any():
        raise InputError("the waveform is all NaN or infinity, as from a digitiser out of range")
    sample_rate = as_positive("sample_rate", stated.sample_rate)
    lines = survey_lines(filled(signal), stated.size.cols, stated.mode.edge)
    lines = replace(lines, wait=stated.mode.wait_s * sample_rate)
    if not (dwell_s := stated.size.dwell_s):
        if stated.mode.edge == "flyback":
            raise InputError("flybacks show only where lines end: give the --dwell too")
        return lines
    duration = dwell_s * lines.cols * sample_rate
    shown = lines.duration if lines.sync_high is None else min(duration, lines.period)
    if abs(duration / shown - 1) > _DWELL_TOLERANCE:
        raise InputError(
            f"{lines.cols} pixels of {prefixed(dwell_s, 's')} are {duration:.0f} samples, "
            "and the scan "
            f"channel shows lines of {shown:.0f}: check the size, dwell and sample rate"
            + "".join(f". Also, {each.text}" for each in lines.doubts)
        )
    return lines.lasting(duration)


def idle_spans(lines: LineTiming, hindsight: Hindsight, samples: int) -> list[tuple[int, int]]:
    """Some samples from before the scan, from its pauses and from after it."""
    stops = np.array([-lines.duration, *hindsight.starts]) + lines.duration + 2 * lines.dwell
    starts = np.array([*hindsight.starts, samples]) - 2 * lines.dwell
    long = np.flatnonzero(starts - stops > 1.5 * (lines.period - lines.duration) + 1024)
    spans = np.stack([stops[long], starts[long]], axis=1).astype(int).tolist()[:_MOST_IDLE_SPANS]
    return [(max(start, stop - _LONGEST_IDLE_SPAN), stop) for start, stop in spans]


def set_up(
    voltage: np.ndarray,
    offset: int,
    idle: Sequence[np.ndarray],
    lines: LineTiming,
    hindsight: Hindsight,
    stated: Stated,
    final: bool = True,
) -> WaveformSetup:
    """Learn the detector from its `voltage`, which begins at sample `offset` of the trace."""
    starts = np.array(hindsight.starts) - offset
    first, last = max(int(starts[0]), 0), int(starts[-1] + lines.period)
    scanning = voltage[first:last][:MOST_SURVEYED]
    detector, subacquisitions, notes = choose_readout(
        scanning, starts - first, idle, lines, stated, final
    )
    scan = replace(
        stated.size,
        rows=stated.size.rows * stated.mode.repeats,
        subacquisitions=subacquisitions,
        dwell_s=lines.dwell / stated.sample_rate,
        serpentine=lines.direction == 0,
        flyback_pixels=max(lines.period / lines.dwell - stated.size.cols, 0),
    )
    if isinstance(detector, SumCalibration):
        if scan.no_scan and (boxes := detector.conversion.boxes):
            conversion = replace(detector.conversion, boxes=replace(boxes, unscanned=True))
            detector = detector._replace(conversion=conversion)
        scan = with_conversion(scan, **vars(detector.conversion))
    scan = with_conversion(scan, line_order=stated.mode.order)
    of_lines = [each.text for each in hindsight.findings if each.severity is Severity.NOTE]
    of_lines = [] if scan.no_scan else of_lines
    mirrored = scan.serpentine or stated.size.serpentine
    return WaveformSetup(
        scan, lines, detector, hindsight, (*of_lines, *notes), stated.mode, mirrored
    )
