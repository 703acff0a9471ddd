"""Arrays that are stored in chunks, of which some may never have been written."""

import math
from collections.abc import Iterable

import numpy as np

from pbmstream.formats.importers.stored import Gaps, Index, Stored


def positions(index: Index, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The places along each axis that an index picks."""
    whole = (*index, *[slice(None)] * (len(shape) - len(index)))
    return [np.arange(*part.indices(size)) for part, size in zip(whole, shape, strict=True)]


def merged(ranges: Iterable[range]) -> list[range]:
    spans: list[range] = []
    for each in sorted(filter(None, ranges), key=lambda span: span.start):
        if spans and each.start <= spans[-1].stop:
            spans[-1] = range(spans[-1].start, max(spans[-1].stop, each.stop))
        else:
            spans.append(each)
    return spans


def chunk_count(shape: tuple[int, ...], chunks: tuple[int, ...]) -> int:
    return math.prod(-(-size // side) for size, side in zip(shape, chunks, strict=True))


def with_only(array: Stored, chunks: tuple[int, ...], written: np.ndarray, cause: str) -> Stored:
    """The array, lacking all but the chunks whose grid coordinates are the rows of `written`."""
    written = written[np.argsort(written[:, 0], kind="stable")]
    leading = np.ascontiguousarray(written[:, 0])

    def absent(index: Index) -> np.ndarray | None:
        cells = [at // side for at, side in zip(positions(index, array.shape), chunks, strict=True)]
        if not all(map(len, cells)):
            return None
        touched = [np.unique(along, return_inverse=True) for along in cells]
        first, last = np.searchsorted(leading, (cells[0][0], cells[0][-1] + 1))
        near = written[first:last]
        for axis, (numbers, _) in enumerate(touched):
            near = near[np.isin(near[:, axis], numbers)]
        lacking = np.ones([len(numbers) for numbers, _ in touched], bool)
        lacking[tuple(np.searchsorted(t[0], near[:, k]) for k, t in enumerate(touched))] = False
        if not lacking.any():
            return None
        for axis, (_, spread) in enumerate(touched):
            lacking = lacking.take(spread, axis)
        return lacking

    spans = tuple(
        merged(range(k * side, min((k + 1) * side, size)) for k in np.unique(along).tolist())
        for along, side, size in zip(written.T, chunks, array.shape, strict=True)
    )
    return array._replace(absent=absent, gaps=Gaps(cause, spans))
