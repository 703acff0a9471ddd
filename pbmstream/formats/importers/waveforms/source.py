"""A stored waveform, as frames."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored
from pbmstream.formats.importers.waveforms.channels import Channel, array_channels
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.converter import WaveformConverter
from pbmstream.instruments.waveforms.survey import WaveformSetup, review, set_up
from pbmstream.protocol.scan import INSTRUMENT_WARNINGS, Scan


def open_digitiser(path: Path, options: ImportOptions) -> "WaveformSource":
    with ExitStack() as stack:
        source = WaveformSource(open_channels(path, options, stack), options, owner := ExitStack())
        owner.push(stack.pop_all())
        return source


def frame_size(options: ImportOptions) -> Scan:
    if options.size is None:
        raise InputError("a waveform needs the frame's --size")
    options.limits.check_frame(*options.size, options.subacquisitions or 1)
    return Scan(*options.size, 1, dwell_s=options.scan_fields.get("dwell_s"))


def set_up_trace(trace: Trace, options: ImportOptions) -> WaveformSetup:
    """From the first stretch that will do: in another, the beam may have been blanked."""
    trace.require_scan()
    if options.size is None:
        trace.require_pulses()
    size, rate, errors = frame_size(options), trace.sample_rate, []
    for voltage, signal, beat in trace.stretches():
        try:
            setup = set_up(
                voltage,
                signal,
                rate,
                size,
                options.volts_per_electron,
                options.subacquisitions,
                beat,
            )
        except InputError as error:
            errors.append(str(error))
        else:
            options.limits.check_frame(size.rows, size.cols, setup.scan.subacquisitions)
            return setup
    trace.require_pulses()
    raise InputError(errors[0])


def describe_scan(setup: WaveformSetup, options: ImportOptions, warnings: list[str]) -> Scan:
    """The surveyed scan, with more warnings and what the user stated."""
    # The survey has used a stated dwell; on a curved ramp, only part of it is counted.
    stated = {name: value for name, value in options.scan_fields.items() if name != "dwell_s"}
    texts = list(dict.fromkeys(setup.scan.meta.get(INSTRUMENT_WARNINGS, []) + warnings))
    meta = setup.scan.meta | ({INSTRUMENT_WARNINGS: texts} if texts else {})
    return replace(options, scan_fields=stated).describe(replace(setup.scan, meta=meta))


def describe_setup(trace: Trace, setup: WaveformSetup, options: ImportOptions) -> list[str]:
    scan = setup.scan
    return [
        f"{trace.detector.name} is the detector: "
        f"{'positive' if setup.polarity > 0 else 'negative'} pulses "
        f"{setup.pulse_width / trace.sample_rate:.2g} s wide, "
        f"{setup.volts_per_electron:.3g} V per electron "
        f"({'given' if options.volts_per_electron else 'fitted'}); "
        f"{trace.scan and trace.scan.name} shows {'serpentine' if scan.serpentine else 'raster'} "
        f"lines, a dwell of {scan.dwell_s:.4g} s, {scan.subacquisitions} sub-acquisitions",
        *trace.notes,
        *setup.notes,
    ]


class WaveformSource:
    """Reads the trace twice: first to judge all of it and to number its lines, then to count."""

    frame_count: int | None = None

    def __init__(
        self, channels: list[Channel] | dict[str, Stored], options: ImportOptions, stack: ExitStack
    ) -> None:
        if options.size:
            frame_size(options)
        if isinstance(channels, dict):
            channels = array_channels(channels, options)
        with ExitStack() as own:
            self._trace = trace = Trace(channels, options, own)
            given = options.volts_per_electron is not None
            self._setup = review(set_up_trace(trace, options), trace.chunks(), given, whole=True)
            self.scan = describe_scan(self._setup, options, trace.warnings)
            self.notes = describe_setup(trace, self._setup, options)
            stack.push(own.pop_all())
        self.close = stack.close

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        converter = WaveformConverter(self._setup)
        for chunk in self._trace.chunks():
            yield from converter.feed(*chunk)
        yield from converter.finish()
