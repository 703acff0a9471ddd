"""The method of Watkins (arXiv 2106.04686): a linear filter on each pixel's total count."""

import math

import numpy as np

from pbmstream.estimators.beam_models.model import BeamModel, decay, pixel_steps, scaled_beam
from pbmstream.estimators.counts.bursts import RUNNING_MOMENTS, add_row_moments
from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.detector.calibration import Calibration
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.laws.ideal.scores import fisher_variance
from pbmstream.estimators.laws.ideal.tables import tables
from pbmstream.estimators.methods.interface import LiveRows, hold_nominal, live_rows, rescale_rows

MOST_ROUNDS = 100
_SETTLED = 2e-4  # a round's RMS change over the mean dose; low yields creep, so it is tight
_LOWEST_SHARE = 0.01  # of the mean, which keeps the dose positive


def trml_variance(eta: float, dose: float, n: int) -> float:
    """σ_γ², TRML's error variance, from its Fisher information."""
    return fisher_variance(tables().sensitivity, eta, dose, n)


def filter_variance(beam: BeamModel, eta: float, eta_variance: float, dose: float) -> float:
    """σ_ε²: the error that one filter step at the image's mean η and dose leaves unchanged.

    With p = σ_x² + a²·σ_ε², the paper's σ_ε² = p − cov²/var(y) is a quadratic in p.
    """
    squared = beam.correlation**2
    drive = (beam.variation * beam.mean) ** 2 * (1 - squared)
    power = eta * eta + eta_variance
    rest = dose * (eta + power) + eta_variance * dose * dose  # var(y) = rest + power·p
    quadratic, linear = power - squared * eta_variance, rest * (1 - squared) - drive * power
    p = (math.sqrt(linear * linear + 4 * quadratic * drive * rest) - linear) / (2 * quadratic)
    return max(p - (eta * p) ** 2 / (rest + power * p), 0.0)


@kernel
def filter_pass(
    totals: np.ndarray,
    eta: np.ndarray,
    steps: np.ndarray,
    model: tuple[float, float, float],
    dose_variance: float,
    eta_variance: float,
    dose: float,
) -> np.ndarray:
    """One pass from `dose`: λ̂ = E[λ] + cov(λ, y)/var(y)·(y − η̂·E[λ]), with the full variance.

    `model` is (λ̃, σ_λ², a), `dose_variance` is σ_ε² and `eta_variance` is σ_γ².
    """
    mean, variance, correlation = model
    doses = np.empty(len(totals))
    for p in range(len(totals)):
        a = correlation if steps[p] == 1 else decay(correlation, steps[p])
        expected = mean + a * (dose - mean)
        spread = variance * (1 - a * a) + a * a * dose_variance
        total_variance = (
            expected * (eta[p] + eta[p] * eta[p] + eta_variance)
            + eta_variance * (spread + expected * expected)
            + eta[p] * eta[p] * spread
        )
        gain = eta[p] * spread / total_variance if eta[p] > 0 else 0.0
        dose = max(expected + gain * (totals[p] - eta[p] * expected), _LOWEST_SHARE * mean)
        doses[p] = dose
    return doses


def _model(beam: BeamModel) -> tuple[float, float, float]:
    return beam.mean, (beam.variation * beam.mean) ** 2, beam.correlation


def both_passes(
    totals: np.ndarray,
    eta: np.ndarray,
    steps: np.ndarray,
    beam: BeamModel,
    dose_variance: float,
    eta_variance: float,
) -> np.ndarray:
    """The mean of a forward pass and of a backward pass that starts where it ended."""
    rest = (_model(beam), dose_variance, eta_variance)
    forward = filter_pass(totals, eta, steps, *rest, beam.mean)
    back_steps = np.roll(steps, -1)[::-1].copy()
    backward = filter_pass(totals[::-1].copy(), eta[::-1].copy(), back_steps, *rest, forward[-1])
    return (forward + backward[::-1]) / 2


def refine(
    histograms: Histograms,
    steps: np.ndarray,
    beam: BeamModel,
    start_dose: float,
    most_rounds: int = MOST_ROUNDS,
) -> Estimate:
    """Alternate TRML and the two passes until the dose stops moving."""
    n = histograms.subacquisitions
    dose = np.full(histograms.pixels, start_dose)
    eta = solve_trml(histograms, dose)
    dose_variance, converged = 0.0, False
    for _ in range(most_rounds):
        mean_eta = float(eta.mean())
        eta_variance = trml_variance(mean_eta, beam.mean, n)
        dose_variance = filter_variance(beam, mean_eta, eta_variance, float(dose.mean()))
        previous = dose
        dose = both_passes(histograms.totals, eta, steps, beam, dose_variance, eta_variance)
        eta = solve_trml(histograms, dose, eta)
        if converged := bool(np.mean((dose - previous) ** 2) < (_SETTLED * beam.mean) ** 2):
            break
    variance = np.full(len(dose), dose_variance)
    eta_std = eta_errors(histograms, eta, dose, variance)
    return Estimate(eta, eta_std, dose, np.sqrt(variance), beam, converged=converged)


def correction(calibration: Calibration) -> tuple[float, float]:
    """The dose factor and its error. A profile's hold only under its law, which is not used."""
    from_profile = calibration.detector and calibration.detector.origin == "profile"
    return (1.0, 0.0) if from_profile else (calibration.dose_factor, calibration.scale_std)


class SequentialLive:
    """TRML at the dose predicted for the row, then the forward pass over it."""

    def __init__(
        self, cols: int, flyback: float, beam: BeamModel, calibration: Calibration
    ) -> None:
        self._cols, self._row_step, self._stated = cols, 1.0 + flyback, beam
        self.recalibrate(calibration)
        self._dose, self._moments = self._beam.mean, np.zeros(1, RUNNING_MOMENTS)

    def recalibrate(self, calibration: Calibration) -> None:
        self._factor, self._scale_std = correction(calibration)
        self._beam = scaled_beam(self._stated, 1 / self._factor)

    def step(self, histograms: Histograms, lags: np.ndarray, gap: float) -> LiveRows:
        beam, cols = self._beam, self._cols
        output = np.empty((3, histograms.pixels))
        flags = np.empty((2, histograms.pixels // cols), np.int64)
        steps = pixel_steps(np.zeros(1), cols, 0.0)
        for first in range(0, histograms.pixels, cols):
            steps[0] = gap if first == 0 else self._row_step
            if not add_row_moments(histograms, self._moments, first, first + cols, 0.0, flags):
                hold_nominal(histograms, beam.mean, first, first + cols, output)
                continue
            row = histograms.part(first, first + cols)
            ahead = abs(beam.correlation) ** (float(steps[0]) + cols / 2)
            working = beam.mean + ahead * (self._dose - beam.mean)
            eta = solve_trml(row, np.full(cols, working))
            mean_eta = float(eta.mean())
            eta_variance = trml_variance(mean_eta, beam.mean, row.subacquisitions)
            variance = filter_variance(beam, mean_eta, eta_variance, working)
            dose = filter_pass(
                row.totals, eta, steps, _model(beam), variance, eta_variance, self._dose
            )
            self._dose = float(dose[-1])
            output[:, first : first + cols] = eta, dose, np.full(cols, math.sqrt(variance))
        rows = live_rows(output, flags)
        rescale_rows(rows, self._factor, self._scale_std, has_nominal=True)
        return rows
