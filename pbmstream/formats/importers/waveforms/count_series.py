"""A plain series of counts, in equal bins of time, as the rows of a stream with no scan."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pbmstream.errors import InputError
from pbmstream.findings import note
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import Channel
from pbmstream.formats.importers.waveforms.history import LostSamples
from pbmstream.instruments.binning import RowBlock
from pbmstream.number_text import prefixed
from pbmstream.protocol import series
from pbmstream.protocol.scan import Scan

_BINS = 100  # in a pixel, unless stated
_ROW_S = 2e-3  # about as long as the row of a waveform
_FEWEST_COLS = 16
_CHUNK = 1 << 20
_MOST_COUNT = np.iinfo(np.uint16).max
_MOST_CORRELATION = 0.3  # from bin to bin: a pulse spans several samples, and a burst one bin


def are_counts(samples: np.ndarray, options: ImportOptions) -> bool:
    """Whether (channels, samples) is one series of whole numbers from 0 up that holds no pulses."""
    if len(samples) > 1 or options.readout == "analogue" or options.volts_per_electron:
        return False
    values = samples[0].astype(float)
    if len(values) < 2 or values.min() != 0 or (values != np.rint(values)).any():
        return False
    values -= values.mean()
    return bool(values[1:] @ values[:-1] <= _MOST_CORRELATION * (values @ values))


class CountSeries:
    """A last row that is not whole is left out, and so is each row that lost a bin."""

    frame_count: int | None = None

    def __init__(
        self,
        items: Iterable[np.ndarray | LostSamples],
        options: ImportOptions,
        stated_rate: float | None = None,
    ) -> None:
        self._items, self.dropped_lines = items, 0
        self.close: Callable[[], None] = lambda: None
        bins, rate = options.subacquisitions or _BINS, options.sample_rate or stated_rate
        if not (dwell_s := options.scan_fields.get("dwell_s") or (rate and bins / rate)):
            raise InputError("a series of counts needs --sample-rate, its bins per second")
        cols = min(max(round(_ROW_S / dwell_s), _FEWEST_COLS), series.COLS)
        self.scan = options.describe(Scan(series.ROWS, cols, bins, dwell_s=dwell_s))
        self.notes = [
            note(f"it is taken for counts, in bins of {prefixed(dwell_s / bins, 's', 4)}")
        ]

    @classmethod
    def stored(cls, channels: list[Channel], options: ImportOptions) -> "CountSeries | None":
        """None if the channels hold anything else."""
        chunks = _Chunks(channels[0])
        first = next(iter(chunks), None) if len(channels) == 1 else None
        counts = first is not None and are_counts(first, options)
        return cls(chunks, options, channels[0].rate) if counts else None

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        length = self.scan.cols * self.scan.subacquisitions
        held, place, skip = np.empty(0, np.uint16), 0, 0
        for item in self._items:
            if isinstance(item, LostSamples):
                reached = len(held) + (item.samples or length) - skip
                rows = max(-(-reached // length), 0)
                held, skip = held[:0], rows * length - reached
                place, self.dropped_lines = place + rows, self.dropped_lines + rows
                continue
            values, skip = item[0, skip:], max(skip - item.shape[1], 0)
            if not ((values >= 0) & (values <= _MOST_COUNT) & (values == np.rint(values))).all():
                raise InputError(
                    f"it began as counts, but after bin {place * length} it holds other values. "
                    "If it is a voltage, give --readout analogue or --volts-per-electron"
                )
            held = np.append(held, values.astype(np.uint16))
            while len(held) >= length:
                row, held = held[:length], held[length:]
                yield RowBlock(*divmod(place, series.ROWS), row.reshape(1, self.scan.cols, -1))
                place += 1


class _Chunks:
    """A channel's samples, as often as they are asked for."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def __iter__(self) -> Iterator[np.ndarray]:
        length = self._channel.length
        for start in range(0, length, _CHUNK):
            yield self._channel.read(start, min(start + _CHUNK, length))[None]
