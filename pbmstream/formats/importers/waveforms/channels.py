"""A waveform's channels, and those that an array file holds."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored, choose, listing
from pbmstream.protocol import series

MOST_CHANNELS = 16
_SHORTEST = 1000
_USUAL_DWELL_S, _FEWEST_SAMPLES = 2e-6, 200  # of a pixel, where there is no scan
_SHORTEST_RECORD = 16  # samples
_PROBES = 1024


class Channel(NamedTuple):
    name: str
    length: int
    read: Callable[[int, int], np.ndarray]  # from a start to a stop; NaN where there is no sample
    rate: float | None = None  # samples per second, if the file says
    delay: float = 0.0  # of its first sample, in seconds
    notes: tuple[str, ...] = ()


def held_channel(name: str, samples: np.ndarray, rate: float | None = None) -> Channel:
    return Channel(name, len(samples), lambda start, stop: samples[start:stop], rate)


def samples_per_line(options: ImportOptions, rate: float) -> int:
    """Where no signal shows the lines: of a record, or of a row that --no-scan makes up."""
    if not options.no_scan:
        return options.line_samples or 0
    dwell = options.scan_fields.get("dwell_s") or max(_USUAL_DWELL_S, _FEWEST_SAMPLES / rate)
    return round(dwell * rate * series.COLS)


def line_marks(samples: int, start: int, stop: int) -> np.ndarray:
    """The sync signal that triggered a record of so many `samples` for each line."""
    if samples < _SHORTEST_RECORD:
        raise InputError(f"--line-samples must be at least {_SHORTEST_RECORD}, not {samples}")
    return (np.arange(start, stop) % samples < samples // 8).astype(np.float32)


def stated_rate(arrays: dict[str, Stored], name: str) -> float | None:
    """PicoScope's MATLAB files have a variable for the interval, and HDF5 files an axis."""
    steps = [axis.step for axis in arrays[name].axes if axis.unit == "s"]
    if (interval := arrays.get("Tinterval")) and math.prod(interval.shape) == 1:
        steps.append(np.ravel(interval.read((slice(None),) * len(interval.shape))).item())
    return next((float(f"{1 / step:.7g}") for step in steps if step and 0 < step < 1), None)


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
    if samples := options.line_samples:
        arrays = {name: _end_to_end(array, samples) for name, array in arrays.items()}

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
            count, rate = _count(arrays[name]), stated_rate(arrays, name)
            return [
                _channel(f"channel {k}", arrays[name], k, options)._replace(rate=rate)
                for k in range(count)
            ]
        names = vectors if name in vectors else [name, *vectors]
    if not names:
        raise InputError(
            f"no array in it can be a 2×N waveform, or one channel of it; it has "
            f"{listing(arrays)}. If it holds a record for each line, give a record's length with "
            "--line-samples"
        )
    return [
        _channel(name, arrays[name], 0, options)._replace(rate=stated_rate(arrays, name))
        for name in names
    ]


def _end_to_end(array: Stored, samples: int) -> Stored:
    """A table of records that are `samples` long, as one vector. Any other array is kept."""
    if len(array.shape) != 2 or samples not in array.shape or 1 in array.shape:
        return array
    order = 1 if array.shape[1] == samples else -1

    def read(index: tuple[slice, ...]) -> np.ndarray:
        first, skipped = divmod(index[0].start, samples)
        records = (slice(first, -(-index[0].stop // samples)), slice(0, samples))[::order]
        values, absent = array.read(records), array.absent and array.absent(records)
        values = values if absent is None else np.where(absent, np.nan, values)
        return np.ravel(values, "C" if order > 0 else "F")[
            skipped : index[0].stop - first * samples
        ]

    return Stored((math.prod(array.shape),), array.dtype, read, array.alias, axes=array.axes)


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
