"""A waveform's channels, and those that an array file holds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored, choose, listing

MOST_CHANNELS = 16
_SHORTEST = 1000
_PROBES = 1024


class Channel(NamedTuple):
    name: str
    length: int
    read: Callable[[int, int], np.ndarray]  # from a start to a stop; NaN where there is no sample
    rate: float | None = None  # samples per second, if the file says
    delay: float = 0.0  # of its first sample, in seconds
    notes: tuple[str, ...] = ()


def describe(channels: Sequence[Channel]) -> str:
    return "; ".join(
        f"{each.name}: {each.length} samples" + (f" at {_rate(each.rate)}" if each.rate else "")
        for each in channels[:MOST_CHANNELS]
    )


def _rate(rate: float) -> str:
    power = int(np.clip(np.log10(rate * 1.000001) // 3, 0, 3))
    return f"{rate / 1000**power:.5g} {('', 'k', 'M', 'G')[power]}S/s"


def _count(array: Stored) -> int:
    """How many channels an array can be; 0 if it is no waveform."""
    shape = (*array.shape, 1)[:2] if len(array.shape) in (1, 2) else (0,)
    return min(shape) if min(shape) <= MOST_CHANNELS and max(shape) >= _SHORTEST else 0


def is_waveform(array: Stored) -> bool:
    return _count(array) > 0


def array_channels(arrays: dict[str, Stored], options: ImportOptions) -> list[Channel]:
    """The rows or columns of one array, or else every long vector."""

    def having(counts: range) -> list[str]:
        return [name for name, a in arrays.items() if _count(a) in counts and not a.alias]

    vectors, stacked = having(range(1, 2)), having(range(2, 3))
    if not stacked and len(vectors) < 2:
        stacked = having(range(3, MOST_CHANNELS + 1))
    names = vectors
    if options.variable is not None or stacked:
        name = choose(arrays, options.variable, stacked, "a 2×N waveform")
        if not is_waveform(arrays[name]):
            raise InputError(f"{name} has the shape {arrays[name].shape}, and a waveform is 2×N")
        if _count(arrays[name]) > 1:
            count = _count(arrays[name])
            return [_channel(f"channel {k}", arrays[name], k, options) for k in range(count)]
        names = vectors if name in vectors else [name, *vectors]
    if not names:
        raise InputError(
            f"no array in it can be a 2×N waveform, or one channel of it; it has {listing(arrays)}"
        )
    return [_channel(name, arrays[name], 0, options) for name in names]


def _channel(name: str, array: Stored, number: int, options: ImportOptions) -> Channel:
    length, absent = max(array.shape), array.absent

    def index(start: int, stop: int) -> tuple[slice, ...]:
        span, own = slice(start, stop), slice(number, number + 1)
        return tuple(span if size == length else own for size in array.shape)

    def unwritten(start: int, stop: int) -> np.ndarray | None:
        return None if absent is None else absent(index(start, stop))

    def read(start: int, stop: int) -> np.ndarray:
        samples, missing = np.ravel(array.read(index(start, stop))), unwritten(start, stop)
        return samples if missing is None else np.where(np.ravel(missing), np.nan, samples)

    def holds(sample: int) -> bool:
        missing = unwritten(sample, sample + 1)
        return missing is None or not missing.any()

    if holds(length - 1):
        return Channel(name, length, read, notes=array.notes)
    # Samples that are there are read in pieces, however many. A size merely declared has a limit.
    declared = length * _count(array) * array.dtype.itemsize
    options.limits.check("memory_bytes", declared, f"the size in bytes that {name} declares")
    step = -(-length // _PROBES)
    written = next((at + step for at in reversed(range(0, length, step)) if holds(at)), 0)
    note = f"the end of the waveform, from about sample {written} of {length}, was never written"
    return Channel(name, min(written, length), read, notes=(*array.notes, note))
