"""The levels of a digitised scan signal, and the pattern in which it moves between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.vectors import FLOAT_LANES, lane_sum, scaled_vector
from pbmstream.estimators.jit import brief_kernel, kernel, unsigned

_NEAR_LEVEL = 0.2  # of the swing: a traverse runs from this near one level to this near the other
_SQUARE = 0.05  # a sync signal spends less of its time than this between its levels
_SHORTEST_LINE_SAMPLES = 16
_SIMILAR = 1.15  # lines whose periods are within this factor belong to one scan
_FEWEST_RIVAL_CYCLES = 6  # of a slower pattern, for it to be preferred to a longer-lasting one
_RUN = 256  # samples that are passed over together, if the signal stays at one level
_PIECES = 256  # of a signal, in each of which the levels are measured
_LEAST_SWING = 0.05  # of the widest pattern: anything smaller is hum or crosstalk


class Traverses(NamedTuple):
    firsts: np.ndarray  # the last sample near one level
    lasts: np.ndarray  # the first sample near the other
    rising: np.ndarray
    settled: int  # the last sample near either level


class Pattern(NamedTuple):
    """A ramp or a sync pulse that repeats. Times are in samples."""

    low: float
    high: float
    period: float  # from one rise to the next
    square: bool  # a sync signal, and not a ramp
    cycles: np.ndarray  # (k, 2): where each cycle of about that period starts and ends

    @property
    def swing(self) -> float:
        return self.high - self.low

    @property
    def covered(self) -> float:
        return len(self.cycles) * self.period


def traverses(signal: np.ndarray, low: float, high: float) -> Traverses:
    near = _NEAR_LEVEL * (high - low)
    samples = np.ascontiguousarray(signal, np.float32)
    return Traverses(*_traverse(samples, low + near, high - near))


@kernel
def _traverse(
    signal: np.ndarray, low_end: float, high_end: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    below, above = np.float32(low_end), np.float32(high_end)
    found, zone, settled = [0] * 0, 0, -1
    for start in range(0, len(signal), _RUN):
        run, lows, highs, others = signal[start : start + _RUN], False, False, False
        for at in range(unsigned(len(run))):
            low, high = run[at] < below, run[at] > above
            lows, highs, others = lows | low, highs | high, others | (low == high)
        if zone and not (others or (lows if zone > 0 else highs)):
            settled = start + len(run) - 1
        elif lows or highs:
            for at in range(len(run)):
                now = 1 if run[at] > above else -1 if run[at] < below else 0
                if now:
                    if now == -zone:
                        found.extend([settled, start + at, now])
                    zone, settled = now, start + at
    table = np.array(found)
    return table[::3], table[1::3], table[2::3] > 0, settled if zone else max(len(signal) - 1, 0)


def filled(signal: np.ndarray, level: float | None = None) -> np.ndarray:
    """A scan signal that stands still where its samples are not numbers."""
    finite = np.isfinite(signal := np.ascontiguousarray(signal, np.float32))
    if finite.all():
        return signal
    if level is None:
        level = float(signal[finite].min()) if finite.any() else 0.0
    return np.where(finite, signal, np.float32(level))


def averaged(signal: np.ndarray, size: int) -> np.ndarray:
    """The mean of each `size` samples."""
    return signal if size == 1 else _averaged(np.ascontiguousarray(signal, np.float32), size)


@brief_kernel
def _averaged(signal: np.ndarray, size: int) -> np.ndarray:
    points, whole = np.empty(len(signal) // size, np.float32), size // FLOAT_LANES * FLOAT_LANES
    for index in range(len(points)):
        first, total = index * size, np.float32(0)
        if whole:
            sums = scaled_vector(signal, first, 1.0)
            for at in range(first + FLOAT_LANES, first + whole, FLOAT_LANES):
                sums = sums + scaled_vector(signal, at, 1.0)
            total = lane_sum(sums)
        for at in range(unsigned(first + whole), unsigned(first + size)):
            total += signal[at]
        points[index] = total / np.float32(size)
    return points


@brief_kernel
def without_spikes(signal: np.ndarray) -> np.ndarray:
    """The median of each three points, which leaves a ramp as it is."""
    left, middle, right, smooth = signal[:-2], signal[1:-1], signal[2:], signal.copy()
    inner = smooth[1:-1]
    for at in range(unsigned(len(inner))):
        inner[at] = min(max(middle[at], min(left[at], right[at])), max(left[at], right[at]))
    return smooth


@brief_kernel
def crossing(signal: np.ndarray, first: int, last: int, level: float) -> tuple[float, float]:
    """Where a straight line through signal[first:last + 1] reaches `level`, and its slope."""
    values, total, moment = signal[first : last + 1], 0.0, 0.0
    for at in range(len(values)):
        total, moment = total + values[at], moment + (at - (last - first) / 2) * values[at]
    slope = 12 * moment / (len(values) * (float(len(values)) ** 2 - 1))
    return (first + last) / 2 + ((level - total / len(values)) / slope if slope else 0), slope


def find_pattern(signal: np.ndarray) -> Pattern | None:
    """The repeating ramp or sync pulse that explains most of a signal, if there is one."""
    patterns: list[Pattern] = []
    for low, high in _likely_levels(signal):
        if not patterns or high - low > _LEAST_SWING * patterns[0].swing:
            patterns += _patterns(signal, low, high)
    lines = [
        pattern
        for pattern in patterns
        if not any(_is_frames_of(pattern, other) for other in patterns)
    ]
    return lines[ranked(lines)[0]] if lines else None


def ranked(patterns: Sequence[Pattern]) -> list[int]:
    """Return the patterns' indices, starting with the one most likely to be the real scan."""
    # The swing counts as well as the time, or the hum on a parked signal could outlast the lines.
    order = sorted(range(len(patterns)), key=lambda k: -patterns[k].swing * patterns[k].covered)
    for index in order[1:]:  # a scan for focusing may last longer too, but its lines are quicker
        pattern, best = patterns[index], patterns[order[0]]
        rival = pattern.swing > best.swing / 2 and len(pattern.cycles) >= _FEWEST_RIVAL_CYCLES
        if rival and pattern.square == best.square and pattern.period > 1.5 * best.period:
            order.insert(0, order.pop(order.index(index)))
    return order


