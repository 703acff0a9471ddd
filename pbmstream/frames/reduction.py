"""All that is kept of rows' counts, taken in one visit while each stretch is in the cache."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.histograms import (
    Histograms,
    blank_histograms,
    fill_histograms,
    flattened,
    row_digests,
    trimmed,
    window,
    with_more_room,
)
from pbmstream.estimators.counts.lags import LAG_COLUMNS, lag_sums
from pbmstream.estimators.counts.scattered import addresses, array_at
from pbmstream.estimators.diagnostics.dwell_profile import PARTS, dwell_profiles
from pbmstream.estimators.jit import kernel, signed
from pbmstream.protocol.scan import Scan

_STRETCH_COUNTS = 1 << 17


class Reduced(NamedTuple):
    histograms: Histograms
    digests: np.ndarray
    profiles: np.ndarray
    lags: np.ndarray


def reduce_rows(pieces: Sequence[np.ndarray], scan: Scan) -> Reduced:
    """`pieces` hold consecutive rows of unsigned counts, and may lie anywhere in memory."""
    widest = max(piece.itemsize for piece in pieces)
    return reduce_batches([pieces], sum(map(len, pieces)), scan, widest)


def reduce_batches(
    batches: Iterable[Sequence[np.ndarray]], rows: int, scan: Scan, widest: int = 2
) -> Reduced:
    """As `reduce_rows`, one batch in memory at a time. No count is over `widest` bytes wide."""
    cols, n, done = scan.cols, scan.subacquisitions, 0
    histograms = blank_histograms(rows * cols, n, widest)
    by_row = (
        np.empty(rows, np.uint64),
        np.empty((rows, PARTS), np.int64),
        np.empty((rows, LAG_COLUMNS)),
    )
    for batch in batches:
        dtype = max((piece.dtype for piece in batch), key=lambda each: each.itemsize)
        dtype = dtype.newbyteorder("=")
        pieces = [np.ascontiguousarray(piece, dtype) for piece in batch]
        start, stop = done, done + sum(map(len, pieces))
        if stop > rows or any(piece.shape[1:] != (cols, n) for piece in pieces):
            raise ValueError(f"these are not {rows} rows of {cols} pixels with {n} counts each")
        given = flattened(np.empty(0, dtype)), addresses(pieces), start, cols, n, scan.pixels
        while (done := _reduce(*given, done, histograms, *by_row)) < stop:
            histograms = with_more_room(histograms, done * cols)
    if done < rows:
        raise ValueError(f"only {done} of {rows} rows were given")
    return Reduced(trimmed(histograms), *by_row)


@kernel
def _reduce(
    like: np.ndarray,
    places: np.ndarray,
    start: int,
    cols: int,
    n: int,
    frame_pixels: int,
    row: int,
    histograms: Histograms,
    digests: np.ndarray,
    profiles: np.ndarray,
    lags: np.ndarray,
) -> int:
    """Go on from `row` while the histograms have room. Return the first row that is not done.

    The first piece begins with row `start`.
    """
    row_size = cols * n
    for piece in range(len(places)):
        counts = array_at(like, places[piece, 0], places[piece, 1])
        stop = start + len(counts) // row_size
        while row < stop:
            last = min(row + max(_STRETCH_COUNTS // row_size, 1), stop)
            stretch = counts[(row - start) * row_size : (last - start) * row_size]
            part = window(histograms, row * cols, last * cols)
            if fill_histograms(stretch, n, signed(0), part) < (last - row) * cols:
                return row
            its_digests = row_digests(part, cols)
            its_profiles = dwell_profiles(stretch, cols, n)
            its_lags = lag_sums(stretch, part.bursts, cols, frame_pixels)
            for index in range(last - row):  # assigning slices takes seconds to compile
                digests[row + index] = its_digests[index]
                for column in range(PARTS):
                    profiles[row + index, column] = its_profiles[index, column]
                for column in range(LAG_COLUMNS):
                    lags[row + index, column] = its_lags[index, column]
            row = last
        start = stop
    return row
