"""The adaptive method's refinement: weigh, learn the beam, smooth, and repeat."""

import math

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.dose.beam_fit import Fit, fit_beam
from pbmstream.estimators.dose.beam_model import BeamHints, BeamModel
from pbmstream.estimators.dose.pairs import (
    Pairs,
    count_pairs,
    frame_shortfall,
    read_dose_from_pairs,
)
from pbmstream.estimators.dose.pools import MOSTLY_UNPOOLED, pool_edges, pool_frame
from pbmstream.estimators.dose.readings import read_dose, residual_bias
from pbmstream.estimators.dose.smoother import Readings, smooth
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.estimators.laws.ideal.tables import tables
from pbmstream.estimators.methods.interface import Estimate

MOST_ROUNDS = 15
_COARSENING = 4
_FIRST_FIT_SAMPLES, _FIT_SAMPLES = 8192, 32768
_SETTLED = 0.03  # a round's relative RMS change. What is left after it is of second order.
_FASTEST_FALL = 0.25  # in one round, which keeps the dose positive
_SHORTEST_PAIRS_TAU = 8  # pools: the pairs' own noise would pass for a faster beam
_MISFIT_POOLS, _MISFIT = 16, 5.0  # readings in a stretch, and standard deviations


class _Rounds:
    """The alternation on one set of pools. With `pairs`, they give the readings."""

    def __init__(
        self,
        histograms: Histograms,
        edges: np.ndarray,
        steps: np.ndarray,
        hints: BeamHints,
        pairs: Pairs | None = None,
    ) -> None:
        count = len(edges) - 1
        self.pooled, self.edges = count < histograms.pixels, edges
        self._hints, self._pairs = hints, pairs
        self._shortest_tau = _SHORTEST_PAIRS_TAU * histograms.pixels / count if pairs else 0.0
        self.pools, steps = (
            pool_frame(histograms, edges, steps) if self.pooled else (histograms, steps)
        )
        # One allocation, large enough for huge pages: page faults would cost a fifth of the time.
        space = np.zeros((8, count))
        self.dose, self.eta, self.variance, self._smoothed = space[:4]
        self.readings, self._scratch = Readings(space[4], space[5], steps), space[6:]
        self.mean_variance = self.change = 0.0

    def run(self, mean: float, fit: Fit | None) -> tuple[float, Fit]:
        """One round from the present dose. Return the beam's mean and the fit."""
        readings, hints = self.readings, self._hints
        if self._pairs:
            read_dose_from_pairs(self._pairs, self.dose, self.variance, *readings[:2])
        else:
            dose = self.dose
            read_dose(self.pools, tables(), self.edges, dose, self.eta, *readings[:2], 0, len(dose))
        samples = _FIT_SAMPLES if fit else _FIRST_FIT_SAMPLES
        fit = fit_beam(readings, mean, hints, samples, fit, self._shortest_tau)
        learn_mean = not (hints.pin and hints.dose)
        fitted_mean, self.mean_variance = smooth(
            readings, mean, fit.variance * fit.noise, fit.correlation, fit.noise, learn_mean,
            self._smoothed, self.variance, self._scratch,
        )  # fmt: skip
        self.change = _move(self.dose, self._smoothed)
        return max(fitted_mean, _FASTEST_FALL * mean), fit

    def settle(self, mean: float, fit: Fit, most_rounds: int) -> tuple[float, Fit, bool]:
        """Also return whether the dose stopped moving."""
        for _ in range(most_rounds):
            mean, fit = self.run(mean, fit)
            if self.change < _SETTLED:
                return mean, fit, True
        return mean, fit, False