def _is_frames_of(slow: Pattern, quick: Pattern) -> bool:
    """Whether one pattern is that of frames, and the other that of the lines in them."""
    if quick.period > slow.period / 4:
        return False
    inside = np.diff(np.searchsorted(quick.cycles[:, 0], slow.cycles))
    return bool(np.median(inside) >= 3)


def _likely_levels(signal: np.ndarray) -> list[tuple[float, float]]:
    """Return (low, high) pairs to try, widest first.

    They are also measured in pieces of the signal, since a piece may hold nothing but lines.
    """
    if len(signal) < _PIECES * _SHORTEST_LINE_SAMPLES:
        return []
    starts = np.arange(_PIECES) * len(signal) // _PIECES
    extremes = _extremes(signal, starts)
    fine, whole = _levels(*extremes), _levels(extremes[0].min(axis=1), extremes[1].max(axis=1))
    found: list[list[float]] = []
    for count in (1, 4, 16, 64, _PIECES):
        grouped = fine.reshape(count, -1, 2)
        levels = np.stack([grouped[..., 0].min(axis=1), grouped[..., 1].max(axis=1)], axis=1)
        levels = levels[np.diff(levels)[:, 0] > np.ptp(fine) / 100]
        found += levels.tolist() if count <= 16 or not len(levels) else [list(np.median(levels, 0))]
    distinct: list[tuple[float, float]] = []
    for low, high in sorted([whole.tolist(), *found], key=lambda pair: pair[0] - pair[1]):
        near = (high - low) / 10
        if near and not any(abs(low - a) < near and abs(high - b) < near for a, b in distinct):
            distinct.append((float(low), float(high)))
    return distinct


