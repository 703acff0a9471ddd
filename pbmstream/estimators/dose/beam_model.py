"""The AR(1) model of a wandering beam."""

import math
from dataclasses import dataclass

import numpy as np

from pbmstream.estimators.jit import inline


@dataclass(frozen=True)
class BeamModel:
    """dose[p] = mean + correlation·(dose[p−1] − mean) + white noise.

    `mean` (λ̃) is in particles a pixel, `variation` is σ_λ/λ̃, and `correlation` (a) holds between
    consecutive pixels. A value that is neither given nor learned is NaN.
    """

    mean: float
    variation: float
    correlation: float

    @property
    def correlation_pixels(self) -> float:
        """The number of dwells in which the beam forgets all but 1/e of a fluctuation."""
        return -1 / math.log(abs(self.correlation)) if self.correlation else 0.0


@dataclass(frozen=True)
class BeamHints:
    """What the user says about the beam. With `pin`, the given values are used, not learned."""

    dose: float | None = None
    variation: float | None = None
    correlation: float | None = None
    pin: bool = False


@inline
def decay(correlation: float, step: float) -> float:
    """The correlation over `step` dwells, which need not be whole."""
    size = abs(correlation) ** step
    return -size if correlation < 0 and int(step + 0.5) % 2 == 1 else size


def pixel_steps(row_numbers: np.ndarray, cols: int, flyback: float) -> np.ndarray:
    """Dwells from each pixel's predecessor to it, for the rows at hand in acquisition order."""
    steps = np.ones((len(row_numbers), cols), np.float32)
    steps[1:, 0] += flyback + (np.diff(row_numbers) - 1) * (cols + flyback)
    return steps.ravel()
