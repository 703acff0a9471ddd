"""The adaptive method's live filter, which learns the beam from its own readings as it goes."""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints, decay
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.wander_fit import fit_beam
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

_HISTORY = 65536  # readings that the model is learned from
_FIRST_FIT, _FIT_INTERVAL, _FIT_SAMPLES = 512, 262144, 8192
_START_VARIATION, _START_CORRELATION = 0.2, 0.999  # the paper's medium beam, until the first fit
_POOLS_PER_WORKING_DOSE = 128
_LEVEL_WANDER = 1e-4  # of the level, a pixel: the floor that keeps a settled filter listening
_LOWEST_SHARE = 0.02  # of the level, under which the dose is not taken
# A two-sided CUSUM of the innovations, in standard deviations. It finds a step of 0.8 in about
# 60 readings, and mistakes noise for one about once in ten million.
_CUSUM_SLACK, _CUSUM_LIMIT, _CUSUM_CLIP = 0.25, 30.0, 4.0
_REOPENED_SPREAD = 0.3
_RESCALING_ERROR = 0.3  # of the change that a new law is expected to bring
_PAIR_MEMORY = 2e5  # electrons

# The dose is a slowly wandering level plus an AR(1) ripple.
_FILTER = ("level", "ripple", "level_var", "cross_var", "ripple_var", "rise", "fall", "lag")
_MODEL = ("variance", "correlation", "nominal", "pinned", "start_variation")
_PAIRS = ("between", "expected", "scatter", "pair_rows")  # running sums over pooled rows
_GAPS = ("gap", "row_gap")  # dwells from the last pixel to the next row, and between any two rows
_STATE = np.dtype(
    [(name, float) for name in _FILTER + _MODEL + _PAIRS + _GAPS]
    + [(name, np.int64) for name in ("cols", "readings", "next_fit")]
)


class _Row(NamedTuple):
    eta: np.ndarray
    dose: np.ndarray
    dose_std: np.ndarray