def _extremes(signal: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's lowest and highest levels: [0] of any sample, and [1] that last two samples."""
    pairs = signal[:-1], signal[1:]
    lows = [np.minimum.reduceat(each, starts) for each in (signal, np.maximum(*pairs))]
    highs = [np.maximum.reduceat(each, starts) for each in (signal, np.minimum(*pairs))]
    return np.array(lows, float), np.array(highs, float)


def _levels(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """(low, high) from `_extremes`: those that last two samples, unless sync pulses last one."""
    held = highs[1] - lows[1] > (highs[0] - lows[0]) / 4
    return np.where(held, (lows[1], highs[1]), (lows[0], highs[0])).T


def _patterns(signal: np.ndarray, low: float, high: float) -> list[Pattern]:
    """Between two levels: the pattern that moves for longest, the commonest, and the slowest."""
    firsts, lasts, rising, _ = traverses(signal, low, high)
    if len(firsts) < 4:
        return []
    rises, spans, patterns = np.flatnonzero(rising), lasts - firsts, []
    periods, moving = np.diff(lasts[rises]), spans[rises[1:]] + spans[rises[1:] - 1]
    taken = np.zeros(len(periods), bool)
    for weights in (moving, np.ones(len(periods)), moving * periods.astype(float)):
        chosen = _commonest(periods, weights)
        if (chosen & taken).any():
            continue
        taken |= chosen
        period = float(np.median(periods[chosen]))
        cycles = np.stack([lasts[rises[:-1]], lasts[rises[1:]]], axis=1)[chosen]
        square = bool(np.median(moving[chosen]) < max(_SQUARE * period, 3))
        pattern = Pattern(low, high, period, square, cycles)
        in_runs = np.count_nonzero(chosen[1:] & chosen[:-1]) > len(cycles) / 2
        if period < _SHORTEST_LINE_SAMPLES or not (in_runs or chosen.mean() > 0.45):
            continue  # lines come in runs, and chance agreements don't
        ends = rises[1:][chosen][:: -(-len(cycles) // 8)]
        slow = np.where(spans[ends] > spans[ends - 1], ends, ends - 1)
        if (
            _is_sync(signal, pattern)
            if square
            else _is_ramp(signal, pattern, firsts[slow], lasts[slow])
        ):
            patterns.append(pattern)
    return patterns


def _is_sync(signal: np.ndarray, pattern: Pattern) -> bool:
    """A detector's pulses, unlike sync pulses, often rise only part of the way."""
    level, cycles = pattern.low + 0.3 * pattern.swing, pattern.cycles
    sampled = cycles[:: -(-len(cycles) // 32)]
    crossings = [np.count_nonzero(np.diff(signal[a:b] > level)) for a, b in sampled]
    steady = len(cycles) > 8 and np.mean(np.abs(np.diff(cycles) / pattern.period - 1) < 0.02) > 0.9
    return bool(steady or np.mean(crossings) <= 2.5)


def _is_ramp(signal: np.ndarray, pattern: Pattern, firsts: np.ndarray, lasts: np.ndarray) -> bool:
    """Noise, unlike a ramp, has no slope on its way from one level to the other."""
    slopes = [crossing(signal, a, b, 0.0)[1] for a, b in zip(firsts, lasts, strict=True)]
    return bool(np.median(np.abs(slopes) * (lasts - firsts)) > 0.35 * pattern.swing)


def _commonest(periods: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which periods are near the one that has most weight around it."""
    order = np.argsort(periods)
    ordered, sums = periods[order], np.append(0, np.cumsum(weights[order]))
    below = np.searchsorted(ordered, ordered / _SIMILAR)
    above = np.searchsorted(ordered, ordered * _SIMILAR, "right")
    repeated = above - below >= min(3, (above - below).max())
    best = np.argmax((sums[above] - sums[below]) * repeated)
    return (periods >= ordered[below[best]]) & (periods <= ordered[above[best] - 1])
