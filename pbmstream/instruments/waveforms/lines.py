"""Scan lines in a digitised ramp or sync signal."""

from dataclasses import dataclass

import numpy as np

from pbmstream.errors import InputError

_LOW, _HIGH = 0.2, 0.8  # of the signal's swing; crossing from one to the other is a traverse
_POINTS_A_LINE = 4096  # a ramp is averaged down to about this
_SLOW = 0.7  # of the longest traverse: a ramp's flyback is quicker
_SQUARE = 0.05  # a sync signal spends less of its time than this between its levels
_SHORTEST_LINE = 16  # samples


@dataclass(frozen=True)
class LineTiming:
    """How a scan signal shows its lines. Times are in samples."""

    low: float
    high: float
    direction: int  # of a ramp during a line: 1 up, −1 down, 0 both in turn
    duration: float
    period: float
    sync_high: float | None  # for a sync signal, whose rise starts a line: how long it stays up
    averaging: int = 1


def _traverses(signal: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray, int]:
    """Each traverse's last sample in one zone and first in the other; the last sample in any."""
    zones = (signal > low + _HIGH * (high - low)).view(np.int8) - (
        signal < low + _LOW * (high - low)
    )
    starts = np.flatnonzero(np.diff(zones, prepend=np.int8(2)))
    ends = np.append(starts[1:], len(zones)) - 1
    inside = zones[starts] != 0
    starts, ends = starts[inside], ends[inside]
    turns = np.flatnonzero(np.diff(zones[starts]))
    return ends[turns], starts[turns + 1], int(ends[-1]) if len(ends) else max(len(zones) - 1, 0)


def _averaged(signal: np.ndarray, size: int) -> np.ndarray:
    if size == 1:
        return signal
    whole = signal[: len(signal) // size * size].reshape(-1, size)
    return np.einsum("ij->i", whole.astype(np.float32, copy=False)) / size


def _fit(signal: np.ndarray, first: int, last: int, level: float) -> tuple[float, float]:
    """Where a straight line through signal[first:last + 1] reaches `level`, and its slope."""
    values = signal[first : last + 1].astype(float)
    offsets = np.arange(len(values)) - (last - first) / 2
    slope = (offsets * values).sum() / (offsets * offsets).sum()
    return (first + last) / 2 + (level - values.mean()) / slope, slope


def _top(turn: np.ndarray, ramp_steps: np.ndarray) -> float:
    """A ramp's end. Where it rests there, the largest sample would be the noise's doing."""
    band = 5 * ramp_steps.std()
    near = turn[turn >= turn.max() - band]
    rests = len(near) > 3 * band / abs(ramp_steps.mean()) + 4
    return float(np.median(near) if rests else turn.max())


def _levels(signal: np.ndarray) -> tuple[float, float]:
    """The extremes that last two samples: a lone glitch sets none, unless it is all the sync."""
    low, high = float(signal.min()), float(signal.max())
    pairs = signal[:-1], signal[1:]
    held = float(np.maximum(*pairs).min(initial=high)), float(np.minimum(*pairs).max(initial=low))
    return held if held[1] - held[0] > (high - low) / 4 else (low, high)


def survey_lines(signal: np.ndarray) -> LineTiming:
    """Learn a scan signal's shape from a stretch that holds at least three lines."""
    low, high = _levels(signal)
    firsts, lasts, _ = _traverses(signal, low, high)
    rising = signal[lasts] > signal[firsts]
    if len(firsts) < 4:
        raise InputError(
            "the scan channel shows no ramp or sync pulses: it needs three lines or more"
        )
    period = float(np.median(np.diff(lasts[rising])))
    if period < _SHORTEST_LINE:
        raise InputError("the scan channel looks like noise, not a ramp or sync pulses")
    if (lasts - firsts).sum() < _SQUARE * (lasts[-1] - firsts[0]):
        up = float(np.median(np.diff(lasts)[rising[:-1]]))
        gate = period / 2 < up < period - 2  # a gate stays up for the line; a pulse only marks it
        return LineTiming(low, high, 1, up if gate else period, period, up)

    size = 1 << max(0, min(int(np.log2(max(period / _POINTS_A_LINE, 1))), 12))
    signal = _averaged(signal, size)
    firsts, lasts, _ = _traverses(signal, low, high)
    rising = signal[lasts] > signal[firsts]
    ramps = [signal[a : b + 1] for a, b in zip(firsts, lasts, strict=True)]
    turns = [signal[a : b + 1] for a, b in zip(lasts[:-1], firsts[1:], strict=True)]
    steps = np.diff(max(ramps, key=len))
    high = np.median([_top(t, steps) for t, up in zip(turns, rising, strict=False) if up]).item()
    low = -np.median(
        [_top(-t, steps) for t, up in zip(turns, rising, strict=False) if not up]
    ).item()
    up, down = (float(np.median((lasts - firsts)[kind])) for kind in (rising, ~rising))
    direction = 0 if min(up, down) > _SLOW * max(up, down) else 1 if up > down else -1
    lines = np.flatnonzero(rising == (direction >= 0))
    slope = np.median([abs(_fit(signal, firsts[i], lasts[i], 0)[1]) for i in lines])
    period /= 1 if direction else 2
    duration = min(float((high - low) / slope * size), period)
    return LineTiming(low, high, direction, duration, period, None, size)


class LineFinder:
    """Takes consecutive blocks whose length is a multiple of the timing's averaging."""

    def __init__(self, timing: LineTiming) -> None:
        self._timing = timing
        self._signal = np.empty(0, np.float32)
        self._position = 0  # of the signal's first point
        self._first = True

    def find(self, block: np.ndarray) -> list[float]:
        """When each line that this block reveals began, to a fraction of a sample."""
        timing, size = self._timing, self._timing.averaging
        signal = np.concatenate([self._signal, _averaged(block, size)])
        firsts, lasts, keep = _traverses(signal, timing.low, timing.high)
        starts = []
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            middle, slope = _fit(signal, first, last, (timing.low + timing.high) / 2)
            time = (self._position + middle) * size + (size - 1) / 2
            if timing.sync_high is None:
                slow = (last - first) * size > _SLOW * (_HIGH - _LOW) * timing.duration
                if slow and slope * timing.direction >= 0:
                    starts.append(time - timing.duration / 2)
            elif slope > 0:
                starts.append(time)
            elif self._first:  # the trace began with the signal up
                starts.append(time - timing.sync_high)
            self._first = False
        keep = max(keep, len(signal) - int(2 * timing.period / size))  # a parked ramp is no line
        self._signal, self._position = signal[keep:], self._position + keep
        return starts
