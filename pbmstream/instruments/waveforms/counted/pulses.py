"""Pulses in a digitised detector voltage."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.simd import LANES, above_mask, lowest_bit
from pbmstream.estimators.counts.vectors import scaled_vector, store_vector
from pbmstream.estimators.jit import brief_kernel, helper, inline, kernel, signed, unsigned
from pbmstream.instruments.waveforms.readout import BLOCK

_BASELINE_SAMPLES = 1024
_EDGE = 0.5  # of the threshold: where a pulse begins and ends, so that noise on a flank adds none
_MERGED_WIDTH = 1.05  # A pulse this many times as wide as a lone one is taken to be merged.
_RUN = 32  # samples that are smoothed together, in four vector registers
_TILE = 4096  # samples that are smoothed and then searched, while they are in the L1 cache
_SMOOTHING = 0.3  # the half-window, in pulse widths

_STATE = np.dtype([(k, float) for k in ("peak", "time", "area", "valley", "valley_area", "shared")])


class Pulses(NamedTuple):
    times: np.ndarray  # of the peaks, in samples
    heights: np.ndarray
    areas: np.ndarray  # volts times samples
    shared: np.ndarray  # 1 where a neighbour overlaps

    def sizes(self, width: float) -> np.ndarray:
        """Heights in volts. Merged pulses add in area and not in height, so they go by area."""
        return _sizes(self.heights, self.areas, self.shared, width)

    def part(self, index: slice | np.ndarray) -> "Pulses":
        return Pulses(*(each[index] for each in self))

    def split(self, time: float) -> tuple["Pulses", "Pulses"]:
        """Those before that time, and the rest."""
        if self is NONE or not (cut := self.times.searchsorted(time)):
            return NONE, self
        return Pulses(*[each[:cut] for each in self]), Pulses(*[each[cut:] for each in self])


NONE = Pulses(*np.empty((4, 0)))


@brief_kernel
def _sizes(heights: np.ndarray, areas: np.ndarray, shared: np.ndarray, width: float) -> np.ndarray:
    sizes = np.empty(len(heights))
    for at in range(unsigned(len(sizes))):
        merged = (shared[at] > 0) | (areas[at] / width > _MERGED_WIDTH * heights[at])
        sizes[at] = areas[at] / width if merged else heights[at]
    return sizes


def join(parts: Iterable[Pulses]) -> Pulses:
    return Pulses(*map(np.concatenate, zip(*parts, strict=True)))


def baseline(voltage: np.ndarray) -> float:
    """The most common level: pulses pull a mean or a median towards themselves."""
    ordered = np.sort(voltage[:: max(1, len(voltage) // _BASELINE_SAMPLES)])
    return _densest_level(ordered.astype(np.float32, copy=False))


@brief_kernel
def _densest_level(ordered: np.ndarray) -> float:
    """The mean in and around the narrowest range that holds a third of the values."""
    span, start = len(ordered) // 3, 0
    for at in range(len(ordered) - span):
        if ordered[at + span] - ordered[at] < ordered[start + span] - ordered[start]:
            start = at
    low, high, total, count = float(ordered[start]), float(ordered[start + span]), 0.0, 0
    for value in ordered:
        if 2 * low - high <= value <= 2 * high - low:
            total, count = total + value, count + 1
    return total / count


class PulseFinder:
    """Takes consecutive blocks of at most BLOCK samples.

    A pulse must rise by `threshold` volts, from the baseline or from the valley before it.
    """

    def __init__(self, threshold: float, polarity: int, width: float) -> None:
        self.threshold = threshold
        # A quadratic Savitzky–Golay window, which takes off noise and keeps a peak's height.
        half = max(1, round(_SMOOTHING * width))
        taps = 3 * half * half + 3 * half - 1 - 5 * np.arange(-half, half + 1) ** 2
        self._taps = (polarity * taps / taps.sum()).astype(np.float32)
        self._before = np.zeros(2 * half, np.float32)
        self._states = np.zeros(2, _STATE)  # of the pulses, and of the dips
        self._position = -half

    @property
    def complete_before(self) -> int:
        """Every pulse that peaks before this sample has been returned."""
        state = self._states[0]
        return int(state["time"]) if state["peak"] else self._position

    def find(self, voltage: np.ndarray) -> Pulses:
        level = np.float32(baseline(voltage) if len(voltage) else 0)
        return self._search(voltage.astype(np.float32, copy=False) - level, ways=1)[0]

    def find_with_dips(self, centred: np.ndarray, last: bool) -> list[Pulses]:
        """The pulses, and those that go the wrong way."""
        if last:
            centred = np.concatenate([centred, np.zeros(2 * len(self._before), np.float32)])
        return self._search(centred, ways=2)

    def _search(self, centred: np.ndarray, ways: int) -> list[Pulses]:
        position, self._position = self._position, self._position + len(centred)
        given = self._before, centred, self._taps, position, self.threshold
        return [Pulses(*table) for table in _find(*given, self._states[:ways])]


def find_all(voltage: np.ndarray, threshold: float, polarity: int, width: float) -> Pulses:
    finder = PulseFinder(threshold, polarity, width)
    return join(finder.find(voltage[at : at + BLOCK]) for at in range(0, len(voltage), BLOCK))


@kernel
def _find(
    before: np.ndarray,
    samples: np.ndarray,
    taps: np.ndarray,
    position: int,
    threshold: float,
    states: np.ndarray,
) -> list[np.ndarray]:
    """A table of `Pulses` for each state.

    `before` holds the samples that the first windows reach back to, and is renewed for the next.
    """
    reach, ways, smooth = len(before), len(states), np.empty(max(_TILE, len(before)), np.float32)
    found, counts = np.empty((ways, len(samples) // 2 + 2, 4)), np.zeros(ways, np.int64)
    opening, start = np.concatenate((before, samples[:reach])), 0
    while start < len(samples):
        tile = smooth[: min(_TILE if start else reach, len(samples) - start)]
        _convolve(samples[start - reach :] if start else opening, taps, tile)
        for way in range(ways):
            sign, rest = np.float32(1 - 2 * way), found[way, counts[way] :]
            counts[way] += _scan(tile, sign, position + start, threshold, states[way], rest)
        start += len(tile)
    latest = samples if len(samples) > reach else opening
    for at in range(reach):
        before[at] = latest[len(latest) - reach + at]
    return [found[way, : counts[way]].T.copy() for way in range(ways)]


@inline
def _convolve(samples: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    whole = len(out) // _RUN * _RUN
    for start in range(0, whole, _RUN):
        a = b = c = d = scaled_vector(samples, start, 0.0)
        for offset in range(len(taps)):
            at, tap = start + offset, taps[unsigned(offset)]
            a, b = a + scaled_vector(samples, at, tap), b + scaled_vector(samples, at + 8, tap)
            c = c + scaled_vector(samples, at + 16, tap)
            d = d + scaled_vector(samples, at + 24, tap)
        store_vector(out, start, a)
        store_vector(out, start + 8, b)
        store_vector(out, start + 16, c)
        store_vector(out, start + 24, d)
    for start in range(whole, len(out)):
        out[start] = 0
        for offset in range(len(taps)):
            out[start] += taps[offset] * samples[start + offset]


@inline
def next_above(signal: np.ndarray, sign: np.float32, start: int, level: np.float32) -> int:
    """The first sample from `start` on at which sign·signal is above the level, or the end."""
    whole = start + (len(signal) - start) // LANES * LANES
    for at in range(start, whole, LANES):
        mask = above_mask(signal, at, sign, level)
        if mask:
            return at + lowest_bit(mask)
    for at in range(whole, len(signal)):
        if sign * signal[at] > level:
            return at
    return len(signal)


@helper
def _scan(
    smooth: np.ndarray,
    sign: np.float32,
    position: int,
    threshold: float,
    state: np.void,
    found: np.ndarray,
) -> int:
    """Put a row into `found` for each pulse that ends here, and return how many."""
    edge, dip = _EDGE * threshold, threshold
    peak, time, area = state["peak"], state["time"], state["area"]
    valley, valley_area, shared = state["valley"], state["valley_area"], state["shared"]
    count, rough = 0, np.float32(0.99 * edge)
    at = 0 if peak else next_above(smooth, sign, signed(0), rough)
    while at < len(smooth):
        x = sign * smooth[unsigned(at)]
        if x <= edge:
            if peak:
                found[count, 0], found[count, 1], found[count, 2] = time, peak, area
                found[count, 3] = shared
                count += peak > threshold
                peak = area = valley = shared = 0.0
            at = next_above(smooth, sign, at + 1, rough)
            continue
        if peak - valley > dip and x - valley > dip:  # it fell and rose again: another pulse
            found[count, 0], found[count, 1], found[count, 2] = time, peak, valley_area
            found[count, 3] = shared = 1.0
            count += 1
            peak, valley, area = 0.0, 0.0, area - valley_area
        area += x
        if x > peak and not peak - valley > dip:
            peak, time, valley = x, position + at, x
        elif x < valley:
            valley, valley_area = x, area
        at += 1
        # The same steps for the rest of a flank. With fewer cases to tell apart, they run faster.
        while at < len(smooth) and valley == peak < sign * smooth[unsigned(at)]:
            peak = valley = sign * smooth[unsigned(at)]
            area, time, at = area + peak, position + at, at + 1
        while at < len(smooth) and edge < sign * smooth[unsigned(at)] < valley:
            valley = sign * smooth[unsigned(at)]
            area = valley_area = area + valley
            at += 1
    state["peak"], state["time"], state["area"] = peak, time, area
    state["valley"], state["valley_area"], state["shared"] = valley, valley_area, shared
    return count