def refine(
    histograms: Histograms,
    steps: np.ndarray,
    cols: int,
    hints: BeamHints,
    start_dose: float,
    most_rounds: int = MOST_ROUNDS,
) -> Estimate:
    """Estimate yield and dose from a frame's histograms and the dwells between its pixels."""
    edges = pool_edges(histograms.bursts, cols)
    count, mean = len(edges) - 1, hints.dose if hints.pin and hints.dose else start_dose
    # The first round only finds a working dose, for which coarser pools do at a third of the cost.
    coarse = np.append(edges[:-1:_COARSENING], edges[-1])
    rough = _Rounds(histograms, coarse, steps, hints)
    rough.dose[:] = mean
    mean, fit = rough.run(mean, None)
    rounds = _Rounds(histograms, edges, steps, hints)
    rounds.dose[:] = np.repeat(rough.dose, _COARSENING)[:count]
    mean, fit, converged = rounds.settle(mean, fit, most_rounds - 1)

    missed = 0.0
    if converged and count < MOSTLY_UNPOOLED * histograms.pixels:
        pairs = count_pairs(histograms, coarse)
        missed, certain = frame_shortfall(pairs, rounds.dose[::_COARSENING])
        if certain:
            rounds = _Rounds(histograms, coarse, steps, hints, pairs)
            rounds.dose[:] = mean = mean if hints.pin and hints.dose else mean * (1 + missed)
            mean, fit, converged = rounds.settle(*rounds.run(mean, None), most_rounds)
            missed = 0.0
    _widen_at_misfits(rounds.readings, rounds.dose, rounds.variance)

    variation = math.sqrt(fit.variance * fit.noise) / mean
    if hints.pin and hints.variation is not None:
        variation = hints.variation
    beam = BeamModel(mean, variation, fit.correlation)
    dose, eta, variance, bursts = rounds.dose, rounds.eta, rounds.variance, rounds.pools.bursts
    bias = residual_bias(bursts.sum() / np.count_nonzero(bursts), count / len(steps))
    variance += np.square(math.hypot(bias, missed) * dose)
    if rounds.pooled:
        dose, variance, eta = _unpool(
            rounds.edges, dose, variance, eta, fit.variance, beam.correlation_pixels
        )
    eta = solve_trml(histograms, dose, eta)
    eta_std = eta_errors(histograms, eta, dose, variance)
    dose_std = np.sqrt(variance, out=variance)
    return Estimate(eta, eta_std, dose, dose_std, beam, math.sqrt(rounds.mean_variance), converged)


@kernel
def _move(working: np.ndarray, smoothed: np.ndarray) -> float:
    """Adopt the smoothed dose. Return the relative RMS change."""
    change = size = 0.0
    for t in range(len(working)):
        dose = max(smoothed[t], _FASTEST_FALL * working[t])
        change += (dose - working[t]) * (dose - working[t])
        size += dose * dose
        working[t] = dose
    return math.sqrt(change / size)


@kernel
def _widen_at_misfits(readings: Readings, dose: np.ndarray, variance: np.ndarray) -> None:
    """A brief spike is smoothed away. Where a stretch of readings disagrees, add the difference."""
    values, information, _ = readings
    for start in range(0, len(dose), _MISFIT_POOLS):
        score = weight = 0.0
        for t in range(unsigned(start), unsigned(min(start + _MISFIT_POOLS, len(dose)))):
            score += information[t] * (values[t] - dose[t])
            weight += information[t]
        if score * score > _MISFIT * _MISFIT * weight:
            last = min(start + 2 * _MISFIT_POOLS, len(dose))
            for t in range(max(start - _MISFIT_POOLS, 0), last):
                variance[t] += (score / weight) * (score / weight)


@kernel
def _unpool(
    edges: np.ndarray,
    dose: np.ndarray,
    variance: np.ndarray,
    eta: np.ndarray,
    beam_variance: float,
    correlation_pixels: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each pixel its pool's values, and the variance of the beam's wander within the pool."""
    pixels = edges[-1]
    doses, variances, starts = np.empty(pixels), np.empty(pixels), np.empty(pixels)
    for index in range(len(dose)):
        lag = (edges[index + 1] - edges[index] - 1) / 3  # the mean distance between its pixels
        within = beam_variance * lag / (lag + correlation_pixels) if lag else 0.0
        for pixel in range(unsigned(edges[index]), unsigned(edges[index + 1])):
            doses[pixel], variances[pixel] = dose[index], variance[index] + within
            starts[pixel] = 0.0 if lag else eta[index]
    return doses, variances, starts
