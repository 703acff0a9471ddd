"""Make a rising sync signal from an active-low one, or from a ramp's flybacks."""

from typing import NamedTuple

import numpy as np

from pbmstream.instruments.waveforms.lines.scan_signal import Pattern, averaged

_LAG_PARTS = 256  # of a line: a shorter step than this is lost in the ramp's noise
_LAG_POINTS = 4


class Edges(NamedTuple):
    """With a `lag`, the sync signal is how far the ramp has moved in so many points."""

    sign: int = 1
    lag: int = 0
    ceiling: float = np.inf  # the flyback between frames may be steeper than those between lines

    def sync(self, points: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """`before` are the `lag` points that came before these."""
        if not self.lag or not len(points):
            return points if self.sign > 0 else -points
        before = np.full(self.lag, points[0]) if before is None else before
        earlier = np.concatenate([before, points])[: len(points)]
        return (self.sign * (points - earlier)).clip(0, self.ceiling)


def flyback_edges(signal: np.ndarray, pattern: Pattern) -> tuple[Edges, int]:
    """Return the Edges that turn a sawtooth's flybacks into pulses, and the samples per point."""
    size = 1 << int(np.log2(np.clip(pattern.period / _LAG_PARTS / _LAG_POINTS, 1, 4096)))
    points = averaged(signal, size)
    moves = points[_LAG_POINTS:] - points[:-_LAG_POINTS]
    cycles = [moves[start:stop] for start, stop in pattern.cycles // size if start < len(moves)]
    down, up = np.median([(-each.min(), each.max()) for each in cycles], axis=0)
    # The steepest part of a flyback may be brief, so the pulses are cut at half of it.
    return Edges(1 if up > down else -1, _LAG_POINTS, float(max(up, down)) / 2), size
