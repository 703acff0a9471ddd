"""The adaptive method's live readings of counts, row by row."""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models import forward_filter
from pbmstream.estimators.beam_models.forward_filter import STATE_FIELDS, ForwardFilter
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.counts.bursts import RUNNING_MOMENTS, add_row_moments, moments, rough_dose
from pbmstream.estimators.counts.histograms import Histograms, window
from pbmstream.estimators.dose.pairs import FEWEST_GROUPS, shortfall
from pbmstream.estimators.dose.pools import MOSTLY_UNPOOLED, pool, pool_edges
from pbmstream.estimators.dose.readings import read_dose, residual_bias
from pbmstream.estimators.dose.silence import silence_variance
from pbmstream.estimators.jit import helper, kernel, unsigned
from pbmstream.estimators.laws.interface import CountLaw, ideal_law
from pbmstream.estimators.laws.moments import MomentFactors, ideal_moments
from pbmstream.estimators.methods.interface import LiveRows, hold_nominal, live_rows

_POOLS_PER_WORKING_DOSE = 128
_PAIR_MEMORY = 2e5  # electrons

_PAIRS = ("between", "expected", "scatter", "pair_rows")  # running sums over pooled rows
_GAPS = ("gap", "row_gap")  # dwells from the last pixel to the next row, and between any two rows
_FIELDS = [*STATE_FIELDS, *((name, float) for name in _PAIRS + _GAPS), ("cols", np.int64)]


class _Row(NamedTuple):
    eta: np.ndarray
    dose: np.ndarray
    dose_std: np.ndarray


