"""The live filter of the dose, which learns the beam from its own readings as it goes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pbmstream.estimators.beam_models.model import BeamHints, decay
from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.wander_fit import fit_beam
from pbmstream.estimators.jit import helper, unsigned

_HISTORY = 65536  # readings that the model is learned from
_FIRST_FIT = 512  # readings
_FIT_INTERVAL = 262144  # readings between later fits, at the most
_FIT_SAMPLES = 8192
_START_VARIATION = 0.2  # the paper's medium beam, which stands in until the first fit
_START_CORRELATION = 0.999  # of the same beam
_LEVEL_WANDER = 1e-4  # of the level, a pixel: the floor that keeps a settled filter listening
LOWEST_SHARE = 0.02  # of the level, under which the dose is not taken
# A two-sided CUSUM of the innovations, in standard deviations. It finds a step of 0.8 in about
# 60 readings, and mistakes noise for one about once in ten million.
_CUSUM_SLACK, _CUSUM_LIMIT, _CUSUM_CLIP = 0.25, 30.0, 4.0
_REOPENED_SPREAD = 0.3
_RESCALING_ERROR = 0.3  # of the change that a new law is expected to bring

# The dose is a slowly wandering level plus an AR(1) ripple. `lag` is the dwells since a reading.
_FILTER = ("level", "ripple", "level_var", "cross_var", "ripple_var", "rise", "fall", "lag")
_MODEL = ("variance", "correlation", "nominal", "pinned", "start_variation")
STATE_FIELDS = [
    *((name, float) for name in _FILTER + _MODEL),
    *((name, np.int64) for name in ("readings", "next_fit")),
]


class ForwardFilter:
    """Kernels step it with `start` and `update`. `fields` may add their own to STATE_FIELDS."""

    def __init__(self, hints: BeamHints, fields: list[Any] = STATE_FIELDS) -> None:
        self._hints, self.states = hints, np.zeros(1, fields)
        self.history = Readings(
            np.empty(_HISTORY), np.empty(_HISTORY), np.empty(_HISTORY, np.float32)
        )
        state = self.states[0]
        state["nominal"] = hints.dose or math.nan
        state["pinned"] = hints.pin and hints.dose is not None
        state["correlation"] = _given(hints.correlation, _START_CORRELATION)
        state["start_variation"] = _given(hints.variation, _START_VARIATION)
        state["next_fit"] = _FIRST_FIT

    def expect(self, nominal: float) -> None:
        """Take another nominal dose. Only a pinned filter's level moves with it."""
        state, self._hints = self.states[0], replace(self._hints, dose=nominal)
        state["nominal"] = nominal
        if state["pinned"] and state["level"]:
            state["level"] = nominal

    def rescale(self, factor: float) -> None:
        """A new law reads the same beam as about this many times the dose."""
        state = self.states[0]
        state["rise"] = state["fall"] = 0.0
        if state["pinned"]:
            return
        for name in ("level", "ripple"):
            state[name] *= factor
        for name in ("level_var", "cross_var", "ripple_var", "variance"):
            state[name] *= factor * factor
        state["level_var"] += (_RESCALING_ERROR * math.log(factor) * state["level"]) ** 2
        known = slice(int(state["readings"]))
        self.history.dose[known] *= factor
        self.history.information[known] /= factor * factor

    def learn_when_due(self) -> None:
        """Call it between rows. It acts at fixed counts, so message sizes don't matter."""
        state = self.states[0]
        if (count := int(state["readings"])) < state["next_fit"]:
            return
        state["next_fit"] = count + min(3 * count, _FIT_INTERVAL)
        if count <= _HISTORY:
            readings = Readings(*(array[:count] for array in self.history))
        else:
            readings = Readings(*(np.roll(array, -count) for array in self.history))
        if (information := readings.information.sum()) == 0:
            return
        mean = (readings.dose * readings.information).sum() / information
        mean = max(mean, LOWEST_SHARE * state["level"])
        fit = fit_beam(readings, float(mean), self._hints, _FIT_SAMPLES)
        state["variance"], state["correlation"] = fit.variance, fit.correlation


def _given(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


@helper
def start(states: np.ndarray, level: float) -> None:
    """From a rough level, which is trusted little."""
    state = states[0]
    state["level"] = state["nominal"] if state["pinned"] else level
    state["level_var"] = 0.0 if state["pinned"] else level * level
    state["ripple_var"] = state["variance"] = (state["start_variation"] * state["level"]) ** 2


@helper
def predict(states: np.ndarray, pixels: int) -> float:
    """The dose in the middle of the next `pixels`."""
    state = states[0]
    ahead = decay(state["correlation"], state["lag"] + (pixels + 1) // 2)
    return max(state["level"] + ahead * state["ripple"], LOWEST_SHARE * state["level"])


@helper
def update(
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
        dose[index] = max(level + ripple, LOWEST_SHARE * level)
        dose_variance[index] = max(level_var + 2 * cross_var + ripple_var, 0.0)
    state["level"], state["ripple"], state["rise"], state["fall"] = level, ripple, rise, fall
    state["level_var"], state["cross_var"], state["ripple_var"] = level_var, cross_var, ripple_var
    state["lag"] = lag
    state["readings"] += len(dose)
