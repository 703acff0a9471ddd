"""The tail and the afterpulses, from how pairs of electrons fall off with the lag between them.

A tail τ puts τ·(1 − q)²·q^(k−1)/2 of a burst's pairs at lag k, where q = e^(−1/τ). Pairs from
different particles are the same at every lag, so the far lags measure them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pbmstream.estimators.counts.lags import (
    BEYOND,
    CHANCE_VARIANCE,
    LAG_BINS,
    LAG_EDGES,
    LONE,
    LONE_ELSE,
    LONE_VARIANCE,
    TOGETHER,
    TOTAL,
)
from pbmstream.estimators.laws.moments import pair_share_within

_SIGNIFICANCE = 4.0  # standard errors by which a tail must stand out
_AFTERPULSE_SIGNIFICANCE = 4.5  # standard errors: more, as the best of several windows is taken
_SHORTEST_TAIL = 0.002  # sub-acquisitions; a shorter one moves the dose by under 0.3%
_FEWEST_AFTERPULSES = 0.005  # per electron; fewer move the dose by under 0.3%
_LONGEST_TAIL = 30.0
_TAIL_REACH = 8  # decay times
_WINDOW_ENDS = (2, 4, 7, 10, LAG_BINS)  # in bins
_GLITCH = 100  # times a busy row's variance
_FEWEST_PAIRS = 100


class Timing(NamedTuple):
    """A value that is not significant is 0, and keeps its error."""

    tail: float = 0.0
    tail_std: float = 0.0
    afterpulses: float = 0.0
    afterpulses_std: float = 0.0
    deficit: float = 0.0  # the share of pairs missing at lag 1, as after a dead time

    @property
    def departs(self) -> bool:
        return bool(self.tail or self.afterpulses)


class _Excess:
    """Each row's pairs beyond chance: within sub-acquisitions, and in each bin of near lags."""

    def __init__(self, sums: np.ndarray, n: int) -> None:
        self._n, self._lags = n, np.arange(1, n)
        self._bins = np.minimum(np.searchsorted(LAG_EDGES, self._lags, "right") - 1, BEYOND)
        self.near = min(max(int(np.searchsorted(LAG_EDGES, n / 3, "right")), 1), LAG_BINS)
        self.slots = np.bincount(self._bins, n - self._lags, BEYOND + 1)
        self._far_slots = self.slots[self.near :].sum()
        self.together, self.lagged = self._less_chance(sums[:, TOGETHER], sums[:, : BEYOND + 1])
        self._chance_variance = sums[:, CHANCE_VARIANCE].sum()

    def _less_chance(
        self, together: np.ndarray, binned: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        chance = binned[..., self.near :].sum(axis=-1, keepdims=True) / self._far_slots
        return together - self._n * chance[..., 0], (binned - self.slots * chance)[..., : self.near]

    def expected(self, tail: float) -> np.ndarray:
        """Each bin's excess over that within sub-acquisitions."""
        if tail == 0:
            return np.zeros(self.near)
        shares = tail / 2 * math.expm1(-1 / tail) ** 2 * np.exp(-(self._lags - 1) / tail)
        binned = np.bincount(self._bins, shares * (1 - self._lags / self._n), BEYOND + 1)
        together, lagged = self._less_chance(np.array(pair_share_within(tail, 1)), binned)
        return lagged / together

    def ratio(self, bins: slice) -> tuple[float, float]:
        """The measured counterpart of `expected`, summed over bins, and its error."""
        lagged, total = self.lagged[:, bins].sum(axis=1), self.together.sum()
        ratio, slots = lagged.sum() / total, self.slots[bins].sum()
        by_chance = self._chance_variance * slots / self._n * (1 + slots / self._far_slots)
        variance = max(np.square(lagged - ratio * self.together).sum(), by_chance + 1)
        return float(ratio), float(math.sqrt(variance) / total)


def fit_timing(lag_sums: np.ndarray, n: int) -> Timing:
    """From rows of `lag_sums`. Fewer than three sub-acquisitions can't show a tail."""
    variances = lag_sums[:, CHANCE_VARIANCE]
    if n < 3 or not variances.any():
        return Timing()
    busy = np.sort(variances[variances > 0])
    sums = lag_sums[variances <= _GLITCH * busy[len(busy) * 9 // 10 - (len(busy) > 1)]]
    excess = _Excess(sums, n)
    if excess.together.sum() < _FEWEST_PAIRS:
        return Timing()
    first, error = excess.ratio(slice(1))
    tail, tail_std = _solve(excess, 1, first, error)
    if (bins := min(int(np.searchsorted(LAG_EDGES, 1.5 * tail, "right")), excess.near)) > 1:
        tail, tail_std = _solve(excess, bins, *excess.ratio(slice(bins)))
    lone, lone_std, at_lag_1 = _lone_excess(
        sums, n, excess.slots, tail * (first > _SIGNIFICANCE * error)
    )
    # An afterpulse pairs with its own electron, and with the others of that burst.
    pairs = excess.together.sum() / pair_share_within(tail, 1) + sums[:, TOTAL].sum()
    if lone < _FEWEST_AFTERPULSES * pairs:
        lone = lone_std = 0.0
    elif bins <= 1:
        first -= at_lag_1 / excess.together.sum()
        tail, tail_std = _solve(excess, 1, first, error)
    seen = first > _SIGNIFICANCE * error and tail > _SHORTEST_TAIL
    deficit = -first if first < -_SIGNIFICANCE * error else 0.0
    return Timing(tail * seen, tail_std, min(lone / pairs, 1.0), lone_std / pairs, deficit)


def _solve(excess: _Excess, bins: int, ratio: float, error: float) -> tuple[float, float]:
    """The tail that gives this ratio in the first bins, and its error."""

    def expected(tail: float) -> float:
        return float(excess.expected(tail)[:bins].sum())

    if ratio < error:  # the ratio is τ/2 here
        return 2 * max(ratio, 0.0), 2 * error
    if ratio >= expected(_LONGEST_TAIL):
        return _LONGEST_TAIL, _LONGEST_TAIL
    tail = optimize.brentq(lambda tail: expected(tail) - ratio, 0, _LONGEST_TAIL, xtol=1e-6)
    slope = (expected(1.01 * tail) - ratio) / (0.01 * tail)
    return tail, min(error / slope, _LONGEST_TAIL) if slope > 0 else _LONGEST_TAIL


def _lone_excess(
    sums: np.ndarray, n: int, slots: np.ndarray, tail: float
) -> tuple[float, float, float]:
    """Lone counts that follow others beyond the tail's reach, if a window shows them beyond doubt.

    Return their sum, its error, and their share at one lag of the first bin.
    """
    first, slots = int(np.searchsorted(LAG_EDGES, max(2, 1 + _TAIL_REACH * tail))), slots[:LAG_BINS]
    others = n * (n - 1) - slots.sum()
    excess = sums[:, LONE:LONE_ELSE] - sums[:, LONE_ELSE, None] * slots / others
    found = (0.0, 0.0, 0.0)
    for last in (last for last in _WINDOW_ENDS if slots[first:last].any()):
        window, width = excess[:, first:last].sum(axis=1), slots[first:last].sum()
        by_chance = sums[:, LONE_VARIANCE].sum() * width / n * (1 + width / others)
        error = math.sqrt(max(window.var() * len(window), by_chance + 1))
        if window.sum() > _AFTERPULSE_SIGNIFICANCE * error:
            nearest = max(float(excess[:, first].sum() * slots[0] / slots[first]), 0.0)
            found = max(found, (float(window.sum()), error, nearest))
    return found
