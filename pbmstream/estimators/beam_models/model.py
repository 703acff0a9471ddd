"""What is known of a beam: the AR(1) model of its wander, and any levels or hum."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from pbmstream.estimators.jit import inline


@dataclass(frozen=True)
class BeamModel:
    """dose[p] = mean + correlation·(dose[p−1] − mean) + white noise.

    `mean` (λ̃) is in particles per pixel, `variation` is σ_λ/λ̃, and `correlation` (a) holds between
    consecutive pixels. A value that is neither given nor learned is NaN.

    Those three describe all of the beam's movement, whatever its `kind`: "wander", "two-level" or
    "hum". A two-level beam changes between `low_level` and `high_level`, in particles per pixel,
    `switch_rate` times per dwell. Hum has a `hum_frequency` in cycles per dwell, and a
    `hum_amplitude` as a share of the mean. Figures of another kind are NaN.
    """

    mean: float
    variation: float
    correlation: float
    _: KW_ONLY
    kind: str = "wander"
    # Left out of comparisons, as no NaN equals another. The three above differ if these do.
    low_level: float = field(default=math.nan, compare=False)
    high_level: float = field(default=math.nan, compare=False)
    switch_rate: float = field(default=math.nan, compare=False)
    hum_frequency: float = field(default=math.nan, compare=False)
    hum_amplitude: float = field(default=math.nan, compare=False)

    @property
    def correlation_pixels(self) -> float:
        """The number of dwells in which the beam forgets all but 1/e of a fluctuation."""
        return -1 / math.log(abs(self.correlation)) if self.correlation else 0.0


def scaled_beam(beam: BeamModel, factor: float) -> BeamModel:
    """The same beam, with every dose multiplied by `factor`."""
    mean, low, high = (factor * dose for dose in (beam.mean, beam.low_level, beam.high_level))
    return replace(beam, mean=mean, low_level=low, high_level=high)


def in_longer_dwells(beam: BeamModel, factor: float) -> BeamModel:
    """The same beam, for pixels that last `factor` times as long."""
    return replace(
        scaled_beam(beam, factor),
        correlation=math.copysign(abs(beam.correlation) ** factor, beam.correlation),
        switch_rate=beam.switch_rate * factor,
        hum_frequency=beam.hum_frequency * factor,
    )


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
