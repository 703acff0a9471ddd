"""A source that switches between two levels, as a neon one does, on top of wander.

The level is a two-state Markov chain in continuous time. It and the wander are fitted in turn, each
to the readings less the other.
"""

import math
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.smoother import Readings
from pbmstream.estimators.beam_models.wander import Wander, learn_wander, regress
from pbmstream.estimators.jit import kernel

_FEWEST_SAMPLES = 16  # changes of the smoothed dose, under which no switching is looked for
_MOST_SAMPLES = 4096  # of the smoothed dose, which bounds the cost of that look
_SIGNIFICANCE = 4.0  # standard errors by which a kurtosis must differ from a Gaussian's
_LEAST_EXCESS = 0.5  # the least such difference that counts, however large the sample
_MOST_ROUNDS = 8  # of the fit
_SETTLED = 1.0  # the fit ends at a round that gains less log-likelihood than this
_CLEARLY_BETTER = 15.0  # in log-likelihood: the cost of three more parameters, and a margin
_FEWEST_SWITCHES = 1.5  # one alone is a step, which has no rate
_SHORTEST_STAY = 4  # readings, on average: a briefer level would fit the readings' own outliers
_MOST_LOG_ODDS = 30.0  # from one reading


class _Chain(NamedTuple):
    low: float
    high: float
    rise_rate: float  # per dwell at the low level
    fall_rate: float


class TwoLevels(NamedTuple):
    chain: _Chain
    log_likelihood: float  # comparable with that of `regress`
    switches: float  # expected in the frame
    wander: Wander  # of the readings less the level's departure from the mean
    dose: np.ndarray
    level_variance: np.ndarray

    def figures(self) -> dict[str, float]:
        low, high, rise, fall = self.chain
        return {"low_level": low, "high_level": high, "switch_rate": 2 / (1 / rise + 1 / fall)}

    def refitted(self, readings: Readings) -> "TwoLevels":
        return _improve(readings, self.chain, self.wander, self.wander.dose - self.wander.mean)

    def variance(self, readings: Readings) -> np.ndarray:
        return self.wander.variance + self.level_variance


def find_two_levels(readings: Readings, wander: Wander, least: float) -> TwoLevels | None:
    """The fit, if it is clearly better than `wander`. `least` is half the smallest gap."""
    if not _looks_switched(readings, wander):
        return None
    rival = regress(readings, wander.fit).log_likelihood
    model = _improve(readings, _first_chain(readings, wander), wander, np.zeros(len(wander.dose)))
    for rounds_left in range(_MOST_ROUNDS - 1, 0, -1):
        before, model = model.log_likelihood, model.refitted(readings)
        gain = model.log_likelihood - before
        if gain < _SETTLED or model.log_likelihood + gain * rounds_left < rival:
            break
    rival = max(rival, regress(readings, model.wander.fit).log_likelihood)
    low, high, *rates = model.chain
    switching = model.switches > _FEWEST_SWITCHES and max(rates) < _fastest_rate(readings)
    apart = low > 0 and high - low > 2 * least
    return model if switching and apart and model.log_likelihood > rival + _CLEARLY_BETTER else None


