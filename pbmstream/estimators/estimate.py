"""What a method makes of a frame, and what the diagnostics then check."""

import math
from dataclasses import dataclass, field

import numpy as np

from pbmstream.estimators.beam_models.model import BeamModel, scaled_beam
from pbmstream.estimators.jit import kernel, unsigned
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, Detector
from pbmstream.estimators.laws.interface import CountLaw, ideal_law
from pbmstream.findings import Finding


@dataclass
class Estimate:
    """A frame's final values, one per pixel in acquisition order."""

    eta: np.ndarray
    eta_std: np.ndarray
    dose: np.ndarray
    dose_std: np.ndarray
    beam: BeamModel
    mean_std: float = 0.0  # the standard error of `beam.mean`
    converged: bool = True
    measured: bool = True  # false where the counts say nothing of the dose
    findings: list[Finding] = field(default_factory=list)
    detector: Detector = ASSUMED_IDEAL
    law: CountLaw = field(default_factory=ideal_law)
    dose_factor: float = 1.0  # `dose` over the dose that the law read
    scale_std: float = 0.0  # the relative error that all pixels share; part of `dose_std`

    def rescale(self, factor: float, scale_std: float) -> None:
        """Correct the dose's scale, and add to its error. The counts fix η·λ, so η goes with it."""
        if factor != 1:
            for layer, by in (
                (self.dose, factor),
                (self.dose_std, factor),
                (self.eta, 1 / factor),
                (self.eta_std, 1 / factor),
            ):
                layer *= by
            self.beam = scaled_beam(self.beam, factor)
            self.mean_std, self.dose_factor = self.mean_std * factor, self.dose_factor * factor
        if scale_std:
            for value, error in ((self.dose, self.dose_std), (self.eta, self.eta_std)):
                add_scale_error(value, error, scale_std)
            self.scale_std = math.hypot(self.scale_std, scale_std)


@kernel
def add_scale_error(values: np.ndarray, errors: np.ndarray, scale_std: float) -> None:
    """Widen `errors` in place by that share of the `values`."""
    for at in range(unsigned(len(errors))):
        shared = scale_std * values[at]
        errors[at] = math.sqrt(errors[at] * errors[at] + shared * shared)
