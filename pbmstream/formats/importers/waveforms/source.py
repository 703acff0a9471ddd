"""A stored waveform, as frames."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from pbmstream.findings import Finding, note
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored
from pbmstream.formats.importers.waveforms.channels import Channel, array_channels
from pbmstream.formats.importers.waveforms.count_series import CountSeries
from pbmstream.formats.importers.waveforms.digitisers import open_channels
from pbmstream.formats.importers.waveforms.survey import frame_size, survey_trace
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.converter import DescribedRow, WaveformConverter, convert
from pbmstream.instruments.waveforms.setup import WaveformSetup
from pbmstream.number_text import duration, prefixed
from pbmstream.protocol.scan import Scan, with_findings


def open_digitiser(path: Path, options: ImportOptions) -> "StoredWaveform | CountSeries":
    with ExitStack() as stack:
        channels = open_channels(path, options, stack)
        if options.no_scan and (counts := CountSeries.stored(channels, options)):
            counts.close = stack.pop_all().close
            return counts
        source = StoredWaveform(channels, options, owner := ExitStack())
        owner.push(stack.pop_all())
        return source


class WaveformSource:
    """What stored and live waveforms share. `scan` describes the rows that were given out last."""

    frame_count: int | None = None
    scan: Scan

    def __init__(self, options: ImportOptions) -> None:
        self._options = options
        self.notes: list[Finding] = []

    def _begin(self, trace: Trace, setup: WaveformSetup) -> None:
        self._doubts, scan = trace.doubts, setup.scan
        self.scan = self._as_stated(scan)
        height, parts = "", "boxes of samples"
        if setup.readout == "counted":
            origin = "given" if self._options.volts_per_electron else "fitted"
            height, parts = (
                f", {setup.volts_per_electron:.3g} V per electron ({origin})",
                "sub-acquisitions",
            )
        kind = "serpentine" if scan.serpentine else "raster"
        lines = f"{trace.scan and trace.scan.name} shows {kind} lines"
        read = (
            f"{trace.detector.name} is the detector: "
            f"{'positive' if setup.polarity > 0 else 'negative'} pulses "
            f"{duration(setup.pulse_width / trace.sample_rate)} wide{height}; "
            f"{'there is no scan' if scan.no_scan else lines}, a dwell of "
            f"{prefixed(scan.dwell_s or 0, 's', 4)}, {scan.subacquisitions} {parts}"
        )
        self.notes += map(note, (read, *trace.notes, *setup.notes))

    def _as_stated(self, scan: Scan) -> Scan:
        # The survey has used a stated dwell; on a curved ramp, only part of it is counted.
        fields = {k: value for k, value in self._options.scan_fields.items() if k != "dwell_s"}
        described = replace(self._options, scan_fields=fields).describe(scan)
        return with_findings(described, self._doubts)

    def _rows(
        self, converter: WaveformConverter, rows: Iterable[DescribedRow]
    ) -> Iterator[RowBlock]:
        described, told = None, set()
        for block, scan, _ in rows:
            if scan is not described:
                described, self.scan = scan, self._as_stated(scan)
                told |= {*map(_subject, scan.conversion.findings)}
            yield block
        # A fault that left no row to carry it would otherwise go unsaid.
        self.notes += [each for each in converter.findings if _subject(each) not in told]


def _subject(finding: Finding) -> tuple[str, float | None]:
    return finding.cause, finding.values.get("first_place")


class StoredWaveform(WaveformSource):
    """Reads the scan signal through first, to number the lines with hindsight."""

    def __init__(
        self, channels: list[Channel] | dict[str, Stored], options: ImportOptions, stack: ExitStack
    ) -> None:
        super().__init__(options)
        if options.size:
            frame_size(options)
        if isinstance(channels, dict):
            channels = array_channels(channels, options)
        with ExitStack() as own:
            self.trace = Trace(channels, options, own)
            self.setup = survey_trace(self.trace, options)
            self._begin(self.trace, self.setup)
            stack.push(own.pop_all())
        self.close = stack.close

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        converter = WaveformConverter(self.setup)
        return self._rows(converter, convert(converter, self.trace.chunks()))
