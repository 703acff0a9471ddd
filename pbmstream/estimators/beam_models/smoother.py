"""The forward filter and the Rauch–Tung–Striebel backward pass, with the mean unknown."""

from typing import NamedTuple

import numpy as np

from pbmstream.estimators.beam_models.model import decay
from pbmstream.estimators.jit import kernel

_TINY = 1e-100  # keeps a beam with no variance from dividing by zero


class Readings(NamedTuple):
    """Noisy readings of the dose in time order."""

    dose: np.ndarray
    information: np.ndarray  # 1/variance; 0 where there is no signal
    steps: np.ndarray  # dwells since the reading before


@kernel
def smooth(
    readings: Readings,
    mean: float,
    variance: float,
    correlation: float,
    noise: float,
    learn_mean: bool,
    dose: np.ndarray,
    dose_variance: np.ndarray,
    scratch: np.ndarray,
) -> tuple[float, float]:
    """Fill in the dose's posterior mean and variance. Return the beam's mean and its variance.

    A reading's variance is taken as noise/information. A constant 1 is filtered beside the
    readings: that gives the mean by generalised least squares, and the share of the mean's own
    uncertainty that each pixel inherits, without which a steady beam's interval would collapse.
    `scratch` is two more arrays of the same length.
    """
    values, information, steps = readings
    count = len(values)
    unit, back_gain = scratch[0], scratch[1]
    x = w = precision = shift = 0.0
    spread, step, a, trust = variance, 1.0, correlation, 1 / noise
    for t in range(count):
        if steps[t] != step:
            step = steps[t]
            a = decay(correlation, step)
        predicted = a * a * spread + (variance * (1 - a * a) + _TINY)
        back_gain[t] = a * spread / predicted
        weight = information[t] * trust
        spread = predicted / (1 + predicted * weight)
        gain = spread * weight
        weight -= gain * weight
        surprise, unit_surprise = values[t] - mean - a * x, 1 - a * w
        x, w = a * x + gain * surprise, a * w + gain * unit_surprise
        precision += weight * unit_surprise * unit_surprise
        shift += weight * unit_surprise * surprise
        dose[t], unit[t], dose_variance[t] = x, w, spread

    mean_variance = 1 / precision if learn_mean and precision > 0 else 0.0
    shift *= mean_variance
    for t in range(count - 1, -1, -1):
        if t < count - 1:
            if steps[t + 1] != step:
                step = steps[t + 1]
                a = decay(correlation, step)
            gain = back_gain[t + 1]
            kept = 1 - gain * a
            x, w = kept * dose[t] + gain * x, kept * unit[t] + gain * w
            spread = kept * dose_variance[t] + gain * gain * spread
        dose[t] = mean + x + shift * (1 - w)
        dose_variance[t] = spread + (1 - w) * (1 - w) * mean_variance
    return mean + shift, mean_variance
