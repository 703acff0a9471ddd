"""TRML over several frames of one specimen, each pixel of each frame at its own dose."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbmstream.estimators.counts.histograms import Histograms
from pbmstream.estimators.dose.pairs import Pairs, count_pairs, frame_shortfall
from pbmstream.estimators.image.trml import eta_errors, solve_trml
from pbmstream.estimators.laws.interface import CountLaw, ideal_law

_MOST_STEPS = 4  # of Newton's method
_SETTLED = 0.005  # a relative step that ends it, leaving an error of about its square
_LONGEST_STEP = 0.5
_FLATTEST = 0.1  # the score's slope over the particles: a flatter maximum is left as it is
_GROUP_PIXELS = 32


class Exposure(NamedTuple):
    """One frame's share: each array has one value for each of its `pixels`."""

    pixels: np.ndarray  # their places among all that any frame covers; −1 for one to leave out
    histograms: Histograms
    dose: np.ndarray
    dose_std: np.ndarray
    scale_std: float  # the part of dose_std/dose that other frames share
    law: CountLaw


def joint_trml(
    exposures: Sequence[Exposure], pixels: int, law: CountLaw
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """η and its error, then the summed dose and its error. `law` is a typical frame's.

    The merged histograms at the summed dose give the maximum but for a term of second order in the
    frames' differences of dose. Newton steps on the sum of the frames' own scores remove that.
    """
    exposures = [_kept_pixels(each) for each in exposures if each.pixels.max() >= 0]
    merged = merge_pixels([(each.pixels, each.histograms) for each in exposures], pixels)
    missed, certain = _shortfall(exposures)
    if certain:  # too slight to be seen in one frame
        exposures = [each._replace(dose=each.dose * (1 + missed)) for each in exposures]
    dose, variance = _summed_dose(exposures, pixels, missed / (1 + certain))
    eta = solve_trml(merged, dose, law=law)
    for _ in range(_MOST_STEPS):
        if _newton_step(exposures, merged.totals, eta) <= _SETTLED:
            break
    return eta, eta_errors(merged, eta, dose, variance, law), dose, np.sqrt(variance)


def _kept_pixels(exposure: Exposure) -> Exposure:
    kept = exposure.pixels >= 0
    if kept.all():
        return exposure
    return exposure._replace(
        pixels=exposure.pixels[kept],
        histograms=exposure.histograms.only(kept),
        dose=exposure.dose[kept],
        dose_std=exposure.dose_std[kept],
    )


def _summed_dose(
    exposures: Sequence[Exposure], pixels: int, missed: float
) -> tuple[np.ndarray, np.ndarray]:
    """The frames' random errors add in quadrature, but the errors of their scale add up."""
    dose, variance, scale_error, frames = np.zeros((4, pixels))
    for each in exposures:
        common = each.scale_std * each.dose
        dose[each.pixels] += each.dose
        variance[each.pixels] += np.maximum(each.dose_std**2 - common**2, 0)
        scale_error[each.pixels] += common
        frames[each.pixels] += 1
    return dose, variance + scale_error**2 + np.square(missed * dose) * (1 - 1 / frames)


def typical_frame(laws: Sequence[CountLaw], doses: Sequence[float]) -> int:
    """The one of middle dose, among the ideal laws or the others, whichever are more."""
    ideal = np.array([law is ideal_law() for law in laws])
    most = np.flatnonzero(ideal if ideal.mean() > 0.5 else ~ideal)
    return int(most[np.argsort(np.take(doses, most))[len(most) // 2]])


def _newton_step(exposures: Sequence[Exposure], totals: np.ndarray, eta: np.ndarray) -> float:
    """Improve `eta` in place, and return the largest relative change."""
    score, slope = np.zeros((2, len(eta)))
    for each in exposures:
        scores, slopes = each.law.score_yield(each.histograms, each.dose, eta[each.pixels])
        score[each.pixels] += scores
        slope[each.pixels] += slopes
    regular = (eta > 0) & (slope * eta > _FLATTEST * np.abs(totals - score))
    shares = np.clip(score[regular] / (slope * eta)[regular], -_LONGEST_STEP, _LONGEST_STEP)
    eta[regular] *= 1 + shares
    return float(np.abs(shares).max(initial=0))


def _shortfall(exposures: Sequence[Exposure]) -> tuple[float, bool]:
    """What the pairs of all the frames together say of their pooled doses."""
    groups = []
    for _, histograms, dose, *_, law in exposures:
        edges = np.append(np.arange(0, len(dose), _GROUP_PIXELS), len(dose))
        groups.append((*count_pairs(histograms, edges, law), dose[edges[:-1]]))
    between, excess, doses = map(np.concatenate, zip(*groups, strict=True))
    return frame_shortfall(Pairs(between, excess), doses)


def merge_pixels(parts: Sequence[tuple[np.ndarray, Histograms]], pixels: int) -> Histograms:
    """Each part has the place of each of its pixels. Those with one place become one."""
    owners = np.concatenate([np.repeat(places, np.diff(each.offsets)) for places, each in parts])
    order = np.argsort(owners, kind="stable")
    totals, (bursts, zeros) = np.zeros(pixels, np.int64), np.zeros((2, pixels), np.int32)
    for places, each in parts:
        for sums, own in ((totals, each.totals), (bursts, each.bursts), (zeros, each.zeros)):
            np.add.at(sums, places, own)
    return Histograms(
        np.concatenate([each.values for _, each in parts])[order],
        np.concatenate([each.repeats for _, each in parts])[order],
        np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=pixels))]),
        totals,
        bursts,
        zeros,
    )