class AdaptiveLive(ForwardFilter):
    def __init__(self, cols: int, flyback: float, hints: BeamHints) -> None:
        super().__init__(hints, _FIELDS)
        self._cols, self._moments = cols, np.zeros(1, RUNNING_MOMENTS)
        self._law: CountLaw = ideal_law()
        self.states["cols"], self.states["row_gap"] = cols, 1.0 + flyback

    def step(self, histograms: Histograms, gap: float) -> LiveRows:
        output = np.empty((3, histograms.pixels))
        flags, done = np.empty((2, histograms.pixels // self._cols), np.int64), 0
        self.states[0]["gap"] = gap
        given = histograms, self._law, self.states, self._moments, self.history
        while done < histograms.pixels:
            done = _filter_rows(*given, done, output, flags)
            self.learn_when_due()
        return live_rows(output, flags)

    def use(self, law: CountLaw | None) -> None:
        self._law = law or ideal_law()

    def rescale(self, factor: float) -> None:
        for name in _PAIRS:
            self.states[name] = 0.0
        super().rescale(factor)


@kernel
def _filter_rows(
    histograms: Histograms,
    law: CountLaw,
    states: np.ndarray,
    running: np.ndarray,
    history: Readings,
    start: int,
    output: np.ndarray,
    flags: np.ndarray,
) -> int:
    """Fill (η, dose, dose_std) from pixel `start`, until the rows end or it is time to learn."""
    state, cols = states[0], states[0]["cols"]
    for first in range(start, output.shape[1], cols):
        last, silent = first + cols, running[0]["silent"]
        state["lag"] += state["gap"] - 1
        state["gap"] = state["row_gap"]
        if not add_row_moments(histograms, running, first, last, law.dark_counts, flags):
            hold_nominal(histograms, state["nominal"], first, last, output)
            state["lag"] += cols
            continue
        if state["level"] == 0:
            _start(states, running, _factors(law))
        rows = _Row(output[0, first:last], output[1, first:last], output[2, first:last])
        _filter_row(window(histograms, first, last), law, states, history, silent, rows)
        if state["readings"] >= state["next_fit"]:
            return last
    return output.shape[1]


@helper
def _factors(law: CountLaw) -> MomentFactors:
    return MomentFactors(law.dark_counts, law.together, law.leak)


@helper
def _start(states: np.ndarray, running: np.ndarray, factors: MomentFactors) -> None:
    """Take the level from the moments of the first rows with bursts, and trust it little."""
    sums = running[0]
    excess, between = ideal_moments(
        factors, sums["total"], sums["excess"], sums["between"], sums["pixels"]
    )
    level = rough_dose(excess, between, sums["bursts_a_pixel"] * min(factors.together, 1.0))
    forward_filter.start(states, level)


@helper
def _filter_row(
    row: Histograms, law: CountLaw, states: np.ndarray, history: Readings, silent: int, out: _Row
) -> None:
    """`silent` is the number of pixels with no count just before the row."""
    cols = len(out.eta)
    edges = pool_edges(row.bursts, cols, law.bursts_per_particle, law.fragment_pairs)
    pools, count = pool(row, edges, 0), len(edges) - 1
    pool_eta, dose, variance = np.zeros(count), np.empty(count), np.empty(count)
    most = _POOLS_PER_WORKING_DOSE
    working, reading, information = np.empty(most), np.empty(most), np.empty(most)
    for low in range(0, count, _POOLS_PER_WORKING_DOSE):
        high = min(low + _POOLS_PER_WORKING_DOSE, count)
        working[:] = forward_filter.predict(states, edges[high] - edges[low])
        span = edges[low : high + 1]
        read_dose(
            window(pools, low, high), law, span, working, pool_eta[low:high], reading, information
        )
        forward_filter.update(
            states, history, span, reading, information, dose[low:high], variance[low:high]
        )

    bursts = lit = 0
    for index in range(count):
        bursts += pools.bursts[index]
        lit += pools.bursts[index] > 0
    bias = residual_bias(bursts / lit / law.bursts_per_particle, count / cols) if lit else 0.0
    gain = 1.0
    if count < MOSTLY_UNPOOLED * cols:
        gain, error = _check_pairs(states, row, _factors(law), edges, dose, variance)
        bias = math.hypot(bias, error)
    for index in range(count):
        size = edges[index + 1] - edges[index]
        silent = silent + size if pools.totals[index] == 0 else 0
        biased = variance[index] + (bias * dose[index]) ** 2
        spread = math.sqrt(biased + silence_variance(dose[index], silent))
        for pixel in range(unsigned(edges[index]), unsigned(edges[index + 1])):
            out.eta[pixel] = pool_eta[index] if size == 1 else 0.0
            out.dose[pixel], out.dose_std[pixel] = gain * dose[index], gain * spread
    if count < cols:  # a pixel that stood alone has its TRML already, at the working dose
        law.maximise(row, out.dose, out.eta, np.empty(cols))


@helper
def _check_pairs(
    states: np.ndarray,
    histograms: Histograms,
    factors: MomentFactors,
    edges: np.ndarray,
    dose: np.ndarray,
    variance: np.ndarray,
) -> tuple[float, float]:
    """Add a pooled row to the running pairs. Return the factor for its dose, and a relative error.

    The factor is a mean over many rows, and the specimen's contrast changes from one to the next.
    """
    state, delivered = states[0], 0.0
    for index in range(len(dose)):
        # The pairs between sub-acquisitions go by the mean of λ², which has the variance in it.
        delivered += (dose[index] + variance[index] / dose[index]) * (
            edges[index + 1] - edges[index]
        )
    total, excess, between, _ = moments(histograms, 0, edges[-1])
    excess, between = ideal_moments(factors, total, excess, between, edges[-1])
    expected = excess * delivered / edges[-1]
    kept = math.exp(-min(total / _PAIR_MEMORY, 0.5 / FEWEST_GROUPS))
    state["between"] = kept * state["between"] + between
    state["expected"] = kept * state["expected"] + expected
    state["scatter"] = kept * kept * state["scatter"] + (between - expected) ** 2
    state["pair_rows"] += total > 0
    if state["pair_rows"] < FEWEST_GROUPS:
        return 1.0, 0.0
    missed, certain = shortfall(state["between"], state["expected"], state["scatter"])
    return (1 + missed, missed / (1 + missed) / 2) if certain else (1.0, missed)
