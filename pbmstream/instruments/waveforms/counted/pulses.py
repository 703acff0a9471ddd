"""Pulses in a digitised detector voltage."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.instruments.waveforms.readout import BLOCK

_BASELINE_SAMPLES = 1024
_EDGE = 0.5  # of the threshold: where a pulse begins and ends, so that noise on a flank adds none
_MERGED_WIDTH = 1.05  # times a lone pulse's area over height
_TILE = 2048  # samples that are smoothed together, and stay in the first cache
_RUN = 32  # samples that are passed over together, if they hold no pulse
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

    def split(self, time: float) -> tuple["Pulses", "Pulses"]:
        """Those before that time, and the rest."""
        if not (cut := self.times.searchsorted(time)):
            return NONE, self
        return Pulses(*[each[:cut] for each in self]), Pulses(*[each[cut:] for each in self])


NONE = Pulses(*np.empty((4, 0)))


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
        self._states = np.zeros((2, 1), _STATE)  # of the pulses, and of the dips
        self._position = -half

    @property
    def complete_before(self) -> int:
        """Every pulse that peaks before this sample has been returned."""
        state = self._states[0, 0]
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
        smooth = _smooth(self._before, centred, self._taps)
        self._before = np.append(self._before, centred[-len(self._before) :])[-len(self._before) :]
        position, self._position = self._position, self._position + len(centred)
        return [
            Pulses(*_scan(smooth, np.float32(sign), position, self.threshold, state))
            for sign, state in zip((1, -1)[:ways], self._states, strict=False)
        ]


def find_all(voltage: np.ndarray, threshold: float, polarity: int, width: float) -> Pulses:
    finder = PulseFinder(threshold, polarity, width)
    return join(finder.find(voltage[at : at + BLOCK]) for at in range(0, len(voltage), BLOCK))


@kernel
def _smooth(before: np.ndarray, samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """`before` holds the samples that the first windows reach back to."""
    smooth, reach = np.empty(len(samples), np.float32), len(before)
    head = np.concatenate((before, samples[: max(_TILE, reach)]))
    for start in range(0, len(samples), max(_TILE, reach)):
        tile = smooth[start : start + max(_TILE, reach)]
        source = samples[start - reach :] if start else head
        tile[:] = 0
        for offset in range(len(taps)):
            shifted, tap = source[offset:], taps[offset]
            for at in range(unsigned(len(tile))):
                tile[at] += tap * shifted[at]
    return smooth


@kernel
def _scan(
    smooth: np.ndarray, sign: np.float32, position: int, threshold: float, states: np.ndarray
) -> np.ndarray:
    state, edge, dip = states[0], _EDGE * threshold, threshold
    peak, time, area = state["peak"], state["time"], state["area"]
    valley, valley_area, shared = state["valley"], state["valley_area"], state["shared"]
    found, count, rough = np.empty((4, len(smooth) // 2 + 2)), 0, np.float32(0.99 * edge)
    for start in range(0, len(smooth), _RUN):
        run, raised = smooth[start : start + _RUN], np.int32(0)
        if not peak and len(run) == _RUN:
            for at in range(unsigned(_RUN)):
                raised |= sign * run[at] > rough
            if not raised:
                continue
        for at in range(len(run)):
            x = sign * run[unsigned(at)]
            if x <= edge:
                if peak:
                    found[0, count], found[1, count], found[2, count] = time, peak, area
                    found[3, count] = shared
                    count += peak > threshold
                    peak = area = valley = shared = 0.0
                continue
            if peak - valley > dip and x - valley > dip:  # it fell and rose again: another pulse
                found[0, count], found[1, count], found[2, count] = time, peak, valley_area
                found[3, count] = shared = 1.0
                count += 1
                peak, valley, area = 0.0, 0.0, area - valley_area
            area += x
            if x > peak and not peak - valley > dip:
                peak, time, valley = x, position + start + at, x
            elif x < valley:
                valley, valley_area = x, area
    state["peak"], state["time"], state["area"] = peak, time, area
    state["valley"], state["valley_area"], state["shared"] = valley, valley_area, shared
    return found[:, :count].copy()
