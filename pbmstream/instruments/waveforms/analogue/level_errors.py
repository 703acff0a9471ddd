"""Estimate how far the blanked level may move while the beam is on, when it can't be measured."""

import math

import numpy as np

from pbmstream.instruments.waveforms.analogue.blanking import Blanking

_RIPPLE_BOXES = 8  # the estimator takes off what is faster than this, as the electronics' noise
_MAINS_HZ = 55  # within a tenth of both 50 and 60
_HUM_RADIANS = 1.5  # of the mains' cycle, over which a parabola follows it
_FEWEST_HUM_POINTS = 8
_HUM_SIGMAS = 5.0


def drift(blanking: Blanking, box: int) -> float:
    """The RMS by which the level is seen to move, in volts, beyond what flybacks can follow."""
    if not (stretches := blanking.stretches):
        return 0.0
    ripple = _ripple(stretches, box, blanking.in_flyback)
    if not blanking.in_flyback:
        means = np.array([each.mean(dtype=float) for each in stretches])
        chance = np.mean([each.var() / len(each) for each in stretches])
        return math.sqrt(max(means.var() - 2 * chance, 0) + ripple**2)
    # Each flyback gives the level afresh, unless the level is still moving within it.
    halves = np.array([[part.mean() for part in np.array_split(each, 2)] for each in stretches])
    slopes = np.diff(halves, axis=1)
    sure = abs(float(slopes.mean())) - 2 * float(slopes.std()) / len(slopes) ** 0.5
    return math.hypot(3 * max(sure, 0), ripple)


def hum(blanking: Blanking, sample_rate: float) -> float:
    """The RMS of mains hum, in volts, from the slope and the bend of a part of its cycle."""
    lengths = np.array([len(each) for each in blanking.stretches])
    phases = 2 * np.pi * _MAINS_HZ * np.cumsum(lengths) / sample_rate
    phases = phases[phases < _HUM_RADIANS]
    if not blanking.consecutive or len(phases) < _FEWEST_HUM_POINTS:
        return 0.0
    means = [each.mean(dtype=float) for each in blanking.stretches[: len(phases)]]
    terms, covariance = np.polyfit(phases - phases.mean(), means, 2, cov=True)
    bend, slope, _ = terms * (np.abs(terms) > _HUM_SIGMAS * np.sqrt(np.diag(covariance)))
    return math.hypot(2 * bend, slope) / math.sqrt(2)


def _ripple(stretches: list[np.ndarray], box: int, in_flyback: bool) -> float:
    """How far the blanked level swings, too fast for the flybacks to follow."""
    size = _RIPPLE_BOXES * box
    whole = [each for each in stretches[:256] if len(each) >= size and np.isfinite(each).all()]
    if len(whole) < 8:
        return 0.0
    boxes = [each[: len(each) // size * size].reshape(-1, box).mean(axis=1) for each in whole]
    pieces = [each.reshape(-1, _RIPPLE_BOXES).mean(axis=1) for each in boxes]
    swings = [np.concatenate([each - each.mean() for each in pieces])]
    if in_flyback:
        swings.append(np.diff([each.mean() for each in pieces], 2) / math.sqrt(6))
    steps = np.concatenate([np.diff(each) for each in boxes])
    # Medians, as a dark count is no ripple.
    chance, *seen = ((1.48 * np.median(np.abs(each))) ** 2 for each in (steps, *swings))
    return math.sqrt(max(max(seen) - 2 * chance / _RIPPLE_BOXES, 0))
