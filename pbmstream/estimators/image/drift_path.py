"""The path of a drift along one axis: a steady speed and a random walk, from noisy positions."""

import numpy as np
from scipy import linalg

_WALKS = np.append(0, np.logspace(-3, 3, 13))  # pixels² per frame
_USUAL_SPEED = 1.0  # pixels per frame: the spread of its prior
_EXCESSES = (1, 2, 4)  # of the variances: features are noisier than the frame as a whole
_EVIDENCE = 5.0  # in log-likelihood, by which a drift must beat standing still


def smooth_path(times: np.ndarray, positions: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The posterior mean of each position less the first's; zeros unless it clearly moved.

    The steps between positions have a tridiagonal covariance: the walk's, and two errors each.
    """
    spans, steps = np.diff(times).astype(float), np.diff(positions)

    def fit(walk: float, speed_variance: float, excess: float) -> tuple[float, np.ndarray]:
        errors = excess * variances
        bands = np.array([-errors[:-1], walk * spans + errors[:-1] + errors[1:]])
        factor = linalg.cholesky_banded(bands)
        of_steps, of_spans = linalg.cho_solve_banded((factor, False), np.c_[steps, spans]).T
        growth = 1 + speed_variance * (spans @ of_spans)
        surprises = of_steps - of_spans * speed_variance * (spans @ of_steps) / growth
        evidence = -np.log(factor[1]).sum() - (np.log(growth) + steps @ surprises) / 2
        return evidence, positions + errors * np.diff(surprises, prepend=0, append=0)

    moving = (fit(walk, _USUAL_SPEED**2, excess) for walk in _WALKS for excess in _EXCESSES)
    evidence, path = max(moving, key=lambda each: each[0])
    still = max(fit(0, 0, excess)[0] for excess in _EXCESSES)
    return path - path[0] if evidence > still + _EVIDENCE else np.zeros(len(path))
