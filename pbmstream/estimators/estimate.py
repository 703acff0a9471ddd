"""What a method makes of a frame, and what the diagnostics then check."""

from dataclasses import dataclass, field

import numpy as np

from pbmstream.estimators.dose.beam_model import BeamModel


@dataclass
class Estimate:
    """A frame's final values, one a pixel in acquisition order."""

    eta: np.ndarray
    eta_std: np.ndarray
    dose: np.ndarray
    dose_std: np.ndarray
    beam: BeamModel
    mean_std: float = 0.0  # the standard error of `beam.mean`
    converged: bool = True
    measured: bool = True  # false where the counts say nothing of the dose
    warnings: list[str] = field(default_factory=list)
