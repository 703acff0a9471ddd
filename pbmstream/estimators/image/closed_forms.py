"""The Lambert quotient mode, a yield that needs no dose."""

import numpy as np

from pbmstream.estimators.jit import kernel


@kernel
def lambert_correction(quotients: np.ndarray) -> np.ndarray:
    """The positive root of η = QM·(1 − exp(−η)). Library W functions lose it near QM = 1."""
    result = np.zeros(len(quotients))
    for pixel, quotient in enumerate(quotients):
        if quotient > 1:
            eta, step = quotient, quotient
            while step > 1e-12 * eta:  # Newton falls steadily on to a convex function's root
                step = (eta + quotient * np.expm1(-eta)) / (1 - quotient * np.exp(-eta))
                eta -= step
            result[pixel] = eta
    return result
