"""A stored array's rows in the order acquired, with what is absent or flagged masked."""

import itertools
import math
import threading
from collections.abc import Iterator

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.formats.importers.arrays.bad_pixels import flagged_pixels
from pbmstream.formats.importers.stored import Index, Stored
from pbmstream.formats.importers.unpacking import IN_MEMORY_BYTES, scratch_array
from pbmstream.instruments.binning import RowBlock

PIECE_BYTES = 1 << 26
_SLAB_PIECE_BYTES = 1 << 20  # small enough to be turned within the processor's cache
_DEEPEST_SLAB = 64  # frames: a cache line of bytes
_FEWEST_IN_A_PLANE = 30  # with so many non-zero counts in one plane, an empty one is unwritten
_FEWEST_UNWRITTEN = 4  # empty pixels at the end of the data; fewer may be chance


class RowReader:
    """`axes` is the array's order of f, y, x and n. `mask` has those axes, or only y and x."""

    def __init__(self, array: Stored, axes: str, mask: Stored | None) -> None:
        self._array, self._axes, self._mask = array, axes, mask
        self._sizes = {"f": 1} | dict(zip(axes, array.shape, strict=True))
        self._spans = {axis: [range(size)] for axis, size in self._sizes.items()}
        if array.gaps:
            self._spans |= dict(zip(axes, array.gaps.spans, strict=True))
        self._chunk = dict(zip(axes, array.chunks, strict=False))
        row_bytes = self._sizes["x"] * self._sizes["n"] * array.dtype.itemsize
        if not array.chunks and axes[0 if array.column_major else -1] == "f":
            # Each frame is spread over the whole file, so several are fetched in one pass.
            depth = max(1, min(_DEEPEST_SLAB, IN_MEMORY_BYTES // (row_bytes * self._sizes["y"])))
            self._chunk = {axis: self._sizes[axis] for axis in axes} | {"f": depth, "y": 1}
        self._step = max(1, PIECE_BYTES // row_bytes)
        if (chunk_rows := self._chunk.get("y", 1)) <= self._step:
            self._step -= self._step % chunk_rows
        # Read piece by piece, such chunks would be decompressed again for every piece.
        self._by_slab = chunk_rows > self._step or self._chunk.get("f", 1) > 1
        self._slab: tuple[int, np.ndarray] | None = None
        self._lock = threading.Lock()  # an archive is unpacked by whichever thread reads first
        if array.gaps and self._spans["n"] != [range(self._sizes["n"])]:
            raise InputError(f"every pixel lacks some of its sub-acquisitions: {array.gaps.cause}")
        self._end = self._end_of_data()

    @property
    def frames(self) -> list[range]:
        """The frames of which the file holds anything."""
        stop = self._end[0] + 1
        return [range(span.start, min(span.stop, stop)) for span in self._spans["f"]]

    def blocks(self, frame: int) -> Iterator[RowBlock]:
        """Rows with no usable pixel are left out. Other rows are masked where there is none."""
        held = used = False
        for row, stop in self._pieces():
            values, absent = self._read(frame, row, stop)
            unusable = flagged_pixels(values, self._array.no_data) | self._masked(frame, row, stop)
            if absent is not None:
                unusable |= absent.any(axis=2)
            held |= absent is None or not absent.all()
            if frame == self._end[0]:
                unusable.reshape(-1)[max(self._end[1] - row * self._sizes["x"], 0) :] = True
            try:
                counts = as_counts(
                    np.where(unusable[..., None], 0, values) if unusable.any() else values
                )
            except InputError as error:
                raise InputError(f"in frame {frame}, from row {row} on, {error}") from None
            usable = np.flatnonzero(np.diff(~unusable.all(axis=1), prepend=False, append=False))
            for first, last in usable.reshape(-1, 2).tolist():
                part, flags, used = counts[first:last], unusable[first:last, :, None], True
                if flags.any():
                    part = np.ma.masked_array(part, np.broadcast_to(flags, part.shape))
                yield RowBlock(frame, row + first, part)
        gaps, unfinished = self._array.gaps, self._array.unfinished
        if held and not used and (gaps or unfinished):
            cause = gaps.cause if gaps else "its writer has not closed the file"
            raise NoUsablePixel(
                f"every pixel of frame {frame} is flagged or lacks sub-acquisitions: {cause}"
            )
        if not used and self._sizes["f"] == 1:
            raise NoUsablePixel("every pixel is flagged")

    def _pieces(self) -> list[tuple[int, int]]:
        return [
            (row, min(row + self._step, span.stop))
            for span in self._spans["y"]
            for row in span[:: self._step]
        ]

    def _index(self, frames: slice, rows: slice, axes: str = "") -> Index:
        return tuple({"f": frames, "y": rows}.get(a, slice(None)) for a in axes or self._axes)

    def _upright(self, piece: np.ndarray) -> np.ndarray:
        """(rows, cols, n), from one frame's piece as it is stored."""
        piece = piece.transpose([self._axes.index(a) for a in "fyxn" if a in self._axes])
        return piece[0] if "f" in self._axes else piece

    def _read(self, frame: int, row: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        rows = slice(row, stop)
        index = self._index(slice(frame, frame + 1), rows)
        with self._lock:
            if self._by_slab:
                first, slab = self._slab_with(frame)
                values = slab[self._index(slice(frame - first, frame - first + 1), rows)]
            else:
                values = self._array.read(index)
            absent = self._array.absent(index) if self._array.absent else None
        return self._upright(values), None if absent is None else self._upright(absent)

    def _slab_with(self, frame: int) -> tuple[int, np.ndarray]:
        """The frames that share this one's chunks, each chunk decompressed once."""
        depth = self._chunk.get("f", 1)
        first = frame - frame % depth
        if self._slab and self._slab[0] == first:
            return self._slab
        self._slab = None
        frames = range(first, min(first + depth, self._sizes["f"]))
        box = [frames if axis == "f" else range(self._sizes[axis]) for axis in self._axes]
        order = sorted(range(len(box)), key=lambda axis: self._axes[axis] != "f")
        slab = scratch_array(tuple(len(box[axis]) for axis in order), self._array.dtype)
        slab = slab.transpose(np.argsort(order))  # indexed as stored, with each frame together
        sides = [self._chunk[axis] for axis in self._axes]
        for axis in reversed(range(len(sides))):  # as many whole chunks at a time as fit a piece
            sides[axis] *= max(1, _SLAB_PIECE_BYTES // (math.prod(sides) * slab.itemsize))
            sides[axis] = min(sides[axis], len(box[axis]))
        starts = [[*range(0, len(span), side)] for span, side in zip(box, sides, strict=True)]
        down = self._axes.index("y")  # rows that the file lacks are never asked for
        starts[down] = [row for span in self._spans["y"] for row in span[:: sides[down]]]
        for corner in itertools.product(*starts):
            within = tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
            parts = (span[part] for span, part in zip(box, within, strict=True))
            slab[within] = self._array.read(tuple(slice(part.start, part.stop) for part in parts))
        self._slab = (first, slab)
        return self._slab

    def _masked(self, frame: int, row: int, stop: int) -> np.ndarray | bool:
        if self._mask is None:
            return False
        frames, rows = slice(frame, frame + 1), slice(row, stop)
        image_axes = "".join(axis for axis in self._axes if axis in "yx")
        with self._lock:
            if len(self._mask.shape) > 2:
                whole = self._upright(self._mask.read(self._index(frames, rows)))
                return np.asarray(whole.any(axis=2))
            flags = self._mask.read(self._index(frames, rows, image_axes)) != 0
        return flags if image_axes == "yx" else flags.T

    def _end_of_data(self) -> tuple[int, int]:
        """The frame and the pixel at which the data stop.

        A writer that stops early leaves the rest of its last chunks as zeros, which the file
        can't tell from vacuum. Where it is known to have stopped, those zeros are no data.
        """
        array, whole = self._array, (self._sizes["f"] - 1, self._sizes["y"] * self._sizes["x"])
        last = tuple(slice(size - 1, size) for size in array.shape)
        if not array.unfinished and (not array.absent or array.absent(last) is None):
            return whole
        for frame in (f for span in reversed(self._spans["f"]) for f in reversed(span)):
            for row, stop in reversed(self._pieces()):
                values, absent = self._read(frame, row, stop)
                counted = values != 0 if absent is None else (values != 0) & ~absent
                if len(found := np.flatnonzero(counted.any(axis=2))):
                    if _lacks_last_planes(counted):
                        return frame, 0
                    end = row * self._sizes["x"] + int(found[-1]) + 1
                    to_row_end = -end % self._sizes["x"]
                    return frame, end + to_row_end * (to_row_end < _FEWEST_UNWRITTEN)
        return whole


def _lacks_last_planes(counted: np.ndarray) -> bool:
    """As when the writer saves a whole image for each sub-acquisition, and stopped part-way."""
    return not counted[..., -1].any() and counted[..., 0].sum() >= _FEWEST_IN_A_PLANE


class NoUsablePixel(InputError):
    """One frame has no usable pixel. The others of its series may be sound."""
