"""The beam against time, over seconds or hours, in constant memory."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

_LEVELS = ((0.02, 60), (1.0, 3600), (60.0, 86400))  # seconds a bin, and seconds kept
_MOST_POINTS = 500
_GAP = 5  # times the usual spacing: the scan had stopped, so the line breaks
_SHORTEST_GAP_S = 0.5

Runs = list[dict[str, list[float]]]


@dataclass(slots=True)
class _Bin:
    index: int
    pixels: int = 0
    time_sum: float = 0.0
    value_sum: float = 0.0
    error_sum: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf


class History:
    def __init__(self) -> None:
        self._levels = [deque[_Bin](maxlen=round(kept / width)) for width, kept in _LEVELS]

    def add(self, time: float, values: np.ndarray, errors: np.ndarray) -> None:
        value_sum, error_sum = float(values.sum()), float(errors.sum())
        if not math.isfinite(value_sum + error_sum):
            return
        lowest, highest = float(values.min()), float(values.max())
        for (width, _), bins in zip(_LEVELS, self._levels, strict=True):
            if not bins or bins[-1].index != int(time / width):
                bins.append(_Bin(int(time / width)))
            last = bins[-1]
            last.pixels += values.size
            last.time_sum += time * values.size
            last.value_sum += value_sum
            last.error_sum += error_sum
            last.lowest, last.highest = min(last.lowest, lowest), max(last.highest, highest)

    def runs(self, now: float, window_s: float) -> Runs:
        level = next((i for i, (_, kept) in enumerate(_LEVELS) if kept >= window_s), -1)
        rows = [
            (b.pixels, b.time_sum, b.value_sum, b.error_sum, b.lowest, b.highest)
            for b in self._levels[level]
            if now - window_s <= b.time_sum / b.pixels <= now + 1
        ]
        return as_runs(np.array(rows, float).reshape(-1, 6), now, window_s)


def as_runs(
    table: np.ndarray, origin: float, span: float, shortest_gap: float = _SHORTEST_GAP_S
) -> Runs:
    """Unbroken runs of points: the time from `origin`, mean, mean error, lowest and highest.

    `table` has a row for each bin, in time order: its pixels, the sums over them of time, value
    and error, and its lowest and highest values.
    """
    if not len(table):
        return []
    slots = np.floor(table[:, 1] / table[:, 0] / (span / _MOST_POINTS))
    starts = np.flatnonzero(np.diff(slots, prepend=-1))
    pixels, *sums = np.add.reduceat(table[:, :4], starts).T
    time, mean, error = sums / pixels
    columns = {
        "time": time - origin,
        "mean": mean,
        "error": error,
        "lowest": np.minimum.reduceat(table[:, 4], starts),
        "highest": np.maximum.reduceat(table[:, 5], starts),
    }
    steps = np.diff(time, prepend=time[0])
    breaks = np.flatnonzero(steps > max(_GAP * float(np.median(steps)), shortest_gap))
    runs = np.split(np.arange(len(time)), breaks)
    return [{name: column[run].tolist() for name, column in columns.items()} for run in runs]
