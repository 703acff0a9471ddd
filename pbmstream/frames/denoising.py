"""A result's denoised layer. It is computed on request, and never stored in place of `eta`."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pbmstream.frames.result import Result

LABEL = "denoised; the error bars are those of eta"


def denoised_eta(result: "Result") -> np.ndarray:
    from pbmstream.estimators.image.denoising import denoise  # the label alone needs no numba

    # The errors of a frame whose dose was not measured are mostly the nominal dose's, not noise.
    errors = result.eta_std if result.measured else None
    return denoise(np.where(result.valid, result.eta, np.nan), errors, result.scale_std)
