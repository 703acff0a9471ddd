"""The adaptive method's refinement: read the dose, learn the beam, smooth, and repeat."""

import math
from typing import Any, NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.choice import choose_beam_model, row_period
from pbmstream.estimators.beam_models.model import BeamHints, BeamModel
from pbmstream.estimators.beam_models.smoother import Readings, smooth
from pbmstream.estimators.beam_models.wander import Wander
from pbmstream.estimators.beam_models.wander_fit import Fit, fit_beam
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.dose.pairs import (
    Pairs,
    count_pairs,
    frame_shortfall,
    read_dose_from_pairs,
)
from pbmstream.estimators.dose.pools import MOSTLY_UNPOOLED, pool_edges, pool_frame
from pbmstream.estimators.dose.readings import read_dose, residual_bias
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.estimators.laws.interface import CountLaw, ideal_law

MOST_ROUNDS = 15
_COARSENING = 4
_DOSE_SAMPLES = 2048
_FIRST_FIT_SAMPLES, _FIT_SAMPLES = 8192, 32768
_SETTLED = 0.03  # a round's relative RMS change. What is left after it is of second order.
_FASTEST_FALL = 0.25  # in one round, which keeps the dose positive
_SHORTEST_PAIRS_TAU = 8  # pools: the pairs' own noise would pass for a faster beam
_MISFIT_POOLS = 16  # readings in a stretch that is tested against the smoothed dose
_MISFIT = 5.0  # standard deviations beyond which such a stretch does not fit


class _Frame(NamedTuple):
    """What every step takes as given."""

    histograms: Histograms
    steps: np.ndarray
    hints: BeamHints
    law: CountLaw

    @property
    def pinned_dose(self) -> float | None:
        return self.hints.dose if self.hints.pin else None


class _Alternation:
    """The dose on one set of pools, and the steps that improve it. `pairs` replace the readings."""

    def __init__(
        self, frame: _Frame, edges: np.ndarray, mean: float, pairs: Pairs | None = None
    ) -> None:
        count, histograms = len(edges) - 1, frame.histograms
        self._frame, self._pairs, self.edges = frame, pairs, edges
        self.pooled = count < histograms.pixels
        self._shortest_tau = _SHORTEST_PAIRS_TAU * histograms.pixels / count if pairs else 0.0
        self.pools, steps = (
            pool_frame(histograms, edges, frame.steps) if self.pooled else (histograms, frame.steps)
        )
        # One allocation, large enough for huge pages: page faults would cost a fifth of the time.
        space = np.zeros((8, count))
        self.dose, self.eta, self.variance, self._smoothed = space[:4]
        self.readings, self._scratch = Readings(space[4], space[5], steps), space[6:]
        self.dose[:] = self.mean = mean
        self.mean_variance, self.converged = 0.0, False
        self.fit: Fit | None = None
        self.pattern: dict[str, Any] = {}  # the `BeamModel` fields of two levels or hum

    def alternate(self, most_rounds: int) -> None:
        self.converged = False
        for _ in range(most_rounds):
            self._take_readings()
            self._smooth(self._learn_beam())
            self.converged = _move(self.dose, self._smoothed) < _SETTLED
            if self.converged:
                return

    def try_other_beams(self, cols: int) -> None:
        """Not against a pinned model, nor on pairs, whose own noise would pass for switching."""
        hints = self._frame.hints
        pinned = (hints.dose, hints.variation, hints.correlation) != (None, None, None)
        if self._pairs or not (self.fit and self.converged) or (hints.pin and pinned):
            return
        wander = Wander(self.fit, self.mean, self.dose, self.variance)
        period, bias = row_period(self._frame.steps, cols), self.residual_bias(len(self.dose))
        self.pattern = choose_beam_model(
            self.readings, wander, self.eta, period, bias, self._take_readings
        )

    def residual_bias(self, pools: int) -> float:
        bursts, (histograms, _, _, law) = self.pools.bursts, self._frame
        per_pool = bursts.sum() / np.count_nonzero(bursts) / law.bursts_per_particle
        return residual_bias(per_pool, pools / histograms.pixels)

    def _take_readings(self) -> None:
        values, information, _ = self.readings
        if self._pairs:
            read_dose_from_pairs(self._pairs, self.dose, self.variance, values, information)
        else:
            law = self._frame.law
            read_dose(self.pools, law, self.edges, self.dose, self.eta, values, information)

    def _learn_beam(self) -> Fit:
        samples, hints = _FIT_SAMPLES if self.fit else _FIRST_FIT_SAMPLES, self._frame.hints
        self.fit = fit_beam(self.readings, self.mean, hints, samples, self.fit, self._shortest_tau)
        return self.fit

    def _smooth(self, fit: Fit) -> None:
        mean, self.mean_variance = smooth(
            self.readings, self.mean, fit.variance * fit.noise, fit.correlation, fit.noise,
            self._frame.pinned_dose is None, self._smoothed, self.variance, self._scratch,
        )  # fmt: skip
        self.mean = max(mean, _FASTEST_FALL * self.mean)


