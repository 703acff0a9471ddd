"""How a detector changes the moments of the counts, and how to undo that."""

import math
from typing import NamedTuple

from pbmstream.estimators.jit import kernel


class MomentFactors(NamedTuple):
    dark_counts: float  # per pixel
    together: float  # the excess of pairs within sub-acquisitions, over λη²
    leak: float  # the pairs between sub-acquisitions that one burst gives, over λη²


def pair_share_within(tail: float, span: float) -> float:
    """Of the pairs of electrons in a burst, the share that fall in one span of sub-acquisitions."""
    return 1 + tail / span * math.expm1(-span / tail) if tail else 1.0


def moment_factors(
    excess_variance: float, dark_counts: float, tail: float, afterpulses: float, n: int
) -> MomentFactors:
    together = pair_share_within(tail, 1)
    leak = (pair_share_within(tail, n) - together) * n / max(n - 1, 1)
    # Afterpulses multiply the electrons, and add hardly any pair within a sub-acquisition.
    pairs = (1 + excess_variance) / (1 + afterpulses) ** 2
    return MomentFactors(float(dark_counts), pairs * (together - leak / n), pairs * leak)


@kernel
def ideal_moments(
    factors: MomentFactors, total: float, excess: float, between: float, pixels: float
) -> tuple[float, float]:
    """From `moments`' sums, the excess (λη²) and the pairs (λ²η²) of an ideal detector."""
    dark, together, leak = factors
    excess /= together
    return excess, between - leak * excess - dark * (2 * total - dark * pixels)