def _looks_switched(readings: Readings, wander: Wander) -> bool:
    """Smoothed wander is Gaussian. Rare switches give its steps long tails, and frequent ones give
    its values two modes. This costs next to nothing, and spares a wandering beam the fit."""
    count = len(wander.dose)
    every = max(count // _MOST_SAMPLES, 1)
    information = float(readings.information[::every].mean())
    memory = 1 / max(information * float(np.median(wander.variance[::every])), 1e-9)  # readings
    every = max(every, int(memory / 8))
    seen, values = readings.information[::every] > 0, wander.dose[::every]
    lag = max(round(memory / every), 1)
    steps = (values[lag:] - values[:-lag])[seen[lag:] & seen[:-lag]]
    if len(steps) < _FEWEST_SAMPLES or not steps.std() > 0:
        return False
    _, tails = _shape(steps)
    skewness, kurtosis = _shape(values[seen])
    stays = min(float(readings.steps.sum()) / max(wander.correlation_dwells, 1), len(values))
    long_tails = tails - 3 > max(_SIGNIFICANCE * math.sqrt(12 * lag / len(steps)), _LEAST_EXCESS)
    two_modes = 3 - kurtosis + skewness**2 > max(_SIGNIFICANCE * (6 / stays) ** 0.5, _LEAST_EXCESS)
    return long_tails or two_modes


def _shape(values: np.ndarray) -> tuple[float, float]:
    """Skewness and kurtosis."""
    scores = (values - values.mean()) / values.std()
    squares = scores * scores
    return float((squares * scores).mean()), float((squares * squares).mean())


def _first_chain(readings: Readings, wander: Wander) -> _Chain:
    """The one with the smoothed dose's mean, spread and skewness, and the wander's memory."""
    values = wander.dose[readings.information > 0]
    skewness, _ = _shape(values)
    high_share = (1 - skewness / math.sqrt(skewness**2 + 4)) / 2
    gap = float(values.std()) / math.sqrt(high_share * (1 - high_share))
    low = float(values.mean()) - high_share * gap
    rate = min(1 / wander.correlation_dwells, _fastest_rate(readings))
    return _Chain(low, low + gap, high_share * rate, (1 - high_share) * rate)


def _fastest_rate(readings: Readings) -> float:
    return 1 / (_SHORTEST_STAY * float(readings.steps.mean()))


def _improve(readings: Readings, chain: _Chain, wander: Wander, offset: np.ndarray) -> TwoLevels:
    """One round of expectation and maximisation. `offset` is the wander about its mean."""
    noise = wander.fit.noise
    steady = Readings(readings.dose - offset, readings.information / noise, readings.steps)
    high, log_likelihood, rises, falls = _forward_backward(steady, chain)
    shares = (1 - high, high)
    precisions = [max(float((steady.information * each).sum()), 1e-30) for each in shares]
    weighted = steady.information * steady.dose
    low_level, high_level = (
        float((weighted * each).sum()) / precision
        for each, precision in zip(shares, precisions, strict=True)
    )
    stays = [float((readings.steps * each).sum()) + 1 for each in shares]
    chain = _Chain(low_level, high_level, (rises + 1e-3) / stays[0], (falls + 1e-3) / stays[1])

    gap = high_level - low_level
    level, doubt = low_level + gap * high, gap * gap * high * (1 - high)
    mean = wander.mean
    rest = Readings(
        readings.dose - level + mean,
        readings.information / (1 + steady.information * doubt),
        readings.steps,
    )
    # p(readings) = p(readings | offset)·p(offset)/p(offset | readings), at the offset used above.
    misfit = (rest.information * np.square(rest.dose - mean - offset)).sum() / noise
    wander, of_rest = learn_wander(rest, mean, noise)
    log_likelihood += of_rest + misfit / 2
    shift = wander.mean - mean
    chain = chain._replace(low=low_level + shift, high=high_level + shift)
    doubt += shares[0] / precisions[0] + shares[1] / precisions[1]
    dose = level + wander.dose - mean
    return TwoLevels(chain, float(log_likelihood), rises + falls, wander, dose, doubt)


@kernel
def _forward_backward(readings: Readings, chain: _Chain) -> tuple[np.ndarray, float, float, float]:
    """Each reading's chance of the high level; the log-likelihood; the expected rises and falls.

    A long gap may hide several switches, so they are counted by the rates, given its two ends.
    """
    values, information, steps = readings
    low, high, rise_rate, fall_rate = chain
    rate, usual = rise_rate + fall_rate, rise_rate / (rise_rate + fall_rate)
    chances, mixing = np.empty(len(values)), np.empty(len(values))
    chance, step, mixed, log_likelihood, growth = usual, -1.0, 0.0, 0.0, 1.0
    for t in range(len(values)):
        if steps[t] != step:
            step = steps[t]
            mixed = -math.expm1(-rate * step)
        chance += mixed * (usual - chance)
        log_odds = information[t] * (high - low) * (values[t] - (low + high) / 2)
        bounded = min(max(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)
        odds = math.exp(bounded)
        total = 1 - chance + chance * odds
        chance *= odds / total
        chances[t], mixing[t], growth = chance, mixed, growth * total
        log_likelihood += max(log_odds - bounded, 0.0) - information[t] * (values[t] - low) ** 2 / 2
        if not 1e-100 < growth < 1e100:
            growth, log_likelihood = 1.0, log_likelihood + math.log(growth)

    rises = falls = 0.0
    for t in range(len(values) - 1, 0, -1):
        before, mixed = chances[t - 1], mixing[t]
        predicted = before + mixed * (usual - before)
        rose = chances[t] / predicted * (1 - before) * mixed * usual
        fell = (1 - chances[t]) / (1 - predicted) * before * mixed * (1 - usual)
        chances[t - 1] = min(max(chances[t] - rose + fell, 0.0), 1.0)
        hidden = rate * steps[t] / mixed if mixed > 0 else 1.0
        rises, falls = rises + rose * hidden, falls + fell * hidden
    return chances, log_likelihood + math.log(growth), rises, falls