def refine(
    histograms: Histograms,
    steps: np.ndarray,
    cols: int,
    hints: BeamHints,
    start_dose: float,
    most_rounds: int = MOST_ROUNDS,
    law: CountLaw | None = None,
    wander_only: bool = False,
) -> Estimate:
    """Estimate yield and dose from a frame's histograms and the dwells between its pixels."""
    frame = _Frame(histograms, steps, hints, law or ideal_law())
    edges = pool_edges(
        histograms.bursts, cols, frame.law.bursts_per_particle, frame.law.fragment_pairs
    )
    track = _start_on_coarse_pools(frame, edges, frame.pinned_dose or start_dose)
    track.alternate(most_rounds - 1)
    track, missed = _check_against_pairs(frame, track, most_rounds)
    if not wander_only:
        track.try_other_beams(cols)
    bias = _add_unmodelled_errors(track, len(edges) - 1, missed)
    return _image_at_the_dose(frame, track, bias)


def rough_doses(
    histograms: Histograms, steps: np.ndarray, cols: int, hints: BeamHints, start_dose: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first round's dose and its error under the ideal law, for an even sample of pixels."""
    frame = _Frame(histograms, steps, hints, ideal_law())
    edges = _coarsened(pool_edges(histograms.bursts, cols, 1.0, 0.0))
    coarse = _Alternation(frame, edges, frame.pinned_dose or start_dose)
    coarse.alternate(1)
    pools = np.searchsorted(edges, sampled_pixels(histograms.pixels), "right") - 1
    return coarse.dose[pools], np.sqrt(coarse.variance[pools])


def sampled_pixels(pixels: int) -> np.ndarray:
    return np.arange(0, pixels, pixels // _DOSE_SAMPLES | 1)


def _coarsened(edges: np.ndarray) -> np.ndarray:
    return np.append(edges[:-1:_COARSENING], edges[-1])


def _start_on_coarse_pools(frame: _Frame, edges: np.ndarray, mean: float) -> _Alternation:
    """The first round only finds a working dose, for which they do at a third of the cost."""
    coarse = _Alternation(frame, _coarsened(edges), mean)
    coarse.alternate(1)
    track = _Alternation(frame, edges, coarse.mean)
    track.dose[:], track.fit = np.repeat(coarse.dose, _COARSENING)[: len(track.dose)], coarse.fit
    return track


def _check_against_pairs(
    frame: _Frame, track: _Alternation, most_rounds: int
) -> tuple[_Alternation, float]:
    """Pools miss particles on dark pixels. Return the track to keep, and the share it may miss."""
    if not track.converged or len(track.dose) >= MOSTLY_UNPOOLED * frame.histograms.pixels:
        return track, 0.0
    groups = _coarsened(track.edges)
    pairs = count_pairs(frame.histograms, groups, frame.law)
    missed, certain = frame_shortfall(pairs, track.dose[::_COARSENING])
    if not certain:
        return track, missed
    mean = track.mean if frame.pinned_dose else track.mean * (1 + missed)
    track = _Alternation(frame, groups, mean, pairs)
    track.alternate(1)
    track.alternate(most_rounds)
    return track, 0.0


def _add_unmodelled_errors(track: _Alternation, pools: int, missed: float) -> float:
    """Spikes that were smoothed away, and the bias that the readings keep, which is returned."""
    _widen_at_misfits(track.readings, track.dose, track.variance)
    bias = math.hypot(track.residual_bias(pools), missed)
    track.variance += np.square(bias * track.dose)
    return bias


def _image_at_the_dose(frame: _Frame, track: _Alternation, bias: float) -> Estimate:
    (histograms, _, hints, law), fit = frame, track.fit
    assert fit is not None
    variation = math.sqrt(fit.variance * fit.noise) / track.mean
    if hints.pin and hints.variation is not None:
        variation = hints.variation
    beam = BeamModel(track.mean, variation, fit.correlation, **track.pattern)
    dose, eta, variance = track.dose, track.eta, track.variance
    if track.pooled:
        dose, variance, eta = _unpool(
            track.edges, dose, variance, eta, fit.variance, beam.correlation_pixels
        )
    eta = solve_trml(histograms, dose, eta, law)
    eta_std = eta_errors(histograms, eta, dose, variance, law)
    dose_std, mean_std = np.sqrt(variance, out=variance), math.sqrt(track.mean_variance)
    return Estimate(
        eta, eta_std, dose, dose_std, beam, mean_std, track.converged, law=law, scale_std=bias
    )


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
