"""What no estimator can beat on a simulated frame, and the live filter's yardstick."""

import numpy as np

from pbmsim.microscope import SimulatedFrame
from pbmstream.estimators.beam_models.model import BeamModel
from pbmstream.estimators.beam_models.smoother import Readings, smooth
from pbmstream.estimators.counts.histograms import reduce_counts
from pbmstream.estimators.dose.readings import read_dose
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.laws.ideal.tables import fill_sensitivity, sensitivity, tables
from pbmstream.estimators.laws.interface import ideal_law


def dose_bound(frame: SimulatedFrame, beam: BeamModel) -> float:
    """The mean smoother variance, with J at the true η and dose, and the true model."""
    dose = frame.dose.ravel()
    information = _information(tables().sensitivity, frame.eta.ravel(), dose, frame.counts.shape[2])
    variance = np.empty(len(dose))
    readings = Readings(dose, information, np.ones(len(dose), np.float32))
    beam_variance = (beam.variation * beam.mean) ** 2
    smooth(
        readings,
        beam.mean,
        beam_variance,
        beam.correlation,
        1.0,
        False,
        dose.copy(),
        variance,
        np.empty((2, len(dose))),
    )
    return float(variance.mean())


@kernel
def _information(table: np.ndarray, eta: np.ndarray, dose: np.ndarray, n: int) -> np.ndarray:
    information = np.empty(len(eta))
    for pixel in range(len(eta)):
        fill_sensitivity(table, eta[pixel], np.log(dose[pixel] / n))
        efficiency = sensitivity(table, eta[pixel], np.log(dose[pixel] / n))[0]
        information[pixel] = efficiency / dose[pixel]
    return information


def informed_forward_dose(frame: SimulatedFrame, beam: BeamModel, start: float) -> np.ndarray:
    """The forward filter given the true model, from the true dose just before a raster frame."""
    histograms = reduce_counts(frame.counts)
    pixels, cols = histograms.pixels, frame.counts.shape[1]
    edges, eta = np.arange(pixels + 1), np.zeros(pixels)
    working, reading, information = np.empty((3, pixels))
    state = np.array([start, 0.0])
    for first in range(0, pixels, cols):
        row = slice(first, first + cols)
        working[row] = beam.mean + beam.correlation ** (cols / 2) * (state[0] - beam.mean)
        part = histograms.part(first, row.stop)
        read_dose(part, ideal_law(), edges, working[row], eta[row], reading[row], information[row])
        _forward(reading[row], information[row], state, beam.mean, beam.variation, beam.correlation)
    return reading.reshape(frame.dose.shape)


@kernel
def _forward(
    reading: np.ndarray,
    information: np.ndarray,
    state: np.ndarray,
    mean: float,
    variation: float,
    a: float,
) -> None:
    """Replace each reading by the filtered dose. `state` carries the dose and its variance."""
    dose, variance = state[0], state[1]
    for t in range(len(reading)):
        dose = mean + a * (dose - mean)
        variance = a * a * variance + (1 - a * a) * (variation * mean) ** 2
        variance /= 1 + variance * information[t]
        dose = max(dose + variance * information[t] * (reading[t] - dose), 0.01 * mean)
        reading[t] = dose
    state[0], state[1] = dose, variance
