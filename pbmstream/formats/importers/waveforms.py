"""A stored two-channel waveform, as frames."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored, choose, matching
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.converter import WaveformConverter, survey_waveform

_SHORTEST = 1000
_CHUNK, _SURVEY_SAMPLES = 1 << 21, 1 << 23
_ROUGHNESS_LAG = 32  # samples: longer than a pulse, and far shorter than a line


def is_waveform(array: Stored) -> bool:
    return len(array.shape) == 2 and min(array.shape) == 2 and max(array.shape) >= _SHORTEST


class Trace:
    """A 2×N or N×2 array, read as (detector, scan signal)."""

    def __init__(self, arrays: dict[str, Stored], options: ImportOptions) -> None:
        fitting = matching(arrays, options.variable, is_waveform)
        name = choose(arrays, options.variable, fitting, "a 2×N waveform")
        self._array, self.detector_channel = arrays[name], 0
        if name not in fitting:
            raise InputError(f"{name} has the shape {self._array.shape}, and a waveform is 2×N")
        if options.channels not in ((), (0,), (1,)):
            raise InputError("a waveform's --channel is the detector's: 0 or 1")
        self.samples = max(self._array.shape)
        self.lead = self.read(0, _SURVEY_SAMPLES)
        first = options.channels[0] if options.channels else int(np.argmax(_roughness(self.lead)))
        if first:
            self.detector_channel, self.lead = 1, self.lead[::-1]

    def read(self, start: int, count: int) -> np.ndarray:
        span, both = slice(start, start + count), slice(None)
        across = self._array.shape[0] == 2
        samples = self._array.read((both, span)) if across else self._array.read((span, both)).T
        return np.asarray(samples[::-1] if self.detector_channel else samples, np.float32)


def _roughness(channels: np.ndarray) -> np.ndarray:
    """How often each channel jumps by a fifth of its range: pulses do so far more than lines."""
    jumps = np.abs(np.diff(channels[:, ::_ROUGHNESS_LAG], axis=1))
    return (jumps > np.ptp(channels, axis=1, keepdims=True) / 5).mean(axis=1)


class WaveformSource:
    frame_count: int | None = None

    def __init__(self, arrays: dict[str, Stored], options: ImportOptions, stack: ExitStack) -> None:
        if options.size is None or options.sample_rate is None:
            raise InputError("a waveform needs the frame's --size as well as its --sample-rate")
        self._trace, self.close = Trace(arrays, options), stack.close
        self._setup = setup = survey_waveform(
            *self._trace.lead,
            sample_rate=options.sample_rate,
            rows=options.size[0],
            cols=options.size[1],
            dwell_s=options.scan_fields.get("dwell_s"),
            volts_per_electron=options.volts_per_electron,
            subacquisitions=options.subacquisitions,
        )
        self.scan = scan = options.describe(setup.scan)
        self.notes = [
            f"channel {self._trace.detector_channel} is the detector: "
            f"{'positive' if setup.polarity > 0 else 'negative'} pulses "
            f"{setup.pulse_width / options.sample_rate:.2g} s wide, "
            f"{setup.volts_per_electron:.3g} V an electron "
            f"({'given' if options.volts_per_electron else 'fitted'}); "
            f"{'serpentine' if scan.serpentine else 'raster'} lines, "
            f"a dwell of {scan.dwell_s:.4g} s, {scan.subacquisitions} sub-acquisitions"
        ]

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        converter = WaveformConverter(self._setup)
        for start in range(0, self._trace.samples, _CHUNK):
            yield from converter.feed(*self._trace.read(start, _CHUNK))
        yield from converter.finish()
