"""One electron's height, from a stored waveform."""

from contextlib import ExitStack
from pathlib import Path

from pbmstream.estimators.counts.validation import as_positive
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.waveforms.calibration import GainFit, fit_gain
from pbmstream.instruments.waveforms.known_current import fit_gain_at_current
from pbmstream.instruments.waveforms.line_reader import LineReader
from pbmstream.instruments.waveforms.pulse_shape import survey_pulses
from pbmstream.instruments.waveforms.survey import learn_shapes, with_dwell
from pbmstream.protocol.scan import ELEMENTARY_CHARGE

_ANY_COLS = 64  # only the time in lines matters here, and not how it is divided


def calibrate_gain(path: Path, options: ImportOptions, current_pa: float | None = None) -> GainFit:
    """From the peaks of the pulse heights, or from the mean current where they have none.

    Without a current the fit may be `blurred`, and is then not to be trusted.
    """
    with ExitStack() as stack:
        trace = Trace(open_channels(path, options, stack), options, stack)
        if current_pa is None:
            return fit_gain(survey_pulses(trace.lead[0]))
        trace.require_scan()
        particles = as_positive("current_pa", current_pa) * 1e-12 / ELEMENTARY_CHARGE
        particles_a_sample = particles / trace.sample_rate
        voltage, signal, beat = next(trace.stretches())
        cols = options.size[1] if options.size else _ANY_COLS
        timing, shape = learn_shapes(voltage, signal, cols, beat)
        if dwell_s := options.scan_fields.get("dwell_s") if options.size else None:
            timing = with_dwell(timing, dwell_s, trace.sample_rate)
        lines = LineReader(timing, shape, shape.smallest).read_all(trace.chunks())
        return fit_gain_at_current(lines, shape, particles_a_sample)
