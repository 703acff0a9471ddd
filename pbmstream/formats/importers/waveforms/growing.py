"""A raw binary waveform that is still being written, as rows."""

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel
from pbmstream.formats.importers.waveforms.raw import raw_layout
from pbmstream.formats.importers.waveforms.roles import WINDOW
from pbmstream.formats.importers.waveforms.source import (
    describe_scan,
    describe_setup,
    frame_size,
    set_up_trace,
)
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.converter import WaveformConverter
from pbmstream.instruments.waveforms.scan_signal import find_beat
from pbmstream.instruments.waveforms.survey import WaveformSetup, review
from pbmstream.protocol.scan import Scan

_FIRST_SURVEY = 1 << 19  # samples; each later try waits for twice as many
_MOST_HELD = 8 * WINDOW
_FEWEST_CYCLES = 8  # of the scan signal, unless the file ends sooner


class GrowingWaveform:
    """Takes the file's bytes from its start, cut anywhere.

    `scan` is None until enough lines and pulses have come to learn from, and its `meta` gains
    warnings as they are found. `notes` only grows.
    """

    def __init__(self, options: ImportOptions) -> None:
        self._options, self._layout = options, raw_layout(options)
        if options.sample_rate is None:
            raise InputError("raw binary doesn't state its sample rate: give --sample-rate")
        if options.scan_file or self._layout.channels < 2:
            raise InputError("a file that is followed must hold the scan signal as well")
        frame_size(options)
        self._held, self._to_skip, self._next_try = bytearray(), self._layout.header, _FIRST_SURVEY
        self._running: tuple[WaveformSetup, WaveformConverter, list[int]] | None = None
        self.scan: Scan | None = None
        self.notes: list[str] = []

    def feed(self, data: bytes) -> list[RowBlock]:
        skipped = min(self._to_skip, len(data))
        self._to_skip -= skipped
        self._held += data[skipped:]
        while not self._running and len(self._held) >= self._next_try * self._layout.stride:
            self._try_survey()
        return self._convert(last=False)

    def finish(self) -> list[RowBlock]:
        if not self._running:
            self._survey(len(self._held) // self._layout.stride, last=True)
        return self._convert(last=True)

    def _try_survey(self) -> None:
        """At set lengths, so that the counts don't depend on how the bytes arrive."""
        try:
            self._survey(self._next_try, last=False)
        except InputError:
            if self._next_try < _MOST_HELD:
                self._next_try *= 2
            elif any(find_beat(each.astype(np.float32)) for each in self._samples(_MOST_HELD)):
                raise
            else:  # the scan has not begun
                del self._held[: _MOST_HELD // 2 * self._layout.stride]

    def _samples(self, count: int) -> np.ndarray:
        return self._layout.decode(self._held[: count * self._layout.stride])

    def _survey(self, count: int, last: bool) -> None:
        def channel(number: int, samples: np.ndarray) -> Channel:
            return Channel(f"channel {number}", count, lambda start, stop: samples[start:stop])

        channels = [channel(*each) for each in enumerate(self._samples(count))]
        options, trace = self._options, Trace(channels, self._options)
        setup = set_up_trace(trace, options)
        setup = review(setup, trace.chunks(), options.volts_per_electron is not None, whole=last)
        if len(setup.starts) < _FEWEST_CYCLES and not last and count < _MOST_HELD:
            raise InputError("too few lines have come")
        roles = [channels.index(each) for each in (trace.detector, trace.scan) if each]
        self._running = setup, WaveformConverter(setup), roles
        self.scan = describe_scan(setup, options, [])
        self.notes += describe_setup(trace, setup, options)

    def _convert(self, last: bool) -> list[RowBlock]:
        if not self._running:
            return []
        setup, converter, roles = self._running
        count = len(self._held) // self._layout.stride
        blocks = converter.feed(*self._samples(count)[roles])
        del self._held[: count * self._layout.stride]
        blocks += converter.finish() if last else []
        self.scan = describe_scan(setup, self._options, converter.warnings)
        return blocks