class AdaptiveLive:
    def __init__(self, cols: int, flyback: float, hints: BeamHints) -> None:
        self._cols, self._hints = cols, hints
        self._law: CountLaw = ideal_law()
        self._state, self._moments = np.zeros(1, _STATE), np.zeros(1, RUNNING_MOMENTS)
        self._state["nominal"] = hints.dose or math.nan
        self._state["pinned"] = hints.pin and hints.dose is not None
        self._state["correlation"] = _given(hints.correlation, _START_CORRELATION)
        self._history = Readings(
            np.empty(_HISTORY), np.empty(_HISTORY), np.empty(_HISTORY, np.float32)
        )
        self._state["start_variation"] = _given(hints.variation, _START_VARIATION)
        self._state["cols"], self._state["row_gap"] = cols, 1.0 + flyback
        self._state["next_fit"] = _FIRST_FIT

    def step(self, histograms: Histograms, gap: float) -> LiveRows:
        output = np.empty((3, histograms.pixels))
        flags, done = np.empty((2, histograms.pixels // self._cols), np.int64), 0
        state = self._state[0]
        state["gap"] = gap
        while done < histograms.pixels:
            done = _filter_rows(
                histograms,
                self._law,
                self._state,
                self._moments,
                self._history,
                done,
                output,
                flags,
            )
            # Learning falls between rows, at fixed counts, so message sizes don't matter.
            if (readings := int(state["readings"])) >= state["next_fit"]:
                self._learn(readings)
                state["next_fit"] = readings + min(3 * readings, _FIT_INTERVAL)
        return live_rows(output, flags)

    def use(self, law: CountLaw | None) -> None:
        self._law = law or ideal_law()

    def rescale(self, factor: float) -> None:
        """A new law reads the same beam as about this many times the dose."""
        state = self._state[0]
        for name in ("between", "expected", "scatter", "pair_rows", "rise", "fall"):
            state[name] = 0.0
        if state["pinned"]:
            return
        for name in ("level", "ripple"):
            state[name] *= factor
        for name in ("level_var", "cross_var", "ripple_var", "variance"):
            state[name] *= factor * factor
        state["level_var"] += (_RESCALING_ERROR * math.log(factor) * state["level"]) ** 2
        known = slice(int(state["readings"]))
        self._history.dose[known] *= factor
        self._history.information[known] /= factor * factor

    def _learn(self, count: int) -> None:
        if count <= _HISTORY:
            readings = Readings(*(array[:count] for array in self._history))
        else:
            readings = Readings(*(np.roll(array, -count) for array in self._history))
        if (information := readings.information.sum()) == 0:
            return
        mean = (readings.dose * readings.information).sum() / information
        mean = max(mean, _LOWEST_SHARE * self._state[0]["level"])
        fit = fit_beam(readings, float(mean), self._hints, _FIT_SAMPLES)
        self._state["variance"], self._state["correlation"] = fit.variance, fit.correlation


def _given(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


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
    state, sums = states[0], running[0]
    excess, between = ideal_moments(
        factors, sums["total"], sums["excess"], sums["between"], sums["pixels"]
    )
    level = rough_dose(excess, between, sums["bursts_a_pixel"] * min(factors.together, 1.0))
    state["level"] = state["nominal"] if state["pinned"] else level
    state["level_var"] = 0.0 if state["pinned"] else level * level
    state["ripple_var"] = state["variance"] = (state["start_variation"] * state["level"]) ** 2


@helper
def _filter_row(
    row: Histograms, law: CountLaw, states: np.ndarray, history: Readings, silent: int, out: _Row
) -> None:
    """`silent` is the number of pixels with no count just before the row."""
    state, cols = states[0], len(out.eta)
    edges = pool_edges(row.bursts, cols, law.bursts_per_particle, law.fragment_pairs)
    pools, count = pool(row, edges, 0), len(edges) - 1
    pool_eta, dose, variance = np.zeros(count), np.empty(count), np.empty(count)
    most = _POOLS_PER_WORKING_DOSE
    working, reading, information = np.empty(most), np.empty(most), np.empty(most)
    for low in range(0, count, _POOLS_PER_WORKING_DOSE):
        high = min(low + _POOLS_PER_WORKING_DOSE, count)
        ahead = decay(state["correlation"], state["lag"] + (edges[high] - edges[low] + 1) // 2)
        working[:] = max(state["level"] + ahead * state["ripple"], _LOWEST_SHARE * state["level"])
        span = edges[low : high + 1]
        read_dose(
            window(pools, low, high), law, span, working, pool_eta[low:high], reading, information
        )
        _update(states, history, span, reading, information, dose[low:high], variance[low:high])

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


@helper
def _update(
    states: np.ndarray,
    history: Readings,
    edges: np.ndarray,
    reading: np.ndarray,
    information: np.ndarray,
    dose: np.ndarray,
    dose_variance: np.ndarray,
) -> None:
    """Kalman steps over the pools between `edges`, which fill `dose` and `dose_variance`."""
    state = states[0]
    past_reading, past_information, past_steps = history
    level, ripple, rise, fall = state["level"], state["ripple"], state["rise"], state["fall"]
    level_var, cross_var, ripple_var = state["level_var"], state["cross_var"], state["ripple_var"]
    variance, correlation, lag = state["variance"], state["correlation"], state["lag"]
    wander = 0.0 if state["pinned"] else (_LEVEL_WANDER * level) ** 2
    known_step, a, slot = 1.0, correlation, unsigned(state["readings"])
    for index in range(unsigned(len(dose))):
        half = (edges[index + unsigned(1)] - edges[index] - 1) / 2
        step, lag = lag + 1 + half, half
        if step != known_step:
            known_step, a = step, decay(correlation, step)
        slot %= unsigned(_HISTORY)
        past_reading[slot], past_information[slot] = reading[index], information[index]
        past_steps[slot] = step
        slot += unsigned(1)

        ripple *= a
        level_var, cross_var = level_var + wander * step, cross_var * a
        ripple_var = a * a * ripple_var + variance * (1 - a * a)
        if max(rise, fall) > _CUSUM_LIMIT:  # the innovations ran one way: the beam has jumped
            reopened = (_REOPENED_SPREAD * max(level, level + ripple)) ** 2
            level_var += 0.0 if state["pinned"] else reopened
            rise = fall = 0.0
        with_level, with_ripple = level_var + cross_var, cross_var + ripple_var
        weight = information[index] / (1 + (with_level + with_ripple) * information[index])
        surprise = reading[index] - level - ripple
        level = max(level + with_level * weight * surprise, level / 2)
        ripple += with_ripple * weight * surprise
        level_var -= with_level * with_level * weight
        cross_var -= with_level * with_ripple * weight
        ripple_var -= with_ripple * with_ripple * weight
        drift = min(max(surprise * math.sqrt(weight), -_CUSUM_CLIP), _CUSUM_CLIP)
        rise, fall = max(rise + drift - _CUSUM_SLACK, 0.0), max(fall - drift - _CUSUM_SLACK, 0.0)
        dose[index] = max(level + ripple, _LOWEST_SHARE * level)
        dose_variance[index] = max(level_var + 2 * cross_var + ripple_var, 0.0)
    state["level"], state["ripple"], state["rise"], state["fall"] = level, ripple, rise, fall
    state["level_var"], state["cross_var"], state["ripple_var"] = level_var, cross_var, ripple_var
    state["lag"] = lag
    state["readings"] += len(dose)
