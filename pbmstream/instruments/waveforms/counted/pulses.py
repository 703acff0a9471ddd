"""Pulses in a digitised detector voltage."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import kernel
from pbmstream.instruments.waveforms.readout import BLOCK

_BASELINE_SAMPLES = 1024
_EDGE = 0.5  # of the threshold: where a pulse begins and ends, so that noise on a flank adds none
_MERGED_WIDTH = 1.05  # times a lone pulse's area over height
_SMOOTHING = 0.3  # the half-window, in pulse widths

_STATE = np.dtype([(k, float) for k in ("peak", "time", "area", "valley", "valley_area", "shared")])


class Pulses(NamedTuple):
    times: np.ndarray  # of the peaks, in samples
    heights: np.ndarray
    areas: np.ndarray  # volts times samples
    shared: np.ndarray  # 1 where a neighbour overlaps

    def sizes(self, width: float) -> np.ndarray:
        """Heights in volts. Merged pulses add in area and not in height, so they go by area."""
        by_area = self.areas / width
        merged = (self.shared > 0) | (by_area > _MERGED_WIDTH * self.heights)
        return np.where(merged, by_area, self.heights)

    def part(self, index: slice | np.ndarray) -> "Pulses":
        return Pulses(*(each[index] for each in self))


def join(parts: Iterable[Pulses]) -> Pulses:
    return Pulses(*map(np.concatenate, zip(*parts, strict=True)))


def baseline(voltage: np.ndarray) -> float:
    """The most common level: pulses pull a mean or a median towards themselves."""
    ordered = np.sort(voltage[:: max(1, len(voltage) // _BASELINE_SAMPLES)])
    span = len(ordered) // 3
    start = int(np.argmin(ordered[span:] - ordered[: len(ordered) - span]))
    low, high = float(ordered[start]), float(ordered[start + span])
    near = ordered[(ordered >= 2 * low - high) & (ordered <= 2 * high - low)]
    return float(near.mean(dtype=np.float64))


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
        self._state = np.zeros(1, _STATE)
        self._position = -half

    @property
    def complete_before(self) -> int:
        """Every pulse that peaks before this sample has been returned."""
        return int(self._state[0]["time"]) if self._state[0]["peak"] else self._position

    def find(self, voltage: np.ndarray, last: bool = False, centred: bool = False) -> Pulses:
        level = np.float32(0 if centred or not len(voltage) else baseline(voltage))
        closing = np.zeros(2 * len(self._before) if last else 0, np.float32)
        samples = np.concatenate(
            [self._before, voltage.astype(np.float32, copy=False) - level, closing]
        )
        self._before = samples[-len(self._before) :]
        found = _scan(samples, self._taps, self._position, self.threshold, self._state)
        self._position += len(samples) - len(self._before)
        return Pulses(*found)


def find_all(voltage: np.ndarray, threshold: float, polarity: int, width: float) -> Pulses:
    finder = PulseFinder(threshold, polarity, width)
    return join(finder.find(voltage[at : at + BLOCK]) for at in range(0, len(voltage), BLOCK))


@kernel
def _scan(
    samples: np.ndarray, taps: np.ndarray, position: int, threshold: float, states: np.ndarray
) -> np.ndarray:
    smooth = np.zeros(len(samples) - len(taps) + 1, np.float32)
    for offset, tap in enumerate(taps):
        shifted = samples[offset:]
        for i in range(len(smooth)):
            smooth[i] += tap * shifted[i]

    state, edge, dip = states[0], _EDGE * threshold, threshold
    peak, time, area = state["peak"], state["time"], state["area"]
    valley, valley_area, shared = state["valley"], state["valley_area"], state["shared"]
    found, count = np.empty((4, len(smooth) // 2 + 2)), 0
    for i in range(len(smooth)):
        x = smooth[i]
        if x <= edge:
            if peak:
                found[0, count], found[1, count], found[2, count] = time, peak, area
                found[3, count] = shared
                count += peak > threshold
                peak = area = valley = shared = 0.0
            continue
        if peak - valley > dip and x - valley > dip:  # it fell and has risen again: another pulse
            found[0, count], found[1, count], found[2, count] = time, peak, valley_area
            found[3, count] = shared = 1.0
            count += 1
            peak, valley, area = 0.0, 0.0, area - valley_area
        area += x
        if x > peak and not peak - valley > dip:
            peak, time, valley = x, position + i, x
        elif x < valley:
            valley, valley_area = x, area
    state["peak"], state["time"], state["area"] = peak, time, area
    state["valley"], state["valley_area"], state["shared"] = valley, valley_area, shared
    return found[:, :count].copy()
