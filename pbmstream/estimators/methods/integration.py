"""TRML over several frames of one specimen, each pixel of each frame at its own dose."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.dose.pairs import Pairs, count_pairs, frame_shortfall
from pbmstream.estimators.dose.pools import POOL_BURSTS
from pbmstream.estimators.dose.readings import residual_bias
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.jit import kernel
from pbmstream.estimators.laws.ideal.global_search import pixel_sums
from pbmstream.estimators.laws.ideal.tables import tables

_MOST_STEPS, _SETTLED = 4, 0.005  # a relative step, which leaves an error of about its square
_GROUP_PIXELS = 32


class Exposure(NamedTuple):
    """One frame's share: each array has one value for each of its `pixels`."""

    pixels: np.ndarray  # their places among all that any frame covers
    histograms: Histograms
    dose: np.ndarray
    dose_std: np.ndarray


def joint_trml(
    exposures: Sequence[Exposure], pixels: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """η and its error, then the summed dose and its error.

    The merged histograms at the summed dose give the maximum but for a term of second order in the
    frames' differences of dose. Newton steps on the exact score, ΣY/η − Σ M_f, remove that.
    """
    merged, (missed, certain) = _merge(exposures, pixels), _shortfall(exposures)
    if certain:  # too slight to be seen in one frame
        exposures = [each._replace(dose=each.dose * (1 + missed)) for each in exposures]
    dose, variance = np.zeros((2, pixels))
    for exposure in exposures:
        dose[exposure.pixels] += exposure.dose
        variance[exposure.pixels] += exposure.dose_std**2
    # The frames' random errors add in quadrature, but they all have the same small bias.
    bursts = merged.bursts.mean() / len(exposures)
    shared = residual_bias(max(bursts, POOL_BURSTS), min(bursts / POOL_BURSTS, 1.0)) * dose
    variance += (shared**2 + (missed / (1 + certain) * dose) ** 2) * (1 - 1 / len(exposures))

    eta = solve_trml(merged, dose)
    for _step in range(_MOST_STEPS):
        particles, spread = np.zeros((2, pixels))
        for places, histograms, doses, _ in exposures:
            _add_particles(histograms, tables().exact_series, places, doses, eta, particles, spread)
        slope = particles - eta * spread
        regular = (merged.totals > 0) & (slope > 0.1 * particles)  # a flat maximum is left as it is
        shares = ((merged.totals - eta * particles)[regular] / (slope * eta)[regular]).clip(
            -0.5, 0.5
        )
        eta[regular] *= 1 + shares
        if not (np.abs(shares) > _SETTLED).any():
            break
    return eta, eta_errors(merged, eta, dose, variance), dose, np.sqrt(variance)


def _shortfall(exposures: Sequence[Exposure]) -> tuple[float, bool]:
    """What the pairs of all the frames together say of their pooled doses."""
    groups = []
    for _, histograms, dose, _ in exposures:
        edges = np.append(np.arange(0, len(dose), _GROUP_PIXELS), len(dose))
        groups.append((*count_pairs(histograms, edges), dose[edges[:-1]]))
    between, excess, doses = map(np.concatenate, zip(*groups, strict=True))
    return frame_shortfall(Pairs(between, excess), doses)


def _merge(exposures: Sequence[Exposure], pixels: int) -> Histograms:
    owners = np.concatenate([np.repeat(e.pixels, np.diff(e.histograms.offsets)) for e in exposures])
    order = np.argsort(owners, kind="stable")
    totals, (bursts, zeros) = np.zeros(pixels, np.int64), np.zeros((2, pixels), np.int32)
    for places, histograms, _, _ in exposures:
        totals[places] += histograms.totals
        bursts[places] += histograms.bursts
        zeros[places] += histograms.zeros
    return Histograms(
        np.concatenate([e.histograms.values for e in exposures])[order],
        np.concatenate([e.histograms.repeats for e in exposures])[order],
        np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=pixels))]),
        totals,
        bursts,
        zeros,
    )


@kernel
def _add_particles(
    histograms: Histograms,
    series: np.ndarray,
    places: np.ndarray,
    dose: np.ndarray,
    eta: np.ndarray,
    particles: np.ndarray,
    spread: np.ndarray,
) -> None:
    n = histograms.bursts[0] + histograms.zeros[0]
    for pixel, place in enumerate(places):
        u = math.log(dose[pixel] / n) - eta[place]
        _, mean, variance = pixel_sums(histograms, series, pixel, u)
        particles[place] += mean
        spread[place] += variance
