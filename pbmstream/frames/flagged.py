"""Pixels that their source marked as holding no measurement.

Their counts travel as zeros, and their places in the `conversion` of the rows that hold them, so
that they pass through messages and recordings unchanged. The estimators never see them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pbmstream.estimators.methods.interface import FrameCounts
from pbmstream.findings import Finding, warning
from pbmstream.frames.frame import Block
from pbmstream.protocol.scan import Scan, with_conversion


def with_flags(scan: Scan, row: int, counts: np.ndarray) -> tuple[Scan, np.ndarray]:
    """Turn rows whose flagged pixels are masked (`np.ma`) into a description and plain counts."""
    if not np.ma.isMaskedArray(counts):
        return scan, counts
    flagged = np.ma.getmaskarray(counts).any(axis=2)
    edges = np.flatnonzero(np.diff(flagged.ravel(), prepend=False, append=False))
    if not len(edges):
        return scan, np.ma.getdata(counts)
    runs = (edges + row * scan.cols).reshape(-1, 2).tolist()
    plain = np.ma.getdata(counts).copy()
    plain[flagged] = 0
    return with_conversion(scan, flagged_runs=tuple(map(tuple, runs))), plain


def without_flags(scan: Scan) -> Scan:
    """The scan as a result describes it: there, `valid` marks the flagged pixels."""
    return with_conversion(scan, flagged_runs=())


def _flagged(block: Block) -> np.ndarray:
    flagged, first = np.zeros(block.pixels, bool), block.row * block.scan.cols
    for start, stop in block.scan.conversion.flagged_runs:
        flagged[max(start - first, 0) : max(stop - first, 0)] = True
    return flagged


class FlaggedPixels:
    """A frame's flagged pixels. With none, each method returns what it was given."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        ordered = sorted(blocks, key=lambda block: block.row)
        marked = any(block.scan.conversion.flagged_runs for block in ordered)
        self._mask = np.concatenate([*map(_flagged, ordered)]) if marked else np.zeros(0, bool)
        self.count = int(self._mask.sum())
        self._left_out = 0 < self.count < len(self._mask)  # an estimator needs some pixel

    def leave_out(self, counts: FrameCounts) -> FrameCounts:
        return counts.only(~self._mask) if self._left_out else counts

    def blank(self, values: np.ndarray) -> np.ndarray:
        """A value for every pixel, NaN where flagged, from those of all pixels or of the rest."""
        if not self.count:
            return values
        full = np.full(len(self._mask), np.nan, np.float32)
        full[~self._mask] = values[~self._mask] if len(values) == len(full) else values
        return full

    def findings(self) -> Iterator[Finding]:
        if self.count:
            yield warning(
                "flagged pixels",
                f"the file holds no measurement for {self.count} pixel(s). They are NaN and marked "
                "not valid, and the beam is estimated without them.",
            )

    def digest(self) -> bytes:
        return np.packbits(self._mask).tobytes() if self.count else b""
