"""The recent samples of a live source, which a survey can go back to."""

import bisect
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.formats.importers.waveforms.channels import Channel
from pbmstream.instruments.waveforms.lines.scan_signal import Pattern, filled, find_pattern
from pbmstream.instruments.waveforms.readout import BLOCK

_POOL_S = 1e-6  # a scan signal is searched in steps of this, as no line is nearly so short
_LARGEST_POOL = 128  # samples
_FEWEST_POINTS = 1 << 14  # a short stretch is searched in smaller steps, to give about so many


class LostSamples(NamedTuple):
    """Marks a gap in the blocks. `samples` is its length in each channel, or None if unknown."""

    samples: int | None = None


class History:
    """Holds samples `start` to `stop`. It reads no further than a `loss` until it is resumed."""

    def __init__(self, blocks: Iterable[np.ndarray | LostSamples], sample_rate: float) -> None:
        self._coming = iter(blocks)
        self._blocks: list[np.ndarray] = []
        self._starts: list[int] = []
        self.start = self.stop = self.channel_count = 0
        self.loss: LostSamples | None = None
        self.ended = False
        self._pool = min(1 << max(int(sample_rate * _POOL_S), 1).bit_length(), _LARGEST_POOL)

    def reach(self, stop: int) -> int:
        """Wait for the samples before `stop`, and return how far they have come."""
        while self.stop < stop and not self.ended and self.loss is None:
            if (block := next(self._coming, None)) is None:
                self.ended = True
            elif isinstance(block, LostSamples):
                self.loss = block
            elif block.size:
                self._blocks.append(block)
                self._starts.append(self.stop)
                self.channel_count, self.stop = len(block), self.stop + block.shape[1]
        return min(stop, self.stop)

    def resume(self) -> None:
        self.start = self.stop = self.stop + ((self.loss and self.loss.samples) or 0)
        self._blocks, self._starts, self.loss = [], [], None

    def forget(self, before: int) -> None:
        if (spare := bisect.bisect_right(self._starts, before) - 1) > 0:
            del self._blocks[:spare], self._starts[:spare]
            self.start = self._starts[0]

    def pieces(self, start: int, stop: int) -> list[np.ndarray]:
        """Those samples, as (channels, samples) views of the blocks that they came in."""
        first = max(bisect.bisect_right(self._starts, start) - 1, 0)
        return [
            self._blocks[k][:, max(start - self._starts[k], 0) : stop - self._starts[k]]
            for k in range(first, bisect.bisect_left(self._starts, stop))
        ]

    def read(self, channel: int, start: int, stop: int) -> np.ndarray:
        parts = [each[channel] for each in self.pieces(start, stop)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])

    def channels(self, start: int, stop: int, rate: float | None = None) -> list[Channel]:
        def read(number: int, first: int, last: int) -> np.ndarray:
            return self.read(number, start + first, min(start + last, stop))

        numbers = range(self.channel_count)
        return [Channel(f"channel {k}", stop - start, partial(read, k), rate) for k in numbers]

    def pattern(self, channel: int, start: int, stop: int) -> Pattern | None:
        """Any lines in a stretch, timed roughly. This is far quicker than samples come."""
        pool = min(self._pool, 2 << (max(stop - start, 0) // _FEWEST_POINTS).bit_length())
        points = [np.empty(0, np.float32)]
        with np.errstate(over="ignore", invalid="ignore"):
            for at in range(start, stop, BLOCK):
                samples = self.read(channel, at, min(at + BLOCK, stop))
                points.append(_envelope(samples.astype(np.float32), pool))
        if (found := find_pattern(filled(np.concatenate(points)))) is None:
            return None
        cycles = start + found.cycles * (pool // 2)
        return found._replace(period=float(np.diff(cycles).mean()), cycles=cycles)


@kernel
def _envelope(samples: np.ndarray, pool: int) -> np.ndarray:
    """The lowest and the highest of each `pool` samples, which keeps the briefest sync pulse."""
    points = np.empty((len(samples) // pool, 2), np.float32)
    # Floats' bits sort as integers once the negative ones are flipped, and that loop vectorises.
    bits, found = samples.view(np.int32), points.view(np.int32)
    for index in range(len(points)):
        own, low, high = bits[index * pool :], np.int32(2**31 - 1), np.int32(-(2**31))
        for at in range(unsigned(pool)):
            key = np.int32(own[at] ^ (own[at] >> 31 & 0x7FFFFFFF))
            low, high = min(low, key), max(high, key)
        falls = int(samples[index * pool] > samples[(index + 1) * pool - 1])
        found[index, falls] = low ^ (low >> 31 & 0x7FFFFFFF)
        found[index, 1 - falls] = high ^ (high >> 31 & 0x7FFFFFFF)
    return points.ravel()
