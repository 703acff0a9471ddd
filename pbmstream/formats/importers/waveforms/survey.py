"""Which samples of a trace are surveyed.

A file is surveyed on the same first samples as a live source, so that the two give the same rows.
"""

from collections.abc import Iterator
from contextlib import ExitStack, suppress

import numpy as np

from pbmstream.errors import InputError, about
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.frame_ramp import MOST_LINES, line_level, read_frames
from pbmstream.formats.importers.waveforms.roles import samples_of
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.waveforms.choice import Stated, TooSoon
from pbmstream.instruments.waveforms.lines.placement import Hindsight, number_with_hindsight
from pbmstream.instruments.waveforms.lines.timing import LineTiming
from pbmstream.instruments.waveforms.setup import WaveformSetup
from pbmstream.instruments.waveforms.survey import (
    MOST_SURVEYED,
    idle_spans,
    in_blocks,
    set_up,
    time_lines,
)
from pbmstream.protocol import series
from pbmstream.protocol.scan import Scan

FIRST_SURVEY = 1 << 19  # samples; each later try takes twice as many
_ENOUGH_LINES = 24  # to learn their mean shape and their scatter from
_SAME_PERIOD = 0.01  # first lines with another period are another scan's, as for focusing
_LATER_SURVEYS = 4  # places along a trace at which its detector is tried, if its start won't do
_SETTLED_LINES = 4  # the last lines of an unfinished trace may not have been found yet


def frame_size(options: ImportOptions) -> Scan:
    if options.no_scan:
        return Scan(series.ROWS, series.COLS, 1, no_scan=True)
    if options.size is None:
        raise InputError("a waveform needs the frame's --size")
    (rows, cols), given = options.size, options.scan_fields
    options.limits.check_frame(options.scan_mode.lines(rows), cols, options.subacquisitions or 1)
    return Scan(rows, cols, 1, dwell_s=given.get("dwell_s"), serpentine="serpentine" in given)


def survey_trace(
    trace: Trace, options: ImportOptions, whole: bool = True, can_wait: bool = False
) -> WaveformSetup:
    """`whole` says that the trace ends here, and `can_wait` that TooSoon may be raised."""
    trace.require_scan()
    if options.size is None and not options.no_scan:
        trace.require_pulses()
    known = options.volts_per_electron, options.subacquisitions, options.readout
    stated = Stated(
        trace.sample_rate,
        frame_size(options),
        *known,
        _dark(trace, options),
        options.noise_profile,
        options.scan_mode,
    )
    try:
        lines = _time_lines(trace, stated, can_wait)
        hindsight, stated = _number_lines(trace, lines, stated, whole)
        setup = _survey_detector(trace, lines, hindsight, stated, can_wait)
    except InputError as error:
        trace.require_pulses()
        if trace.notes:  # they may well name the cause
            raise type(error)("; ".join([str(error), *trace.notes])) from None
        raise
    options.limits.check_frame(*setup.scan.geometry[:3])
    return setup


def _number_lines(
    trace: Trace, lines: LineTiming, stated: Stated, whole: bool
) -> tuple[Hindsight, Stated]:
    """Number the lines, using any frame ramp too. That ramp may change the stated scan mode."""
    found = number_with_hindsight(lines, stated.frame_lines, in_blocks(trace.scan_chunks()), whole)
    for channel in trace.spare_channels if whole and not stated.size.no_scan else ():
        levels = [line_level(channel, at + lines.duration / 2) for at in found.starts[:MOST_LINES]]
        paused = found.paused[:MOST_LINES]
        if frames := read_frames(channel.name, levels, paused, stated.size.rows, stated.mode):
            if frames.mode is None:
                trace.doubts.append(frames.finding)
                continue
            trace.notes.append(frames.finding.text)
            stated, blocks = stated._replace(mode=frames.mode), in_blocks(trace.scan_chunks())
            first = frames.first_line
            return number_with_hindsight(lines, stated.frame_lines, blocks, whole, first), stated
    return found, stated


def _dark(trace: Trace, options: ImportOptions) -> np.ndarray | None:
    """Read the detector's channel from the dark file: the one of the same name, or the only one."""
    if options.dark_file is None:
        return None
    with ExitStack() as stack, about(options.dark_file):
        channels = open_channels(options.dark_file, options, stack)
        named = [each for each in channels if each.name == trace.detector.name] or channels
        if len(named) > 1:
            raise InputError(f"it has no channel {trace.detector.name}, which is the detector's")
        return samples_of(named[0], 0, min(named[0].length, 4 * FIRST_SURVEY))


def _lengths() -> Iterator[int]:
    return (FIRST_SURVEY << k for k in range((MOST_SURVEYED // FIRST_SURVEY).bit_length()))


def _time_lines(trace: Trace, stated: Stated, can_wait: bool) -> LineTiming:
    best = time_lines(trace.lead[1], stated)
    for length in _lengths():
        if _ENOUGH_LINES * best.period <= length <= trace.samples:
            with suppress(InputError):
                lines = time_lines(signal := trace.read_scan(0, length), stated)
                found = number_with_hindsight(lines, stated.frame_lines, in_blocks([signal]), False)
                alike = abs(lines.period / best.period - 1) < _SAME_PERIOD
                if alike and len(found.starts) >= _ENOUGH_LINES:
                    return lines
    if can_wait and trace.samples <= MOST_SURVEYED:
        raise TooSoon
    return best


def _survey_detector(
    trace: Trace, lines: LineTiming, hindsight: Hindsight, stated: Stated, can_wait: bool
) -> WaveformSetup:
    """Survey the detector on the first lines, or on later ones if that fails, as when blanked."""
    first = max(int(hindsight.starts[0]), 0)
    spans = [(first, length) for length in _lengths()]
    later = hindsight.starts[:: -(-len(hindsight.starts) // _LATER_SURVEYS)]
    spans += [(int(start), MOST_SURVEYED) for start in later if start > first + MOST_SURVEYED / 2]
    idle = [trace.read_detector(*span) for span in idle_spans(lines, hindsight, trace.samples)]
    errors = []
    for start, stop in dict.fromkeys((at, min(at + size, trace.samples)) for at, size in spans):
        if can_wait and stop + _SETTLED_LINES * lines.period > trace.samples:
            raise TooSoon
        final = stop == trace.samples or stop - start == MOST_SURVEYED
        try:
            voltage = trace.read_detector(start, stop)
            return set_up(voltage, start, idle, lines, hindsight, stated, final)
        except InputError as error:
            errors.append(error)
    raise errors[-1]
