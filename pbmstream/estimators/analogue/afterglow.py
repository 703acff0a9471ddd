"""A slow tail on the detector's pulses, which adds to a pixel's mean but not to its noise.

The dose then reads high by about twice the tail's share. The tail shows because it only runs
forwards: a pixel that follows brighter ones reads higher than one that comes before them.
"""

import numpy as np

from pbmstream.estimators.analogue.bands import SETTLED_MEAN
from pbmstream.estimators.analogue.separation import NoiseFrame, Separation

_WINDOWS = np.array([0, 1, 4, 16])  # The windows' edges lie this many pixels to either side.
_MOST_PIXELS = 1 << 16
_SURE_SIGMAS = 3.5
_LEAST_SHARE = 0.02  # the scale's usual error allows for a smaller one
_PULSE_LAG = 0.125  # The mean lags the noise by this share of the settling time.
_WHOLE_OVER_SEEN = 3  # a tail of half a dwell leaves only a third of itself to later pixels
_LARGEST_TAIL = 0.35


def tail_share(frame: NoiseFrame, found: Separation) -> float:
    """How much of a pulse may lie in its slow tail, or 0 if no tail is seen beyond doubt."""
    assert found.fit is not None
    rows, reach = len(frame.mirrored), _WINDOWS[-1]
    signal, score, information, dose = (
        each.reshape(rows, -1)[:: -(-len(each) // _MOST_PIXELS)]
        for each in (
            frame.noise.values[:, SETTLED_MEAN],
            found.score,
            found.information,
            found.per_pixel(found.dose),
        )
    )
    if (count := signal.shape[1] - 2 * reach) < reach:
        return 0.0
    totals = np.pad(np.cumsum(signal, axis=1, dtype=float), ((0, 0), (1, 0)))
    before = -np.diff([totals[:, reach - k :][:, :count] for k in _WINDOWS], axis=0)
    after = np.diff([totals[:, reach + 1 + k :][:, :count] for k in _WINDOWS], axis=0)
    # The level leaves out the pixel's own mean, which is correlated with its noise.
    level = np.maximum(before[0] + after[0], (before + after).sum(axis=0) / reach / 2) / 2
    level = np.maximum(level, found.law.electron_volts)  # where the beam is off
    contrasts = (before - after) / np.diff(_WINDOWS)[:, None, None] / level
    # A share f in one window raises the reading by this times that window's contrast.
    contrasts *= dose[:, reach:-reach] * (1 + 1 / found.fit.share) / 2
    slopes = contrasts.reshape(len(contrasts), -1)
    score, information = (each[:, reach:-reach].ravel() for each in (score, information))
    inverse = np.linalg.pinv((slopes * information) @ slopes.T)
    # The shares within the first window, the first two, and all three.
    within = np.tril(np.ones_like(inverse)) @ inverse
    scatter = within @ (slopes * score)
    shares, errors = scatter.sum(axis=1), np.sqrt(np.square(scatter).sum(axis=1))
    # Even a quick pulse makes the mean lag the noise, which shows if the beam never rests.
    shares -= 0 if frame.boxes.stepped else _PULSE_LAG * frame.boxes.settling / frame.n
    seen = shares[shares > np.maximum(_SURE_SIGMAS * errors, _LEAST_SHARE)].max(initial=0)
    return min(_WHOLE_OVER_SEEN * float(seen), _LARGEST_TAIL)
