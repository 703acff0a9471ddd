"""A stored array of counts, as frames."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.findings import Finding, note
from pbmstream.formats.importers.arrays.axes import as_axes, check_order, settle_axes
from pbmstream.formats.importers.arrays.bad_pixels import find_mask, is_mask
from pbmstream.formats.importers.arrays.grey_levels import refuse_grey_levels
from pbmstream.formats.importers.arrays.named_axes import named_orders, stated_scales
from pbmstream.formats.importers.arrays.row_reader import NoUsablePixel, RowReader
from pbmstream.formats.importers.arrays.sampling import take_sample
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.stored import Stored, check_any_order, choose, listing, matching
from pbmstream.formats.importers.waveforms import is_waveform
from pbmstream.instruments.binning import RowBlock
from pbmstream.protocol.scan import Scan, with_findings


def _checked_sample(name: str, array: Stored, options: ImportOptions) -> np.ndarray:
    """Nothing is read of an array whose declared size is over a limit."""
    orders = [as_axes(options.axes, len(array.shape))] if options.axes else named_orders(array.axes)
    if len(orders) == 1:
        check_order(array.shape, array.dtype, orders[0], options.limits)
    else:
        check_any_order(name, array.shape, options.limits)
    chunk_bytes = math.prod(array.chunks) * array.dtype.itemsize
    options.limits.check("memory_bytes", chunk_bytes, f"the size in bytes of a chunk of {name}")
    return take_sample(array)


def _fault(sample: np.ndarray) -> str:
    """Why these are not counts. A place within the sample would mislead."""
    try:
        as_counts(sample.reshape(1, 1, -1))
    except InputError as error:
        return str(error).partition(" at (")[0]
    return ""


def _could_be_counts(name: str, array: Stored, options: ImportOptions) -> bool:
    with suppress(InputError):  # one that can't be read is not to be passed over in silence
        return not is_mask(name) and not _fault(_checked_sample(name, array, options))
    return True


def _find(arrays: dict[str, Stored], options: ImportOptions) -> str:
    variable = options.variable
    cubes = matching(arrays, variable, lambda a: len(a.shape) in (3, 4) and all(a.shape))
    if variable is None and len(cubes) > 1:
        cubes = [name for name in cubes if _could_be_counts(name, arrays[name], options)] or cubes
    if variable is not None or cubes:
        name = choose(arrays, variable, cubes, "the counts")
        if name in cubes:
            return name
        arrays = {name: arrays[name]}
    if {"eta", "dose_std", "valid"} <= arrays.keys():
        raise InputError("it is a result already: see `pbmstream export` and `inspect`")
    if any(array.broken_link for array in arrays.values()):
        advice = "Put the files that it points to beside it"
    elif any(len(array.shape) in (3, 4) for array in arrays.values()):
        advice = "No counts have been written to it yet"
    elif any(len(array.shape) > 4 for array in arrays.values()):
        advice = "Save one detector's counts by themselves, without the further axes"
    elif any(is_waveform(array) for array in arrays.values()):
        advice = "For a digitiser's waveform in volts, give --sample-rate and --size"
    else:
        advice = "A picture's grey levels are not time-resolved counts"
    raise InputError(
        f"counts need 3 axes (rows, cols, n), or 4 for a series, and it has "
        f"{listing(arrays)}. {advice}"
    )


def _unused(options: ImportOptions) -> list[str]:
    flags = {
        "--size": options.size,
        "--subacquisitions": options.subacquisitions,
        "--channel": options.channels,
        "--scan-channel": options.scan_channel,
        "--scan-file": options.scan_file,
        "--lag": options.lag_s,
        "--markers": options.markers,
    }
    given = ", ".join(flag for flag, value in flags.items() if value)
    return [f"{given} had no effect: only time tags and waveforms are binned"] if given else []


def _absences(arrays: dict[str, Stored], array: Stored) -> list[str]:
    notes = []
    if array.gaps:
        notes.append(f"{array.gaps.cause}: those pixels are marked not valid")
    if links := {name: other for name, other in arrays.items() if other.broken_link}:
        notes.append(f"it also has {listing(links, 3)}")
    return notes


class ArraySource:
    def __init__(self, arrays: dict[str, Stored], options: ImportOptions, stack: ExitStack) -> None:
        name = _find(arrays, options)
        array, self.close = arrays[name], stack.close
        sample = _checked_sample(name, array, options)
        if fault := _fault(sample):
            raise InputError(f"{name}: {fault}")
        refuse_grey_levels(sample, array.shape)
        axes, as_named, axis_notes = settle_axes(name, array, sample, options.axes)
        check_order(array.shape, array.dtype, axes, options.limits)
        sizes = dict(zip(axes, array.shape, strict=True))
        scan, scale_notes = Scan(sizes["y"], sizes["x"], sizes["n"]), list[Finding]()
        if array.axes and as_named:
            scales, scale_notes = stated_scales(
                dict(zip(axes, array.axes, strict=True)), sizes["n"]
            )
            scan = replace(scan, **scales)
        image = tuple(size for axis, size in sizes.items() if axis in "yx")
        mask, mask_notes = find_mask(arrays, name, image)
        self._rows = RowReader(array, axes, arrays[mask] if mask else None)
        self.frame_count: int | None = sizes.get("f", 1)
        self.written_frames = self._rows.frames
        texts = [*array.notes, *_absences(arrays, array), *_unused(options)]
        if unwritten := sizes.get("f", 1) - sum(map(len, self.written_frames)):
            texts.append(f"{unwritten} of its {sizes['f']} frames hold no data, and are left out")
        self.notes = [*map(note, texts), *axis_notes, *scale_notes, *mask_notes]
        self.scan = with_findings(options.describe(scan), self.notes)

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        """A frame with no usable pixel is an error, which waits until the others are given."""
        errors = []
        for number in itertools.chain(*self.written_frames) if frame is None else [frame]:
            try:
                yield from self._rows.blocks(number)
            except NoUsablePixel as error:
                errors.append(error)
        if errors:
            raise errors[0]
