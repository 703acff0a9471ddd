"""One electron's height, from a stored waveform."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from pbmstream.estimators.counts.validation import as_positive
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.survey import frame_size, survey_trace
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.waveforms.choice import Stated
from pbmstream.instruments.waveforms.counted.gain_fit import GainFit, fit_gain
from pbmstream.instruments.waveforms.counted.known_current import fit_gain_at_current
from pbmstream.instruments.waveforms.counted.line_reader import LineReader, ReadLine
from pbmstream.instruments.waveforms.counted.pulse_shape import NoPulses, survey_pulses
from pbmstream.instruments.waveforms.lines.placement import Hindsight, LinePlacer
from pbmstream.instruments.waveforms.readout import BLOCK
from pbmstream.instruments.waveforms.survey import MOST_SURVEYED, time_lines
from pbmstream.protocol.scan import ELEMENTARY_CHARGE, Scan

_ANY_SIZE = Scan(1, 64, 1)  # only the time in lines matters here, and not how it is divided


def calibrate_gain(path: Path, options: ImportOptions, current_pa: float | None = None) -> GainFit:
    """From the peaks of the pulse heights, or from the mean current where they have none.

    Without a current the fit may be `blurred`, and is then not to be trusted.
    """
    with ExitStack() as stack:
        trace = Trace(open_channels(path, options, stack), options, stack)
        voltage, signal = trace.lead
        shape = survey_pulses(voltage[:MOST_SURVEYED])
        if current_pa is None:
            return fit_gain(shape)
        trace.require_scan()
        particles = as_positive("current_pa", current_pa) * 1e-12 / ELEMENTARY_CHARGE
        size = frame_size(options) if options.size else _ANY_SIZE
        timing = time_lines(signal, Stated(trace.sample_rate, size))

        def lines() -> Iterator[ReadLine]:
            placer = LinePlacer(timing, size.rows, Hindsight())
            reader = LineReader(timing, shape, shape.smallest)
            for start in range(0, trace.samples + 1, BLOCK):
                voltage, signal = trace.read(start, min(start + BLOCK, trace.samples))
                found = placer.find(signal, last := len(signal) < BLOCK)
                yield from reader.feed(voltage, found, placer.pending_from, last)[0]

        return fit_gain_at_current(lines(), shape, particles / trace.sample_rate)


def has_single_pulses(path: Path, options: ImportOptions) -> bool:
    """Whether it can be counted, once one electron's height is known."""
    if options.readout != "auto":
        return options.readout == "counted"
    with ExitStack() as stack:
        trace = Trace(open_channels(path, options, stack), options, stack)
        try:
            stated = options.volts_per_electron or survey_pulses(trace.lead[0]).heights.mean()
        except NoPulses:
            return False
        trial = replace(options, volts_per_electron=float(stated), size=options.size or (64, 64))
        return survey_trace(trace, trial).readout == "counted"
