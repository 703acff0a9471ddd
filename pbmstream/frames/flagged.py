"""Pixels that their source marked as holding no measurement.

Their counts travel as zeros, and their places in the `meta` of the rows that hold them, so that
they pass through messages and recordings unchanged. The estimators never see them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.frames.frame import Block
from pbmstream.protocol.scan import Scan

# [first, stop) pairs of row·cols + column, with the columns in the order acquired.
FLAGGED_RUNS = "flagged_pixel_runs"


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
    return replace(scan, meta=scan.meta | {FLAGGED_RUNS: runs}), plain


def without_flags(scan: Scan) -> Scan:
    """The scan as a result describes it: there, `valid` marks the flagged pixels."""
    if FLAGGED_RUNS not in scan.meta:
        return scan
    return replace(scan, meta={k: v for k, v in scan.meta.items() if k != FLAGGED_RUNS})


def _flagged(block: Block) -> np.ndarray:
    flagged = np.zeros(block.histograms.pixels, bool)
    runs, first = block.scan.meta.get(FLAGGED_RUNS), block.row * block.scan.cols
    for run in runs if isinstance(runs, list) else ():
        if isinstance(run, list) and len(run) == 2 and all(type(end) is int for end in run):
            flagged[max(run[0] - first, 0) : max(run[1] - first, 0)] = True
    return flagged


class FlaggedPixels:
    """Those of a frame's blocks. With none flagged, each method returns what it was given."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        ordered = sorted(blocks, key=lambda block: block.row)
        marked = any(FLAGGED_RUNS in block.scan.meta for block in ordered)
        self._mask = np.concatenate([*map(_flagged, ordered)]) if marked else np.zeros(0, bool)
        self.count = int(self._mask.sum())
        self._left_out = 0 < self.count < len(self._mask)  # an estimator needs some pixel

    def leave_out(self, histograms: Histograms, steps: np.ndarray) -> tuple[Histograms, np.ndarray]:
        """The other pixels, and the dwells between them: the beam wanders on across a gap."""
        if not self._left_out:
            return histograms, steps
        kept, lengths = ~self._mask, np.diff(histograms.offsets)
        entries = np.repeat(kept, lengths)
        rest = Histograms(
            histograms.values[entries],
            histograms.repeats[entries],
            np.concatenate([[0], np.cumsum(lengths[kept])]),
            histograms.totals[kept],
            histograms.bursts[kept],
            histograms.zeros[kept],
        )
        times = np.cumsum(steps, dtype=float)[kept]
        return rest, np.diff(times, prepend=times[0] - 1).astype(steps.dtype)

    def blank(self, values: np.ndarray) -> np.ndarray:
        """A value for every pixel, NaN where flagged, from those of all pixels or of the rest."""
        if not self.count:
            return values
        full = np.full(len(self._mask), np.nan, np.float32)
        full[~self._mask] = values[~self._mask] if len(values) == len(full) else values
        return full

    def warnings(self) -> list[str]:
        if not self.count:
            return []
        return [
            f"flagged pixels: the file holds no measurement for {self.count} pixel(s). They are "
            "NaN and marked not valid, and the beam is estimated without them."
        ]

    def digest(self) -> bytes:
        return np.packbits(self._mask).tobytes() if self.count else b""
