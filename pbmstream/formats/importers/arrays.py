"""A stored array of counts, as frames."""

import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.formats.importers.axes import as_axes, axes_notes, infer_axes
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored, choose, listing, matching
from pbmstream.formats.importers.waveforms import is_waveform
from pbmstream.instruments.binning import RowBlock
from pbmstream.protocol.scan import Scan

_SAMPLE_ELEMENTS = 1 << 23
_PIECE_BYTES = 1 << 26
_FEWEST_KEPT = 8  # along an axis that is thinned for the sample
_GREY_MEAN, _GREY_DISPERSION, _GREY_ELEMENTS = 5, 0.7, 1000


def _sample(array: Stored) -> np.ndarray:
    """Even slices of the longest axes, enough to judge the whole by."""
    steps = [1] * len(array.shape)
    excess = math.prod(array.shape) / _SAMPLE_ELEMENTS
    for axis in np.argsort(array.shape)[::-1]:
        steps[axis] = max(1, min(math.ceil(excess), array.shape[axis] // _FEWEST_KEPT))
        excess /= steps[axis]
    return np.asarray(array.read(tuple(slice(None, None, step) for step in steps)))


def _could_be_counts(array: Stored) -> bool:
    try:
        as_counts(_sample(array).reshape(1, 1, -1))
    except InputError:
        return False
    return True


def _find(arrays: dict[str, Stored], variable: str | None) -> str:
    cubes = matching(arrays, variable, lambda a: len(a.shape) in (3, 4) and all(a.shape))
    if variable is None and len(cubes) > 1:
        cubes = [name for name in cubes if _could_be_counts(arrays[name])] or cubes
    if variable is not None or cubes:
        name = choose(arrays, variable, cubes, "the counts")
        if name in cubes:
            return name
        arrays = {name: arrays[name]}
    if any(is_waveform(array) for array in arrays.values()):
        advice = "For a digitiser's waveform in volts, give --sample-rate and --size"
    elif {"eta", "dose_std", "valid"} <= arrays.keys():
        raise InputError("it is a result already: see `pbmstream export` and `inspect`")
    else:
        advice = "A picture's grey levels are not time-resolved counts"
    raise InputError(
        f"counts need 3 axes (rows, cols, n), or 4 for a series, and it has "
        f"{listing(arrays)}. {advice}"
    )


def _refuse_grey_levels(counts: np.ndarray, axis: int) -> None:
    if counts.size < _GREY_ELEMENTS or counts.shape[axis] < 2:
        return
    mean, variance = counts.mean(), counts.var(axis=axis, ddof=1, dtype=np.float32).mean()
    if mean > _GREY_MEAN and variance < _GREY_DISPERSION * mean:
        raise InputError(
            f"its values average {mean:.3g} and vary by only {variance**0.5:.2g} within a pixel, "
            "less than counted electrons can: they look like grey levels, or have an offset"
        )


def _unused(options: ImportOptions) -> list[str]:
    flags = {
        "--size": options.size,
        "--subacquisitions": options.subacquisitions,
        "--channel": options.channels,
        "--volts-per-electron": options.volts_per_electron,
    }
    given = ", ".join(flag for flag, value in flags.items() if value)
    return [f"{given} had no effect: only time tags and waveforms are binned"] if given else []


class ArraySource:
    def __init__(self, arrays: dict[str, Stored], options: ImportOptions, stack: ExitStack) -> None:
        name = _find(arrays, options.variable)
        self._array, self.close, self._lock = arrays[name], stack.close, threading.Lock()
        shape, sample = self._array.shape, _sample(self._array)
        try:
            as_counts(sample.reshape(-1, *sample.shape[-2:]))
        except InputError as error:  # a place within the sample would mislead
            raise InputError(f"{name}: {str(error).partition(' at (')[0]}") from None
        self._axes = (
            as_axes(options.axes, len(shape)) if options.axes else infer_axes(sample, shape)
        )
        _refuse_grey_levels(sample, self._axes.index("n"))
        sizes = dict(zip(self._axes, shape, strict=True))
        self.scan = options.describe(Scan(sizes["y"], sizes["x"], sizes["n"]))
        self.frame_count: int | None = sizes.get("f", 1)
        self.notes = [*self._array.notes, *_unused(options)]
        if options.axes:
            self.notes += axes_notes(sample, self._axes)
        else:
            self.notes.append(
                f"took {name} {shape} as --axes {self._axes}: its mean is flat along the axis of "
                f"{sizes['n']} sub-acquisitions. The others are assumed to be "
                f"{'frames, ' * ('f' in sizes)}rows and columns, in that order"
            )

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        scan, axes = self.scan, self._axes
        row_bytes = scan.cols * scan.subacquisitions * self._array.dtype.itemsize
        step = max(1, _PIECE_BYTES // row_bytes)
        order = [axes.index(axis) for axis in "fyxn" if axis in axes]
        for number in range(self.frame_count or 0) if frame is None else [frame]:
            for row in range(0, scan.rows, step):
                wanted = {"f": slice(number, number + 1), "y": slice(row, row + step)}
                with self._lock:  # an archive is unpacked by whichever thread reads first
                    piece = self._array.read(tuple(wanted.get(axis, slice(None)) for axis in axes))
                piece = piece.transpose(order)
                try:
                    counts = as_counts(piece[0] if "f" in axes else piece)
                except InputError as error:
                    raise InputError(f"in frame {number}, from row {row} on, {error}") from None
                yield RowBlock(number, row, counts)
